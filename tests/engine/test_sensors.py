import numpy as np
import pytest

from fieldfleet_sim.truth import drawn_from
from tests.support import NOTHING, engine_of, model_of, readings

FIELD = {"memory": 10, "range": 600, "kernel": "matern", "noise_std": 0.3}


def run(lie, steps, seed=0, parked=False, truth=FIELD, **sections):
    """Eight roaming nodes, of which n0's readings pass through `lie`. Yields outcome and truth."""
    engine, rng = engine_of(8, field=FIELD, **sections), np.random.default_rng(seed)
    sites = rng.permutation(64)[:8]
    for step, frame in zip(range(steps), drawn_from(model_of(8, **truth), rng), strict=False):
        sites = sites if parked else rng.integers(64, size=8)
        values = rng.normal(frame[sites], 0.3)
        values[0] = lie(step, values[0])
        rows = zip(*engine.model.grid.centres(sites), values, strict=True)
        yield (
            engine.step(
                step, readings(*((f"n{i}", step + 0.5, *row) for i, row in enumerate(rows)))
            ),
            frame,
        )


def error(played):
    return np.sqrt(np.mean([(outcome.estimate.mean - frame) ** 2 for outcome, frame in played]))


def honest(_, value):
    return value


@pytest.mark.parametrize("parked", [True, False])
@pytest.mark.slow
def test_honest_sensors_are_left_alone(parked):
    for outcome, _ in run(honest, 400, parked=parked):
        assert not any(fault for fault, _ in outcome.concerns.values())
        assert all(abs(offset) < 1.5 for _, offset in outcome.concerns.values())
        assert outcome.widening == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_an_offset_is_found_where_nodes_meet_and_taken_out():
    played = list(run(lambda _, value: value + 3, 250))
    assert played[-1][0].concerns["n0"] == ("", pytest.approx(3, abs=0.8))
    assert error(played[150:]) < error(
        list(run(lambda _, v: v + 3, 250, sensors={"faults": False}))[150:]
    )


@pytest.mark.parametrize(
    ("fault", "lie"),
    [
        ("stuck", lambda step, value: 21.3),
        ("drifting", lambda step, value: value + min(0.4 * (step - 30), 18)),
        ("scale", lambda step, value: 100 * value),
    ],
)
@pytest.mark.slow
def test_a_faulty_node_leaves_the_map_and_comes_back(fault, lie):
    played = list(run(lambda step, value: lie(step, value) if 30 <= step < 120 else value, 170))
    assert played[119][0].concerns["n0"][0] == fault
    assert {node for outcome, _ in played for node, (f, _) in outcome.concerns.items() if f} == {
        "n0"
    }
    assert error(played[90:120]) < 1.15 * error(list(run(honest, 120))[90:])
    assert not played[-1][0].concerns.get("n0", ("",))[0]


@pytest.mark.parametrize("wild", [150, 1e6, -1e15])
def test_one_wild_reading_does_not_wreck_the_map(wild):
    played = list(run(lambda step, value: wild if step == 20 else value, 24))
    assert played[20][0].doubted == 1
    assert error(played[20:]) < 1.5 * error(list(run(honest, 24))[20:])


def test_a_plume_shows_as_soon_as_a_second_node_confirms_it():
    engine = engine_of()
    assert engine.step(0, readings(("a", 0.5, 450, 450, 300.0))).estimate.mean.max() < 30
    assert engine.step(1, readings(("far", 1.5, 950, 950, 300.0))).estimate.mean.max() < 30
    assert engine.step(2, readings(("b", 2.5, 550, 450, 280.0))).estimate.mean[55] == pytest.approx(
        280, abs=1
    )


def test_a_lone_node_is_believed_once_it_insists():
    engine = engine_of()
    means = [
        engine.step(n, readings(("a", n + 0.5, 450, 450, 900.0))).estimate.mean[54]
        for n in range(5)
    ]
    assert means[0] < 30
    assert means[-1] == pytest.approx(900, rel=0.01)


@pytest.mark.parametrize("std", [12, 2])
@pytest.mark.slow
def test_error_bars_that_are_too_narrow_or_wide_are_corrected(std):
    held = []
    for outcome, frame in list(run(honest, 300, truth=FIELD | {"std": std}))[100:]:
        low, high = outcome.estimate.interval()
        held.append((low <= frame) & (frame <= high))
    assert 0.85 <= np.mean(held) <= 0.95


def test_a_known_scale_is_corrected():
    engine = engine_of(sensors={"scale": {"a": 0.01}})
    assert engine.step(0, readings(("a", 0.5, 50, 950, 2500.0))).estimate.mean[0] == pytest.approx(
        25, abs=0.01
    )


def test_with_no_field_the_first_reading_already_makes_a_map():
    engine = engine_of(field=None)
    assert engine.step(0, NOTHING).estimate.std.min() >= 1e6
    outcome = engine.step(1, readings(("a", 1.5, 50, 950, 1013.0)))
    assert outcome.provisional
    assert outcome.estimate.mean == pytest.approx(1013)
