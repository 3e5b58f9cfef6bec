import json
import math
import re
import shutil
import subprocess
from contextlib import suppress
from functools import partial
from urllib.parse import urlencode

import pytest

from fieldfleet.service.embedded import free_port
from tests.live import Web, demo_process, until
from tests.support import ROOT, needs

SHIPPED = ROOT / "deploy/prometheus"


def promtool(*arguments, text=None):
    result = subprocess.run(["promtool", *arguments], input=text, capture_output=True)
    assert result.returncode == 0, (result.stdout + result.stderr).decode()


def test_the_config_and_rules_pass_promtool_and_every_alert_has_a_case_and_an_action():
    needs("promtool")
    promtool("check", "config", SHIPPED / "prometheus.yml")
    promtool("check", "rules", SHIPPED / "alerts.yml")
    promtool("test", "rules", cases := ROOT / "tests/service/alert_cases.yml")
    rules = (SHIPPED / "alerts.yml").read_text()
    names = re.findall(r"alert: (\w+)", rules)
    assert len(names) == rules.count("action:")
    assert set(names) == set(re.findall(r"alertname: (\w+)", cases.read_text()))


@pytest.mark.slow
def test_a_real_prometheus_answers_every_query_about_the_demo(tmp_path):
    needs("prometheus", "promtool")
    server = Web(f"http://127.0.0.1:{free_port()}")

    def ask(query):
        query = re.sub(r"\$(instance|quantity)", ".*", query).replace("$__rate_interval", "1m")
        status, body = server.get(f"/api/v1/query?{urlencode({'query': query})}")
        assert status in (200, 503, None), body
        return (
            [float(each["value"][1]) for each in json.loads(body)["data"]["result"]]
            if status == 200
            else []
        )

    def is_drawn(panel):
        answers = [ask(target["expr"]) for target in panel["targets"]]
        return all(answers) and any(math.isfinite(value) for each in answers for value in each)

    with demo_process() as demo:
        promtool("check", "metrics", text=demo.get("/metrics")[1])
        config = (SHIPPED / "prometheus.yml").read_text().replace("15s", "500ms")
        (tmp_path / "prometheus.yml").write_text(config.replace("127.0.0.1:9464", demo.url[7:]))
        shutil.copy(SHIPPED / "alerts.yml", tmp_path)
        with subprocess.Popen(
            [
                "prometheus",
                f"--web.listen-address={server.url[7:]}",
                f"--storage.tsdb.path={tmp_path}/data",
                f"--config.file={tmp_path}/prometheus.yml",
            ],
            stderr=subprocess.DEVNULL,
        ) as process:
            try:
                until(lambda: any(ask("rate(fieldfleet_steps_total[1m])")), 60)
                for panel in json.loads((ROOT / "deploy/grafana/fieldfleet.json").read_text())[
                    "panels"
                ]:
                    # A rate has a value only once something was counted between two scrapes.
                    with suppress(AssertionError, TimeoutError):
                        until(partial(is_drawn, panel))
                    assert is_drawn(panel), panel["title"]
                for rule in server.json("/api/v1/rules")["data"]["groups"][0]["rules"]:
                    ask(rule["query"])
                    assert all(
                        ask(name) for name in re.findall(r"fieldfleet_\w+", rule["query"])
                    ), rule["name"]
            finally:
                process.terminate()
