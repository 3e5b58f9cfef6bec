"""The papers' experiments. Each scenario is a small TOML file that names one of these runs."""

import tomllib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.section import suggest
from fieldfleet_sim.papers.placement import noise_sweep, one_placement, sequence
from fieldfleet_sim.papers.sampling import condition_numbers, diffusion_modes, sparse_kriging
from fieldfleet_sim.papers.scenario import Findings, Scenario

_RUNS: dict[str, Callable[[Scenario, Any], Findings]] = {
    "placement": one_placement,
    "sequence": sequence,
    "noise_sweep": noise_sweep,
    "condition_numbers": condition_numbers,
    "diffusion_modes": diffusion_modes,
    "sparse_kriging": sparse_kriging,
}
_DIRECTORY = files(__name__) / "scenarios"


def scenario_names() -> list[str]:
    return sorted(each.name.removesuffix(".toml") for each in _DIRECTORY.iterdir())


def load_scenario(name: str) -> Scenario:
    if name not in scenario_names():
        raise InputError(f"unknown scenario '{name}'; {suggest(name, scenario_names())}")
    return Scenario(name, tomllib.loads((_DIRECTORY / f"{name}.toml").read_text("utf-8")))


def run_scenario(scenario: Scenario) -> tuple[Findings, Any]:
    """What was measured, and a matplotlib figure of it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle(scenario.document["title"])
    return _RUNS[scenario.document["run"]](scenario, figure), figure
