import numpy as np
import pytest

from fieldfleet.engine.events import Status
from tests.support import NOTHING, box, engine_of, readings, robots, write_polygon


def pixels(outcome):
    return sorted(target.pixel for target in outcome.targets)


def test_a_robot_goes_to_the_school():
    zones = [{"x": 50, "y": 50, "radius": 60, "importance": 500}]
    assert pixels(engine_of(planning={"zones": zones}).step(0, NOTHING, robots((900, 900)))) == [90]


@pytest.mark.parametrize("as_polygon", [True, False])
def test_forbidden_pixels_are_never_targets(tmp_path, as_polygon):
    north = write_polygon(tmp_path / "n.json", box(0, 200, 1000, 1000))
    engine = engine_of(planning={"forbidden": north if as_polygon else list(range(80))})
    assert min(pixels(engine.step(0, NOTHING, robots(*[(0, 0)] * 6)))) >= 80


def test_fixed_nodes_are_counted_on_but_a_missing_reading_lowers_nothing():
    west = [Status(f"f{y}", 0.5, True, "fixed", 250, y) for y in (150, 450, 850)]
    engine = engine_of()
    outcome = engine.step(0, NOTHING, robots((0, 0), (0, 0)) + west)
    assert all(target.x > 500 for target in outcome.targets)
    everyone = [(each.node, 1.5, each.x, each.y, 20.0) for each in outcome.targets + west]
    other = engine_of()
    assert other.step(1, readings(*everyone)).estimate.mse == pytest.approx(
        outcome.certificate.predicted_mse
    )
    assert engine.step(1, NOTHING).estimate.mse == pytest.approx(2500)


def test_the_precise_robot_is_sent_where_the_plan_needs_it():
    fleet = [
        Status("rough", 0.5, True, "robot", 50, 50, noise_std=8.0),
        Status("fine", 0.5, True, "robot", 950, 950, noise_std=0.01),
    ]
    engine = engine_of(planning={"zones": [{"x": 50, "y": 50, "importance": 500}]})
    assert {each.node: each.pixel for each in engine.step(0, NOTHING, fleet).targets}["fine"] == 90


def test_parked_robots_stay_and_their_certificate_is_true():
    engine = engine_of(planning={"planner": "parked"}, field={"wind": [30, 0]})
    outcome = first = engine.step(0, NOTHING, robots((0, 0), (900, 0), (0, 900)))
    for step in range(1, 4):
        promised = outcome.certificate.predicted_mse
        taken = readings(
            *((each.node, step + 0.5, each.x, each.y, 20.0) for each in outcome.targets)
        )
        outcome = engine.step(step, taken)
        assert pixels(outcome) == pixels(first)
        assert outcome.estimate.mse == pytest.approx(promised)


def test_a_bound_over_a_shortlist_is_labelled():
    plans = [engine_of(side).step(0, NOTHING, robots((0, 0))).certificate for side in (10, 21)]
    assert [plan.shortlist for plan in plans] == [False, True]


def test_g_overstates_the_error_of_the_map():
    field = {"stationary": {"std": 3, "range": 200}}
    g, error = (
        engine_of(field=field, planning={"objective": name, "planner": "lattice"})
        .step(0, NOTHING, robots(*np.zeros((30, 2))))
        .certificate.predicted_mse
        for name in ("g", "error")
    )
    assert g > error
