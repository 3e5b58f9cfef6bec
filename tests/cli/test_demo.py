import json
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_demo_runs_from_any_directory_and_leaves_nothing_behind(tmp_path):
    command = [sys.executable, "-m", "fieldfleet", "demo", "--steps", "15", "--json"]
    result = json.loads(
        subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    )
    assert result["steps"] == 15
    assert result["rmse"] < result["random_rmse"] < result["prior_rmse"]
    assert result["quantities"]["oxygen"]["rmse"] < result["quantities"]["oxygen"]["prior_rmse"]
    assert list(tmp_path.iterdir()) == []
