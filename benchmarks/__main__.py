"""Runs the named benchmarks, or all, and rewrites their rows of the table in the docs."""

import re
import sys
from importlib import import_module
from pathlib import Path

from fieldfleet.service.logs import configure_logs

NAMES = [
    "placement",
    "coverage",
    "travel",
    "voyages",
    "surveys",
    "service",
    "restarts",
    "learning",
    "fields",
    "events",
    "reading",
    "quantities",
    "hindsight",
    "waits",
    "scale",
]
PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
HEAD = "| Benchmark | Case | Measured | Target | Met |\n|---|---|---|---|---|\n"


def rewrite(name, fresh):
    before, table, after = re.fullmatch(
        rf"(.*?){re.escape(HEAD)}((?:\|[^\n]*\n)*)(.*)", PAGE.read_text(), re.DOTALL
    ).groups()
    kept = [line for line in table.splitlines(True) if line.split()[1] != name]
    lines = sorted(kept + fresh, key=lambda line: NAMES.index(line.split()[1]))
    PAGE.write_text(before + HEAD + "".join(lines) + after)


def main(names):
    configure_logs("error")
    for name in names:
        if name not in NAMES:
            raise SystemExit(f"unknown benchmark {name}; choose from {', '.join(NAMES)}")
        lines = []
        for row in import_module(f"benchmarks.{name}").run():
            verdict = "" if row.met is None else "yes" if row.met else "**no**"
            lines.append(f"| {name} | {row.case} | {row.measured} | {row.target} | {verdict} |\n")
            print(lines[-1], end="", flush=True)
        rewrite(name, lines)


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
