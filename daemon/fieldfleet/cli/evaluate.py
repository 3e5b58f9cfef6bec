"""fieldfleet evaluate"""

from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common
from fieldfleet.errors import InputError


def evaluate(
    truth: Annotated[Path, typer.Option(help="The recorded field, as NetCDF.")],
    train_steps: Annotated[int, typer.Option(min=0, help="Frames before the test starts.")],
    steps: Annotated[int, typer.Option(min=1, help="Frames to test on.")],
    robots: Annotated[int, typer.Option(min=0)],
    noise_std: Annotated[float, typer.Option(min=0, help="Of one reading.")],
    config_file: common.OptionalConfigFile = None,
    variable: common.Variable = None,
    planner: common.Planner = None,
    seed: common.Seed = None,
    out: Annotated[Path | None, typer.Option(help="Write the maps here, as NetCDF.")] = None,
    as_json: common.AsJson = False,
) -> None:
    """Run the closed loop on a recorded field, without a broker."""
    from dataclasses import replace

    from fieldfleet.files.atomic import require_writable
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.files.netcdf_out import write_like
    from fieldfleet.learning.moments import fit_moments
    from fieldfleet_sim.evaluation import evaluation
    from fieldfleet_sim.settings import SimSettings

    config = common.load_config(config_file)
    require_writable(out)
    planning = common.with_flags(config.planning, planner=planner, seed=seed)
    alone = SimSettings(buses=0, buoys=0, fixed=0)
    fleet = common.with_flags(alone, robots=robots, noise_std=noise_std, seed=seed)
    source = read_grid_file(truth, variable)
    history = source.history
    if train_steps + steps > len(history.frames):
        raise InputError(
            f"{truth}: has {len(history.frames)} frames, and --train-steps {train_steps} with "
            f"--steps {steps} needs {train_steps + steps}; lower one of them"
        )
    if config.field is None:
        model = fit_moments(history.part(0, train_steps), noise_std**2)
    else:
        model = config.build_model(history.grid, history.step_seconds)
        model = replace(model, noise_variance=noise_std**2)
    test, estimates = history.part(train_steps, train_steps + steps), []
    with common.progress("Evaluating", steps) as advance:
        for turn in evaluation(
            test, model, config.model_copy(update={"planning": planning}), fleet
        ):
            estimates += [turn.outcome.estimate] if out else []
            advance(f"error {turn.score.rmse:.3g}")
    if out:
        write_like(out, source, estimates)
    common.report(as_json, turn.score.report(), common.SCORE_LABELS)
