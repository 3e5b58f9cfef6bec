"""fieldfleet sim"""

from contextlib import nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from fieldfleet.cli import common

Count = Annotated[int | None, typer.Option(min=0, help="How many; overrides [sim].")]


def sim(
    config_file: common.ConfigFile,
    truth: Annotated[Path | None, typer.Option(help="A NetCDF field, one frame a step.")] = None,
    variable: common.Variable = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    robots: Count = None,
    buses: Count = None,
    buoys: Count = None,
    fixed: Count = None,
    mavlink: Annotated[
        str | None, typer.Option(help="Present a boat here, such as udpout:127.0.0.1:14551.")
    ] = None,
    seed: common.Seed = None,
    as_json: common.AsJson = False,
) -> None:
    """Run simulated nodes as ordinary MQTT clients, and score the daemon's map."""
    from fieldfleet.files.netcdf_in import read_grid_file
    from fieldfleet.learning.guess import guessed_model
    from fieldfleet.service.config import checked
    from fieldfleet_sim.live import LiveRun
    from fieldfleet_sim.recorded import recorded
    from fieldfleet_sim.settings import SimSettings
    from fieldfleet_sim.world import World

    config = common.load_config(config_file)
    alone = dict.fromkeys(("robots", "buses", "buoys", "fixed"), 0) if mavlink else {}
    settings = common.with_flags(
        checked(SimSettings, config.sim | alone, config_file, "sim"),
        robots=robots,
        buses=buses,
        buoys=buoys,
        fixed=fixed,
        seed=seed,
    )
    models = config.build_models()
    model = models[config.first]
    # With no [field] to draw the truth from, any plausible field will do.
    guess = guessed_model(model.grid, model.step_seconds, 20, 5).with_noise(0.1)
    models = {name: guess if each.provisional else each for name, each in models.items()}
    frames = recorded(read_grid_file(truth, variable).history, model.grid) if truth else None
    common.interrupt_on_sigterm()
    world = World(models, settings, frames, config.build_terrain(model.grid))
    run, boat = LiveRun(world, config, continuous=bool(mavlink)), None
    if mavlink:
        with common.needing_extra("mavlink"):
            from fieldfleet_sim.rehearsal import Rehearsal
        boat = Rehearsal(world, config, mavlink)
    bar = common.progress("Simulating", steps)
    with suppress(KeyboardInterrupt), run, boat or nullcontext(), bar as advance:
        for _ in islice(run.steps(), steps):
            advance(f"error {run.score.rmse:.3g}, claimed {run.score.claimed_rmse:.3g}")
    result = boat.added_to(run.report()) if boat else run.report()
    common.report_scores(as_json, result)
