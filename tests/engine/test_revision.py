"""A revision against the same readings in order, and the work that it saves."""

import tracemalloc

import numpy as np
import pytest

from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import Ruling, WindChange
from fieldfleet.engine.settings import SensorSettings
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.transition import Transition, Transitions
from tests.support import box, config_of, engine_of, model_of, readings, write_polygon

SIDE, STEPS, LATE = 14, 36, 12
CHANGES = {15: [WindChange(15.5, (-40, 25))], 22: [Ruling(22.5, "n1", False)]}


def lake(directory, **field):
    path = write_polygon(directory / "lake.json", box(0, 0, 1400, 1400), box(400, 0.1, 700, 900))
    area = {"bounds": None, "polygon": path.name, "crs": "local"}
    return config_of(SIDE, directory, area=area, field={"wind": [60, 30], **field}).build_model()


MODELS = {
    "still": lambda _: model_of(SIDE),
    "windy": lambda _: model_of(SIDE, wind=[70, 30]),
    "with a stationary part": lambda _: model_of(
        SIDE, wind=[70, 30], stationary={"std": 1, "range": 100}
    ),
    "precise": lambda _: model_of(SIDE, wind=[70, 30], noise_std=1e-3),
    "a lake": lake,
    "a lake with shores": lambda directory: lake(directory, distance="within"),
}


def fleet(rng, wild):
    """Six nodes that move and two that stay. A `wild` share of the readings are far out."""
    rows = []
    for step in range(STEPS - LATE):
        places = [*rng.uniform(0, 100 * SIDE, (6, 2)), (150, 1150), (250, 1150)]
        for node, (x, y) in enumerate(places):
            value = 20 + 3 * np.sin(x / 500) + rng.normal(0, 0.1) + 60 * (rng.random() < wild)
            rows.append((f"n{node}", step + 0.5, x, y, value))
    return rows


def run(model, rows, delays, trace_bytes):
    start = Estimator(DenseBelief.prior(model), SensorSettings(), for_an_alarm=True)
    tracker = Tracker(start, LATE, 3, trace_bytes)
    for step in range(STEPS):
        due = [row for row, delay in zip(rows, delays, strict=True) if int(row[1]) + delay == step]
        tracker.advance(step, readings(*due), CHANGES.get(step, ()))
        tracker.next()
    return tracker.current


@pytest.fixture
def propagations(monkeypatch):
    calls, propagate = [], Transition.propagate
    monkeypatch.setattr(Transition, "propagate", lambda *a: calls.append(1) or propagate(*a))
    return calls


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("share", "wild"), [(0.1, 0.08), pytest.param(0.7, 0, marks=pytest.mark.slow)]
)
def test_late_readings_give_the_same_map_and_verdicts(tmp_path, kind, share, wild):
    model, rng = MODELS[kind](tmp_path), np.random.default_rng(1)
    rows = fleet(rng, wild)
    delays = rng.integers(1, LATE, len(rows)) * (rng.random(len(rows)) < share)
    punctual, late = run(model, rows, 0 * delays, 0), run(model, rows, delays, 10**9)
    every = np.arange(model.grid.sites)
    assert late.concerns() == punctual.concerns()
    assert late.recent.standing.tolist() == punctual.recent.standing.tolist()
    assert late.belief.covariance(every, every) == pytest.approx(
        punctual.belief.covariance(every, every), abs=1e-8
    )
    for view in (Estimator.estimate, Estimator.at_face_value):
        assert view(late).mean == pytest.approx(view(punctual).mean, abs=1e-7)
        assert view(late).std == pytest.approx(view(punctual).std, abs=1e-7)


@pytest.mark.parametrize("kind", MODELS)
def test_one_late_reading_moves_no_covariance_again(tmp_path, kind, propagations):
    model, rows = MODELS[kind](tmp_path), fleet(np.random.default_rng(2), 0)
    counts = []
    for delay, trace_bytes in ((0, 10**9), (10, 10**9), (10, 0)):
        run(model, rows, [delay * (row[:2] == ("n0", 9.5)) for row in rows], trace_bytes)
        counts.append(len(propagations) - sum(counts))
    punctual, revised, rerun = counts
    assert revised == punctual
    assert rerun >= punctual + 10


def test_a_revision_brings_back_no_earlier_bounds():
    tracker = Tracker(Estimator(DenseBelief.prior(model_of(SIDE))), LATE, 3, 10**9)
    for step in range(10):
        tracker.advance(step, readings(("a", step + 0.5, 100 * step, 500, 30.0)))
    tracker.republish((0, 25), for_an_alarm=False)
    late = tracker.advance(10, readings(("b", 6.5, 900, 500, 30.0)))
    assert late.estimate().mean.max() <= 25


def test_a_long_late_window_keeps_within_its_memory():
    model, rows, allowed = model_of(SIDE), fleet(np.random.default_rng(3), 0), 8_000_000

    def held(trace_bytes):
        tracker = Tracker(Estimator(DenseBelief.prior(model)), 120, 1, trace_bytes)
        tracemalloc.start()
        for step in range(120):
            tracker.advance(step, readings(*[(n, step + 0.5, *rest) for n, _, *rest in rows[:8]]))
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return size

    assert allowed / 4 < held(allowed) - held(0) < allowed


def test_an_engine_of_a_thousand_pixels_revises(propagations):
    engine = engine_of(32, field={"wind": [70, 30]})
    for step in range(20):
        engine.step(step, readings(("a", step + 0.5, 100 * step, 500, 21.0)))
    propagations.clear()
    engine.step(20, readings(("b", 10.5, 2000, 2000, 25.0)))
    assert len(propagations) == 1


@pytest.mark.parametrize("kind", MODELS)
def test_every_operator_goes_back_by_its_transpose(tmp_path, kind):
    model = MODELS[kind](tmp_path)
    operator, identity = Transitions(model).into(0, None).operator, np.eye(model.grid.sites)
    assert operator.back(identity) == pytest.approx(operator.left(identity).T, abs=1e-12)
