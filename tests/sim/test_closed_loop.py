import numpy as np
import pytest

from fieldfleet.engine.engine import Engine
from fieldfleet.service.config import Config
from fieldfleet_sim import fast
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import World
from tests.live import daemon_thread, live_config
from tests.support import cli, engine_of


@pytest.mark.parametrize(
    ("side", "field"),
    [
        (12, {"memory": "10s"}),
        (12, {"wind": [70, 20], "diffusion": 500, "stationary": {"std": 1, "range": 150}}),
        (24, {"wind": [150, 0], "kernel": "matern"}),
    ],
)
@pytest.mark.slow
def test_ninety_percent_intervals_hold_the_truth_upwind_too(side, field):
    engine = engine_of(side, field=field, planning={"planner": "greedy", "shortlist": 36})
    world, held = World(engine.model, SimSettings(robots=5)), []
    for turn in fast.turns(world, engine, 600):
        low, high = turn.outcome.estimate.interval()
        held.append((low <= world.frame) & (world.frame <= high))
    assert 0.87 <= turn.score.coverage90 <= 0.93
    assert 0.87 <= np.reshape(held, (-1, side, side))[:, :, 0].mean() <= 0.93
    assert turn.score.rmse == pytest.approx(turn.score.claimed_rmse, rel=0.06)


@pytest.mark.parametrize("truth", ["model", "plume"])
def test_planned_robots_beat_random_ones_which_beat_none(truth):
    def score(planner):
        engine = engine_of(14, field={"memory": "20s"}, planning={"planner": planner})
        return fast.run(World(engine.model, SimSettings(robots=6, truth=truth)), engine, 40)

    planned, aimless = score("greedy"), score("random")
    assert planned.rmse < aimless.rmse < aimless.prior_rmse


@pytest.mark.parametrize(
    "scale", [{}, {"mean": 3, "std": 0.8, "transform": "log", "transform_offset": 1}]
)
def test_lockstep_through_the_broker_gives_the_fast_modes_answer(each_broker, tmp_path, scale):
    path = live_config(
        tmp_path,
        each_broker,
        field={"wind": [20, 5], **scale},
        watch=[{"name": "pier", "x": 500, "y": 500, "max_std": 1}],
    )
    with daemon_thread(path):
        live = cli("sim", "-c", path, "--steps", 12, "--seed", 4, "--json").json
    config = Config.load(path)
    model = config.build_model()
    direct = fast.run(World(model, SimSettings(seed=4)), Engine(model, config), 12)
    assert live == pytest.approx(direct.report(), rel=1e-12)
    assert live["readings"] > 12 * 10


def test_the_simulator_keeps_up_with_a_daemon_on_the_wall_clock(broker, tmp_path):
    path = live_config(tmp_path, broker, 6, clock={"mode": "wall", "step": "300ms"})
    with daemon_thread(path) as web:
        score = cli("sim", "-c", path, "--steps", 8, "--json").json
        assert web.metric("readings_total", outcome="accepted") > 8 * 4
    assert score["rmse"] < score["prior_rmse"]
