"""The placement experiments of Roy, Simonetto and Leus (2016, 2018)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.estimation.belief import Belief, Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.model.covariance import MatrixCovariance
from fieldfleet.model.field import FieldModel
from fieldfleet.planning.placement import Placer, search_for
from fieldfleet.planning.planners import solve
from fieldfleet.planning.problem import Plan, Problem
from fieldfleet.planning.settings import PlanningSettings
from fieldfleet.planning.terrain import Terrain
from fieldfleet_sim.papers.scenario import Findings, Scenario
from fieldfleet_sim.truth import drawn_from

_RANDOM_DRAWS = 100


class Round(NamedTuple):
    problem: Problem
    plan: Plan
    belief: Belief  # after the readings
    truth: Floats


def pose(belief: Belief, settings: PlanningSettings, case: dict[str, Any]) -> Problem:
    model, snapshots = belief.model, case.get("snapshots", 1)
    noise = np.full(case.get("sensors", model.grid.sites * snapshots), model.noise_variance)
    search, plain = search_for(settings, belief.step), Terrain.plain(model.grid)
    placer = Placer(belief, plain, settings, search)
    return placer.problem(np.arange(model.grid.sites), noise, snapshots)


def _model(scenario: Scenario, case: dict[str, Any]) -> FieldModel:
    model = scenario.config(case).build_model()
    if not case.get("random_covariance"):
        return model
    root = np.random.default_rng(0).standard_normal((model.grid.sites,) * 2)
    matrix = root @ root.T * model.prior.diagonal().mean() / len(root)
    return replace(model, prior=MatrixCovariance(matrix))


def _truth(model: FieldModel, case: dict[str, Any]) -> Iterator[Floats]:
    if "source" in case:  # the 2018 paper's equation 38
        x, y, height = case["source"]
        start = height * np.exp(-np.linalg.norm(model.grid.site_points - (x, y), axis=1))
        known = MatrixCovariance(np.zeros((model.grid.sites,) * 2))
        model = replace(model, initial=start, prior=known)
    return drawn_from(model, np.random.default_rng(0))


def rounds(scenario: Scenario, case: dict[str, Any], planner: str | None = None) -> Iterator[Round]:
    """Predict, place and measure, once for each of the case's steps."""
    settings, model = scenario.config(case).planning, _model(scenario, case)
    belief, truth, rng = DenseBelief.prior(model), _truth(model, case), np.random.default_rng(1)
    for _ in range(case["steps"]):
        belief, frame = belief.predict(), next(truth)
        problem = pose(belief, settings, case)
        plan = solve(problem, planner or settings.planner, search_for(settings, belief.step))
        values = rng.normal(frame[plan.chosen], np.sqrt(model.noise_variance))
        belief = belief.update(Observations.merged(plan.chosen, values, model.noise_variance))
        yield Round(problem, plan, belief, frame)


def _at_random(problem: Problem, count: int) -> tuple[float, float]:
    rng, size = np.random.default_rng(2), problem.objective.size
    errors = [problem.error(rng.permutation(size)[:count]) for _ in range(_RANDOM_DRAWS)]
    return float(np.mean(errors)), float(np.std(errors))


def _placed(scenario: Scenario, case: dict[str, Any]) -> tuple[Problem, Plan]:
    settings = scenario.config(case).planning
    problem = pose(DenseBelief.prior(_model(scenario, case)).predict(), settings, case)
    return problem, solve(problem, settings.planner, search_for(settings, 0))


def one_placement(scenario: Scenario, figure: Any) -> Findings:
    findings, cases = {}, list(scenario.cases())
    snapshots = scenario.document.get("snapshots", 1)
    panels = figure.subplots(len(cases), snapshots, squeeze=False)
    for (label, case), row in zip(cases, panels, strict=True):
        problem, plan = _placed(scenario, case)
        shape = scenario.config(case).build_grid().shape
        snapshot, down, across = np.unravel_index(plan.chosen, (snapshots, *shape))
        weights = np.reshape(np.asarray(plan.relaxed), (snapshots, *shape))
        for index, panel in enumerate(row):
            shade = panel.imshow(weights[index], vmin=0, vmax=1, cmap="Blues")
            here = snapshot == index
            panel.plot(across[here], down[here], "o", color="tab:orange")
            panel.set_title(f"{label}, snapshot {index + 1}: {here.sum()} sensors", fontsize=10)
        findings[label] = {
            "sensors": len(plan.chosen),
            "per_snapshot": np.bincount(snapshot, minlength=snapshots).tolist(),
            "default_sensors": len(solve(problem, certify=False).chosen)
            if problem.max_error
            else None,
            "error": plan.error,
            "threshold": problem.max_error,
        }
    figure.colorbar(shade, ax=panels, label="weight before rounding (dots: chosen)", shrink=0.7)
    return findings


def _against_random(panel: Any, x: Any, results: list[tuple[Problem, Plan]]) -> Findings:
    planned = [plan.error for _, plan in results]
    mean, spread = np.array([_at_random(each, len(plan.chosen)) for each, plan in results]).T
    best = [each.objective.least_error(float(each.noise[0])) for each, _ in results]
    panel.errorbar(x, mean, spread, fmt="s-", label="random, as many sensors")
    panel.plot(x, planned, "o-", label="planned")
    panel.plot(x, best, "k:", label="a sensor everywhere")
    panel.set_ylabel("error")
    panel.legend(fontsize=8)
    return {
        "sensors": [len(plan.chosen) for _, plan in results],
        "error": planned,
        "random_error": mean.tolist(),
        "met": all(plan.met for _, plan in results),
    }


def sequence(scenario: Scenario, figure: Any) -> Findings:
    findings, cases = {}, list(scenario.cases())
    panels = figure.subplots(len(cases), 3, squeeze=False)
    for (label, case), (pattern, errors, fit) in zip(cases, panels, strict=True):
        played = list(rounds(scenario, case))
        steps = np.arange(1, len(played) + 1)
        for step, each in zip(steps, played, strict=True):
            pattern.plot(np.full(len(each.plan.chosen), step), each.plan.chosen, "ks", markersize=2)
        pattern.set(title=label, xlabel="step", ylabel="pixel chosen")
        findings[label] = _against_random(errors, steps, [each[:2] for each in played])
        errors.set(xlabel="step", yscale="log")
        truth, mean = np.hstack([(each.truth, each.belief.mean()) for each in played])
        fit.plot(truth, mean, ".", markersize=2)
        fit.axline((truth.min(), truth.min()), slope=1, color="grey", linewidth=0.5)
        fit.set(xlabel="true value", ylabel="estimate")
        before, last = (set(each.plan.chosen.tolist()) for each in played[-2:])
        findings[label] |= {
            "kept_in_last_step": len(before & last) / len(last),
            "rmse": float(np.sqrt(np.mean((truth - mean) ** 2))),
        }
    return findings


def noise_sweep(scenario: Scenario, figure: Any) -> Findings:
    findings, cases = {}, list(scenario.cases())
    for (label, case), panel in zip(cases, figure.subplots(1, len(cases)), strict=True):
        variances = case["noise_variances"]
        noisy = [case | {"field": case["field"] | {"noise_std": each**0.5}} for each in variances]
        findings[label] = _against_random(panel, variances, [_placed(scenario, e) for e in noisy])
        panel.set(title=label, xlabel="noise variance")
    return findings
