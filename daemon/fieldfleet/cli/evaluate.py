"""fieldfleet evaluate"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError


def evaluate(
    truth: Annotated[Path, typer.Option(help="The recorded field, as NetCDF.")],
    train_steps: Annotated[
        int, typer.Option(min=0, help="Frames to learn from first; 0 learns as it goes.")
    ],
    steps: Annotated[int, typer.Option(min=1, help="Frames to test on.")],
    robots: Annotated[int, typer.Option(min=0, max=100_000)],
    noise_std: Annotated[float, typer.Option(min=0, help="Of one reading.")],
    config_file: common.OptionalConfigFile = None,
    variable: common.Variable = None,
    speed_pixels: Annotated[float | None, typer.Option(help="The furthest in one step.")] = None,
    planner: Annotated[list[str] | None, typer.Option(help="Repeat it to compare several.")] = None,
    seed: common.Seed = None,
    seeds: Annotated[int, typer.Option(min=1, help="Run each planner this many times.")] = 1,
    out: Annotated[Path | None, typer.Option(help="Write the first run's maps, as NetCDF.")] = None,
    tracks: Annotated[
        Path | None, typer.Option(help="Write the first run's tracks, as CSV.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw each planner's error over time.")] = None,
    as_json: common.AsJson = False,
    quantity: common.Quantity = "",
) -> None:
    """Run the closed loop on a recorded field, without a broker."""
    import math

    from fieldfleet.files.atomic import require_writable
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.netcdf_out import write_like
    from fieldfleet.files.pictures import draw_errors
    from fieldfleet_sim.evaluation import Trial, model_for_trial, write_tracks
    from fieldfleet_sim.scoring import pooled

    whole = common.load_config(config_file)
    config = whole.of(whole.name_of(quantity))
    for path in (out, tracks, plot):
        require_writable(path)
    if not math.isfinite(noise_std) or not (speed_pixels is None or 0 < speed_pixels < math.inf):
        raise InputError("--noise-std must be finite, and --speed-pixels finite and above zero")
    names = [part for each in planner or [config.planning.planner] for part in each.split(",")]
    planners = list(
        dict.fromkeys(common.with_flags(config.planning, planner=name).planner for name in names)
    )
    source = read_grid_file(truth, variable)
    if train_steps + steps > len(source.history.frames):
        raise InputError(
            f"{truth}: has {len(source.history.frames)} frames, and --train-steps {train_steps} "
            f"with --steps {steps} needs {train_steps + steps}; lower one of them"
        )
    with common.progress("Fitting", None) as advance:
        past = source.history.part(0, train_steps)
        model = model_for_trial(config, past, robots, noise_std, advance)
    test = source.history.part(train_steps, train_steps + steps)
    trial = Trial(test, model, config, robots, noise_std, speed_pixels)
    first_seed = config.planning.seed if seed is None else seed
    with common.progress("Evaluating", steps * len(planners) * seeds) as advance:
        found = trial.compare(planners, range(first_seed, first_seed + seeds), bool(out), advance)
    if out:
        write_like(out, source, found.estimates)
    if tracks:
        write_tracks(tracks, source, found.readings)
    if plot:
        errors = {name: [run.by_step for run in runs] for name, runs in found.scores.items()}
        draw_errors(plot, errors, source.units)
    results = {name: pooled(runs) for name, runs in found.scores.items()}
    if as_json or len(planners) * seeds == 1:
        common.report(as_json, {**results[planners[0]], "planners": results}, common.SCORE_LABELS)
    else:
        _print_comparison(results)


def _print_comparison(results: dict[str, dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table("Planner", "RMSE", "± over seeds", "Claimed", "In 90% intervals")
    for name, each in results.items():
        keys = ("rmse", "rmse_spread", "claimed_rmse", "coverage90")
        table.add_row(name, *(common.spell(each[key]) for key in keys))
    Console().print(table)
