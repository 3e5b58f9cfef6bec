"""The experiments of Kumar, Deshpande and Sarma (2012) and of Liu and others (2014)."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from fieldfleet.arrays import Floats
from fieldfleet.coverage.bases import Basis, cube_lattice, pod_basis, tensor_basis
from fieldfleet.coverage.reconstruction import conditioning, reconstruct
from fieldfleet.model.kernels import Kernel
from fieldfleet.planning.sparse_kriging import KrigingProblem, variance_curve
from fieldfleet_sim.papers.scenario import Findings, Scenario


def arrangement(delta: float, dimensions: int, rng: np.random.Generator) -> Floats:
    corners = cube_lattice([np.arange(round(1 / delta)) * delta] * dimensions)
    return np.asarray(corners + delta * rng.random(corners.shape))


def _conditions(panel: Any, basis: Basis, case: dict[str, Any]) -> Findings:
    rng, deltas = np.random.default_rng(0), case["deltas"]
    drawn = np.array(
        [
            [
                conditioning(basis, arrangement(delta, len(basis.sides), rng))
                for _ in range(case["draws"])
            ]
            for delta in deltas
        ]
    )
    for index, label in enumerate(("κ(B), weighted", "κ(B₂), plain")):
        panel.errorbar(deltas, drawn[..., index].mean(1), drawn[..., index].std(1) / 2, label=label)
    panel.set(xlabel="δ", ylabel="mean condition number", title=f"δ* = {basis.delta_star:.4g}")
    panel.legend()
    weighted, plain = drawn.mean(axis=1).T.tolist()
    return {"delta_star": basis.delta_star, "deltas": deltas, "weighted": weighted, "plain": plain}


def condition_numbers(scenario: Scenario, figure: Any) -> Findings:
    findings, cases = {}, list(scenario.cases())
    for (label, case), panel in zip(cases, figure.subplots(1, len(cases)), strict=True):
        findings[label] = _conditions(panel, tensor_basis(label, case["degree"], (1, 1)), case)
        panel.set_title(f"{label}: {panel.get_title()}")
    return findings


def _concentration(case: dict[str, Any], source: float) -> Floats:
    """The steady state of equation 34, with none of the chemical at either end."""
    count = case["pixels"]
    centres, faces = (np.arange(count) + 0.5) / count, np.linspace(0, 1, count + 1)
    flow = np.interp(faces, *np.transpose(case["diffusivity"])) * count**2
    flow[[0, -1]] *= 2  # the ends are half a pixel away
    bands = np.array([-flow[:-1], flow[:-1] + flow[1:], -flow[1:]])
    release = case["release"] * np.exp(-(((centres - source) / case["width"]) ** 2) / 2)
    return np.asarray(solve_banded((1, 1), bands, release))


def diffusion_modes(scenario: Scenario, figure: Any) -> Findings:
    ((label, case),) = scenario.cases()
    snapshots = np.array([_concentration(case, source) for source in np.linspace(0, 1, 101)])
    basis, truth = pod_basis(snapshots, case["modes"], (1,)), _concentration(case, case["source"])
    (field, modes), (conditions, errors) = figure.subplots(2, 2)
    x, rng = basis.probes[:, 0], np.random.default_rng(1)
    field.plot(x, truth, label="concentration")
    field.plot(*np.transpose(case["diffusivity"]) * [[1], [5]], label="diffusivity × 5")
    field.legend()
    modes.plot(x, basis.functions(basis.probes)[:, :5])
    modes.set_title("the first five modes")
    findings = _conditions(conditions, basis, case)

    def error(delta: float, noise: float, weighted: bool) -> float:
        points = arrangement(delta, 1, rng)
        values = rng.normal(np.interp(points[:, 0], x, truth), noise * truth.max())
        rebuilt = reconstruct(basis, points, values, weighted).at(basis.probes)
        return float(100 * np.linalg.norm(rebuilt - truth) / np.linalg.norm(truth))

    for colour, noise in enumerate(case["noise"]):
        for weighted in (False, True):
            mean = [
                float(np.mean([error(delta, noise, weighted) for _ in range(case["draws"])]))
                for delta in case["deltas"]
            ]
            name = f"{'weighted' if weighted else 'plain'}, noise {noise}"
            errors.plot(
                case["deltas"], mean, "--" if weighted else "-", color=f"C{colour}", label=name
            )
            findings[f"error_percent ({name})"] = mean
    errors.set(xlabel="δ", ylabel="error, % of the field's norm")
    errors.legend(fontsize=8)
    return {label: findings}


def kriging_problem(case: dict[str, Any], seed: int) -> tuple[KrigingProblem, Floats]:
    places = np.random.default_rng(seed).uniform(0, case["side"], (case["sensors"], 2))
    kernel, points = Kernel(1, 1 / case["decay"]), np.array(case["points"], float)
    problem = KrigingProblem(
        kernel.between(places, places), kernel.between(places, points), np.ones(len(points))
    )
    return problem, places


def exhaustive_variance(problem: KrigingProblem, count: int) -> float:
    every = np.array(list(combinations(range(len(problem.among)), count)))
    bordered = np.ones((len(every), count + 1, count + 1))
    bordered[:, :-1, :-1], bordered[:, -1, -1] = problem.among[every[..., None], every[:, None]], 0
    wanted = np.ones((len(every), count + 1, len(problem.variance)))
    wanted[:, :-1] = problem.reach[every]
    explained = (np.linalg.solve(bordered, wanted) * wanted).sum(axis=(1, 2))
    return float(problem.variance.sum() - explained.max())


def sparse_kriging(scenario: Scenario, figure: Any) -> Findings:
    findings, cases = Findings(), list(scenario.cases())
    for (label, case), (curves, chart) in zip(cases, figure.subplots(len(cases), 2), strict=True):
        problem, places = kriging_problem(case, case["seed"])
        found = {
            "cardinality ADMM": variance_curve(problem, "cardinality", 15, polish=False),
            "reweighted ADMM": variance_curve(problem, "reweighted", 15, polish=False),
            "reweighted, polished": variance_curve(problem, "reweighted", 15),
        }
        best = [exhaustive_variance(problem, count) for count in range(1, 5)]
        findings[label] = {"exhaustive, 1 to 4": best}
        for (name, curve), style in zip(found.items(), ("s:", "o--", ".-"), strict=True):
            variances = {n: float(problem.variances(awake).sum()) for n, awake in curve.items()}
            curves.plot(list(variances), list(variances.values()), style, label=name)
            findings[label][f"{name}, 1 to 4"] = [variances.get(n) for n in range(1, 5)]
        curves.plot(range(1, 5), best, "k+", markersize=12, label="exhaustive")
        curves.set(title=label, xlabel="sensors awake", ylabel="kriging variance")
        curves.legend(fontsize=8)
        chart.plot(*places.T, "o", color="lightgrey")
        chart.plot(*places[found["reweighted, polished"][4]].T, "o", label="the best four")
        chart.plot(*np.transpose(case["points"]), "r*", markersize=12, label="of interest")
        chart.set_aspect("equal")
        chart.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return findings
