"""fieldfleet demo"""

import sys
import time
from contextlib import suppress
from itertools import islice
from typing import Annotated

import typer

from fieldfleet.cli import common

_WATCHABLE_PACE = 0.4


def demo(
    steps: Annotated[int, typer.Option(min=1, help="How many steps to run.")] = 120,
    seed: common.Seed = None,
    pace: Annotated[
        float | None,
        typer.Option(min=0, max=3600, help="Seconds a step: 0.4 on a terminal, otherwise 0."),
    ] = None,
    listen: Annotated[str, typer.Option(help="The HTTP address.")] = "127.0.0.1:0",
    as_json: common.AsJson = False,
) -> None:
    """Map a simulated lake, with a broker, the daemon and a fleet, all on this machine."""
    from fieldfleet.arrays import Floats
    from fieldfleet.engine.engine import Engine
    from fieldfleet.service.logs import configure_logs
    from fieldfleet_sim import fast
    from fieldfleet_sim.demo import demo_daemon
    from fieldfleet_sim.live import LiveRun
    from fieldfleet_sim.settings import SimSettings
    from fieldfleet_sim.world import World

    configure_logs("warning")
    common.interrupt_on_sigterm()
    if pace is None:
        pace = _WATCHABLE_PACE if sys.stderr.isatty() and not as_json else 0.0
    with demo_daemon(listen) as daemon:
        config, models = daemon.config, daemon.config.build_models()
        fleet = common.with_flags(SimSettings(**config.sim), seed=seed)
        terrain = config.build_terrain(daemon.model.grid)
        world = World(models, fleet, terrain=terrain)
        print(f"Watch it at {daemon.url}/", file=sys.stderr, flush=True)

        def reveal(step: int, _: Floats) -> None:
            for name, board in daemon.board.boards.items():
                board.truth = step, world.quantities[name].frame

        run = LiveRun(world, config, reveal)
        with suppress(KeyboardInterrupt), run, common.progress("Mapping", steps) as advance:
            began = time.monotonic()
            for done, _ in enumerate(islice(run.steps(), steps), 1):
                advance(f"error {run.score.rmse:.3g}, claimed {run.score.claimed_rmse:.3g}")
                time.sleep(max(began + done * pace - time.monotonic(), 0))
    aimless = config.model_copy(
        update={"planning": common.with_flags(config.planning, planner="random_walk")}
    )
    result = run.report()
    wandering = World(models, fleet, terrain=terrain), Engine(models, aimless, 0, terrain)
    with common.progress("The same fleet at random", run.score.steps) as advance:
        for turn in fast.turns(*wandering, run.score.steps):
            result["random_rmse"] = turn.score.rmse
            for name, score in turn.scores.items():
                result["quantities"][name]["random_rmse"] = score.rmse
            advance()
    common.report_scores(as_json, {"random_rmse": None} | result)
