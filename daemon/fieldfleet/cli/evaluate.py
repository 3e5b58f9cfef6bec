"""fieldfleet evaluate"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError

if TYPE_CHECKING:
    from fieldfleet.files.netcdf_in import GridFile
    from fieldfleet_sim.fast import Turn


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

    from fieldfleet.files.atomic import output, require_writable
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.netcdf_out import write_like
    from fieldfleet.files.pictures import draw_errors
    from fieldfleet.learning.fitting import fit_history
    from fieldfleet_sim.evaluation import Trial
    from fieldfleet_sim.scoring import Score, pooled

    whole = common.load_config(config_file)
    config = whole.of(whole.name_of(quantity))
    for path in (out, tracks, plot):
        require_writable(path)
    if not math.isfinite(noise_std) or not (speed_pixels is None or 0 < speed_pixels < math.inf):
        raise InputError("--noise-std must be finite, and --speed-pixels finite and above zero")
    names = [part for each in planner or [config.planning.planner] for part in each.split(",")]
    scores: dict[str, list[Score]] = {
        common.with_flags(config.planning, planner=n).planner: [] for n in names
    }
    source = read_grid_file(truth, variable)
    history = source.history
    if train_steps + steps > len(history.frames):
        raise InputError(
            f"{truth}: has {len(history.frames)} frames, and --train-steps {train_steps} with "
            f"--steps {steps} needs {train_steps + steps}; lower one of them"
        )
    model = config.build_model(history.grid, history.step_seconds)
    if not model.provisional:
        model = model.with_noise(noise_std)
    elif train_steps:
        ground = config.build_ground(history.grid, history.step_seconds)
        with common.progress("Fitting", None) as advance:
            past = history.part(0, train_steps)
            model = fit_history(past, noise_std, robots, advance, ground).model
    trial = Trial(
        history.part(train_steps, train_steps + steps),
        model,
        config,
        robots,
        noise_std,
        speed_pixels,
    )
    first_seed = config.planning.seed if seed is None else seed
    runs = [(name, first_seed + offset) for name in scores for offset in range(seeds)]
    estimates, lines = [], ["step,node,row,col\n"]
    with common.progress("Evaluating", steps * len(runs)) as advance:
        for run in runs:
            for turn in trial.turns(*run):
                advance(f"{run[0]}: error {turn.score.rmse:.3g}")
                if run == runs[0]:
                    estimates += [turn.outcome.estimate] if out else []
                    lines += _track_lines(turn, source)
            scores[run[0]].append(turn.score)
    if out:
        write_like(out, source, estimates)
    if tracks:
        with output(tracks) as scratch:
            scratch.write_text("".join(lines))
    if plot:
        draw_errors(
            plot, {name: [s.by_step for s in each] for name, each in scores.items()}, source.units
        )
    results = {name: pooled(each) for name, each in scores.items()}
    if as_json or len(runs) == 1:
        common.report(as_json, {**results[runs[0][0]], "planners": results}, common.SCORE_LABELS)
    else:
        _print_comparison(results)


def _track_lines(turn: "Turn", source: "GridFile") -> list[str]:
    frame, grid = turn.outcome.step - source.history.first_step, source.history.grid
    return [
        "{},{},{},{}\n".format(
            frame, each.node, *source.file_row_col(int(grid.pixel_at(each.x, each.y)))
        )
        for each in turn.traffic.readings
    ]


def _print_comparison(results: dict[str, dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table("Planner", "RMSE", "± over seeds", "Claimed", "In 90% intervals")
    for name, each in results.items():
        keys = ("rmse", "rmse_spread", "claimed_rmse", "coverage90")
        table.add_row(name, *(common.spell(each[key]) for key in keys))
    Console().print(table)
