import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def command(log, *arguments):
    """`fieldfleet` in a process of its own, which is killed at the end."""
    line = [sys.executable, "-m", "fieldfleet", *map(str, arguments)]
    with (
        log.open("ab") as errors,
        subprocess.Popen(line, stderr=errors, stdout=subprocess.PIPE) as process,
    ):
        try:
            yield process
        finally:
            process.kill()
    assert "Traceback" not in log.read_text(), log.read_text()
