"""fieldfleet place"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

_SHORTLIST = 2500

_LABELS = {
    "sensors": "Sensors",
    "pixels": "Pixels",
    "snapshots": "Snapshots",
    "mse": "Error (trace)",
    "lower_bound": "No plan this size is below",
    "shortlist": "Bound covers only a shortlist",
    "max_mse": "Error asked for",
    "met": "Reached",
}


def place(
    covariance: Annotated[Path | None, typer.Option(help="A covariance matrix, as .npy.")] = None,
    config_file: common.OptionalConfigFile = None,
    noise_var: Annotated[float | None, typer.Option(min=0, help="Of one reading.")] = None,
    sensors: Annotated[int | None, typer.Option(min=0, help="Place this many, or at most.")] = None,
    max_mse: Annotated[float | None, typer.Option(help="The fewest that reach this trace.")] = None,
    zeta: Annotated[float | None, typer.Option(help="The same, as a multiple of the best.")] = None,
    min_sensors: Annotated[int | None, typer.Option(min=0)] = None,
    snapshots: Annotated[int, typer.Option(min=1, help="Plan several steps, with -c.")] = 1,
    per_snapshot: Annotated[int, typer.Option(min=0, help="At least this many in each.")] = 0,
    planner: common.Planner = None,
    seed: common.Seed = None,
    as_json: common.AsJson = False,
    quantity: common.Quantity = "",
) -> None:
    """Choose where to put sensors, once, and prove how good the choice is."""
    import math

    import numpy as np

    from fieldfleet.arrays import Ints
    from fieldfleet.files.npy import read_array
    from fieldfleet.model.covariance import MatrixCovariance
    from fieldfleet.planning.objective import Objective
    from fieldfleet.planning.placement import Placer, search_for, with_threshold
    from fieldfleet.planning.planners import solve
    from fieldfleet.planning.problem import ONE_OFF_EFFORT, Problem
    from fieldfleet.wire.encode import places

    whole = common.load_config(config_file)
    config = whole.of(whole.name_of(quantity))
    settings = config.planning
    if (sensors, max_mse, zeta) != (None, None, None):
        settings = settings.without_threshold()
    roomier = {"effort": ONE_OFF_EFFORT, "shortlist": _SHORTLIST}
    roomier = {key: each for key, each in roomier.items() if key not in settings.model_fields_set}
    settings = common.with_flags(
        settings, max_mse=max_mse, zeta=zeta, min_sensors=min_sensors, planner=planner, seed=seed
    ).model_copy(update=roomier)
    if sensors is None and settings.max_mse is None and settings.zeta is None:
        raise InputError("say what to aim for: --sensors K, or --max-mse G, or --zeta Z")
    if noise_var is not None and not math.isfinite(noise_var):
        raise InputError("--noise-var must be a finite number")
    search, grid = search_for(settings, 0), None
    if covariance is not None:
        if noise_var is None or snapshots > 1:
            raise InputError("--covariance needs --noise-var, and cannot have --snapshots")
        matrix = MatrixCovariance.checked(read_array(covariance), str(covariance)).matrix
        pixels: Ints = np.arange(len(matrix))
        shortlisted = False
        noise = np.full(len(matrix) if sensors is None else min(sensors, len(matrix)), noise_var)
        # With no area, a lattice takes the rows as a square grid if they make one, else as a line.
        side = math.isqrt(len(matrix))
        points = np.column_stack(np.divmod(pixels, side if side**2 == len(matrix) else 1))
        problem = Problem(Objective.of_matrix(matrix), noise, points=points.astype(float))
        problem = with_threshold(problem, settings, noise_var)
    elif config_file is not None:
        model = config.build_model()
        if model.provisional:
            raise InputError(f"{config_file}: has no [field], so there is no covariance; add one")
        engine, grid = config.build_engine(model, model.last_known_step + 1), model.grid
        terrain, belief = engine.dispatcher.terrain, engine.tracker.next().belief
        placer = Placer(belief, terrain, settings, search)
        sites = placer.candidates(sensors or 0)
        pixels, shortlisted = grid.pixel_of_site[sites], len(sites) < int(terrain.allowed.sum())
        count = len(sites) * snapshots if sensors is None else min(sensors, len(sites) * snapshots)
        if count < per_snapshot * snapshots:
            raise InputError(f"{count} sensors cannot put {per_snapshot} in every snapshot")
        noise = np.full(count, model.noise_variance if noise_var is None else noise_var)
        problem = placer.problem(sites, noise, snapshots, per_snapshot)
    else:
        raise InputError("give the covariance: --covariance FILE.npy, or -c FILE")
    if sensors is not None and sensors > problem.objective.size and problem.max_error is None:
        raise InputError(f"--sensors {sensors} is more than the {problem.objective.size} pixels")
    plan = solve(problem, settings.planner, search)
    snapshot, index = np.divmod(plan.chosen, len(pixels))
    order = np.lexsort((pixels[index], snapshot))
    chosen = pixels[index][order]
    result: dict[str, Any] = {
        "sensors": len(chosen),
        "pixels": chosen.tolist(),
        "mse": plan.error,
        "lower_bound": plan.lower_bound,
        "shortlist": shortlisted,
        "planner": settings.planner,
    }
    if problem.max_error is not None:
        result |= {"max_mse": problem.max_error, "met": plan.met}
    if snapshots > 1:
        result["snapshots"] = snapshot[order].tolist()
    if grid is not None:
        result["places"] = places(grid, *grid.centres(chosen))
    common.report(as_json, result, _LABELS)
