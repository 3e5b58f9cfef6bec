import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.events import WindChange
from fieldfleet.engine.tracker import Tracker
from fieldfleet.estimation.dense import DenseBelief
from tests.support import NOTHING, engine_of, model_of, readings

MODEL = model_of(4, memory="8s", wind=[30, 10], stationary={"std": 1, "range": 100})
LATE = 4
place = st.floats(0, 400)
taken = st.tuples(st.sampled_from("ab"), st.floats(0, 12), place, place, st.floats(-50, 50))


@given(
    st.lists(st.tuples(taken, st.integers(-2, LATE)), max_size=25),
    st.sampled_from([0, 2, 99]),
    st.randoms(),
)
def test_the_order_of_arrival_does_not_change_the_estimate(sent, anchors, random):
    def run(arrival):
        tracker = Tracker(Estimator(DenseBelief.prior(MODEL)), LATE, anchors)
        for step in range(18):
            rows = [row for row, delay in sent if max(arrival(row, delay), 0) == step]
            random.shuffle(rows)
            tracker.advance(step, readings(*rows), [WindChange(5.5, (-40, 0))] * (step == 5))
            tracker.next()
        return tracker.current.estimate()

    punctual, late = run(lambda row, _: int(row[1])), run(lambda row, delay: int(row[1]) + delay)
    assert late.mean == pytest.approx(punctual.mean, abs=1e-9)
    assert late.std == pytest.approx(punctual.std, abs=1e-9)


def test_a_step_that_is_skipped_is_still_accounted_for():
    rows = [("a", n + 0.5, 100 * n, 500, 30.0) for n in range(6)]
    every, overrun = engine_of(field={"wind": [40, 0]}), engine_of(field={"wind": [40, 0]})
    for step, row in enumerate(rows):
        expected = every.step(step, readings(row)).estimate
    assert overrun.step(5, readings(*rows)).estimate.mean == pytest.approx(expected.mean, abs=1e-9)


def test_an_unstable_propagator_left_alone_does_not_overflow():
    papers = {"propagator": {"nu": 0.4, "dilation": 1e4}, "process_noise": {"std": 1, "range": 9}}
    engine = engine_of(field={"memory": None, **papers})
    engine.step(0, NOTHING)
    assert np.isfinite(engine.step(10**6, readings(("a", 1e6, 5, 5, 1.0))).estimate.std).all()
