import numpy as np
import pytest

from benchmarks.coverage import buses
from fieldfleet.wire.encode import reconstruction_document, wanted_document
from tests.support import NOTHING, box, engine_of, readings, robots, write_polygon

QUARTERS = [(250, 750), (750, 750), (250, 250), (750, 250)]


def bus_at(step, *places):
    return readings(*(("bus", step + 0.5, x, y, 20.0) for x, y in places))


def test_cells_want_a_sample_before_they_become_holes():
    engine = engine_of(coverage={"delta": 500, "window": 10})
    engine.step(0, bus_at(0, *QUARTERS))
    live = engine.step(6, bus_at(6, QUARTERS[1])).coverage
    assert live.coverage.dense
    assert live.coverage.ages.tolist() == [6.5, 0.5, 6.5, 6.5]
    assert wanted_document(live, 6)["runs"] == [[0, 1], [2, 2]]


def test_every_slice_of_time_needs_its_own_reading():
    engine = engine_of(coverage={"delta": 500, "window": 6, "slices": 3})
    for step in range(6):
        verdict = engine.step(
            step, bus_at(step, *QUARTERS[: 3 if step in (2, 3) else 4])
        ).coverage.coverage
    assert (verdict.cells, verdict.empty_cells, verdict.holes.tolist()) == (12, 1, [3])
    for step in range(6, 10):
        verdict = engine.step(step, bus_at(step, *QUARTERS)).coverage.coverage
    assert verdict.dense


def test_cells_outside_a_masked_area_are_no_holes(tmp_path):
    lake = write_polygon(tmp_path / "a.json", box(0, 0, 900, 900), box(300, 300, 600, 600))
    engine = engine_of(area={"bounds": None, "polygon": lake}, coverage={"delta": 300})
    assert engine.step(0, NOTHING).coverage.coverage.holes.tolist() == [0, 1, 2, 3, 5, 6, 7, 8]


def test_the_alert_does_not_flap():
    engine = engine_of(coverage={"delta": 500, "window": 1, "alert_steps": 3})
    dense = [1, 0, 1, 0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1, 0]
    alerts = [
        engine.step(n, bus_at(n, *QUARTERS[: 3 + d])).coverage.alert for n, d in enumerate(dense)
    ]
    assert alerts == [False] * 8 + [True] * 8 + [False] * 2


def test_a_robot_fills_a_hole_that_stays_open():
    coverage = {"delta": 500, "window": 20, "fill_robots": 1, "fill_after": 3}
    engine = engine_of(coverage=coverage, planning={"max_mse": 1e6})
    engine.step(0, NOTHING, robots((0, 0), (0, 990)))
    outcomes = [engine.step(step, bus_at(step, *QUARTERS[:3])) for step in (1, 2, 3)]
    assert all(target.hold for target in outcomes[1].targets)
    (sent,) = (target for target in outcomes[2].targets if not target.hold)
    assert sent.node == "r0"
    assert engine.step(4, readings(("r0", 4.5, sent.x, sent.y, 20.0))).coverage.coverage.dense


def test_the_daemons_reconstruction_waits_for_enough_readings():
    engine = engine_of(coverage={"reconstruct": "weighted", "basis": "polynomial:1"})
    early = reconstruction_document(engine.step(0, bus_at(0, QUARTERS[0])).coverage, 0, 100)
    assert (early["supported"], "mean" in early) == (False, False)
    slope = readings(*(("bus", 1.5, x, y, x / 100) for x, y in QUARTERS))
    mean = reconstruction_document(engine.step(1, slope).coverage, 1, 100)["mean"]
    assert np.reshape(mean, (10, 10))[3] == pytest.approx(np.arange(10) + 0.5)


@pytest.mark.slow
def test_buses_that_obey_the_list_send_far_less_and_cover_the_same_cells():
    (sent, cells, _), (all_sent, all_cells, _) = (buses(obey, 40, 80) for obey in (True, False))
    assert sent <= all_sent / 5
    assert cells == all_cells
