"""fieldfleet papers"""

from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common


def papers(
    names: Annotated[list[str] | None, typer.Argument(help="Scenarios; all if none.")] = None,
    out: Annotated[Path, typer.Option(help="The directory for the plots.")] = Path("figures"),
    as_json: common.AsJson = False,
) -> None:
    """Run the papers' experiments and redraw their plots."""
    from fieldfleet.files.atomic import output
    from fieldfleet.files.text import naming
    from fieldfleet_sim.papers import load_scenario, run_scenario, scenario_names

    scenarios, findings = [load_scenario(name) for name in names or scenario_names()], {}
    with naming(out):
        out.mkdir(parents=True, exist_ok=True)
    with common.progress("Experiments", len(scenarios)) as advance:
        for scenario in scenarios:
            advance(scenario.name, 0)
            findings[scenario.name], figure = run_scenario(scenario)
            with output(out / f"{scenario.name}.png") as scratch:
                figure.savefig(scratch, dpi=110)
            advance()
    if as_json:
        common.report(True, findings, {})
        return
    for name, cases in findings.items():
        for label, measured in cases.items():
            print(f"\n{out / name}.png: {label}")
            common.report(False, measured, {key: f"  {key.replace('_', ' ')}" for key in measured})
