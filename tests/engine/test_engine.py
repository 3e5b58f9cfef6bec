from itertools import permutations

import numpy as np
import pytest

from fieldfleet.engine.events import Status
from tests.support import NOTHING, engine_of, readings, robots


def obey(outcome, value=20.0):
    going = (target for target in outcome.targets if not target.hold)
    return readings(*((each.node, each.step + 0.5, each.x, each.y, value) for each in going))


def test_with_no_robots_a_step_gives_the_prior_and_no_orders():
    outcome = engine_of().step(0, NOTHING)
    assert (outcome.estimate.mean == 20).all()
    assert (outcome.estimate.std == 5).all()
    assert outcome.targets == []


def test_five_robots_on_three_pixels_leave_two_holding():
    engine = engine_of(area={"bounds": [0, 0, 300, 100]})
    targets = engine.step(0, NOTHING, robots(*[(10 * i, 10) for i in range(5)])).targets
    assert sorted(target.pixel for target in targets if not target.hold) == [0, 1, 2]
    held = [target for target in targets if target.hold]
    assert [(each.x, each.y) for each in held] == [(10 * int(each.node[1]), 10) for each in held]
    assert len(held) == 2


def test_robots_are_matched_to_pixels_with_the_least_travel():
    starts = np.random.default_rng(0).uniform(0, 1000, (5, 2))
    targets = engine_of().step(0, NOTHING, robots(*starts)).targets
    ends = np.array([(target.x, target.y) for target in targets])
    travel = [np.linalg.norm(starts - ends[list(p)], axis=1).sum() for p in permutations(range(5))]
    assert travel[0] == pytest.approx(min(travel))


@pytest.mark.parametrize("planning", [{"max_mse": 900}, {"zeta": 1.3}])
def test_a_threshold_is_met_with_fewer_robots_once_the_field_is_known(planning):
    engine = engine_of(
        planning=planning,
        sensors={"calibrate": False},
        field={"noise_std": 15.0 if "zeta" in planning else 0.1},
    )
    outcome, used = engine.step(0, NOTHING, robots(*[(0, 0)] * 80)), []
    for step in range(1, 5):
        plan = outcome.certificate
        used.append(plan.sensors)
        outcome = engine.step(step, obey(outcome))
        assert plan.lower_bound <= outcome.estimate.mse <= plan.max_mse
        assert outcome.estimate.mse == pytest.approx(plan.predicted_mse)
    assert used[-1] < used[0] < 80


def test_robots_join_and_leave():
    engine = engine_of()
    assert len(engine.step(0, NOTHING, robots((0, 0), (9, 9))).targets) == 2
    left = engine.step(1, NOTHING, [Status("r0", 1.5, online=False)])
    assert [target.node for target in left.targets] == ["r1"]
    assert len(engine.step(2, NOTHING, [Status("r0", 2.5)]).targets) == 2


def test_a_negative_estimate_can_be_projected_to_zero():
    below = readings(("a", 0.5, 50, 950, -5.0))
    assert engine_of().step(0, below).estimate.mean.min() < -4.9
    assert engine_of(field={"non_negative": True}).step(0, below).estimate.mean.min() == 0


def test_only_recent_readings_of_incidental_nodes_count_as_coverage():
    engine = engine_of(coverage={"delta": 500, "window": "5s"})
    three = [("bus", 0.5, x, y, 20.0) for x, y in [(100, 900), (900, 900), (100, 100)]]
    first = engine.step(0, readings(*three, ("r0", 0.5, 900, 100, 20.0)), robots((0, 0)))
    assert first.coverage.coverage.holes.tolist() == [3]
    assert engine.step(1, readings(("bus", 1.5, 900, 100, 20.0))).coverage.coverage.dense
    assert engine.step(5, NOTHING).coverage.coverage.holes.tolist() == [0, 1, 2]
