import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from fieldfleet.estimation import smoother
from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.smoother import Smoother, Turn
from tests.support import model_of

LASTING = {"name": "places", "std": 2, "range": 150, "memory": "inf"}
CYCLE = {"name": "cycle", "std": 1, "range": 600, "memory": 40, "period": 7}
MOVING = {"name": "swell", "std": 1, "range": 300, "memory": 9, "wind": [0, -40]}
MODELS = {
    "still": {},
    "windy": {"wind": [60, 25], "diffusion": 300},
    "layers": {"layer": [LASTING, CYCLE]},
    "windy layers": {"wind": [60, 25], "layer": [LASTING, MOVING, CYCLE]},
    "stationary": {"stationary": {"std": 1, "range": 200}},
}
STEPS = [0, 1, 2, 3, 7, 8, 9, 10, 11]


def turns_for(model, steps=STEPS, wind=None):
    rng, turns = np.random.default_rng(0), []
    for step in steps:
        sites = rng.choice(model.grid.sites, 0 if step == 2 else 2, replace=False)
        seen = Observations.merged(sites, rng.normal(20, 5, len(sites)), 0.3)
        turns.append(Turn(step, seen, wind if step > 7 else None))
    return turns


def smoothed(model, turns):
    found = list(Smoother(model, turns).backwards(lambda step: True))[::-1]
    return np.array([each.mean() for each in found]), np.array([each.variance() for each in found])


def direct(model, turns):
    """The posterior of all steps at once, from the prior covariance between any two."""
    sites, prior = model.grid.sites, DenseBelief.prior(model)
    every, count = np.arange(sites), len(turns)
    beliefs = []
    for turn in turns:
        prior = prior.predict(turn.step - prior.step, turn.wind)
        # A copy is moved like any other covariance, and not taken for the prior.
        beliefs.append(prior := replace(prior, moving_covariance=prior.moving_covariance.copy()))
    joint = np.zeros((count, sites, count, sites))
    for first, belief in enumerate(beliefs):
        joint[first, :, first] = belief.covariance(every, every)
        carried = belief.with_state(every).T
        for later in range(first + 1, count):
            gap = turns[later].step - turns[later - 1].step
            carried = beliefs[later - 1].carry(carried, gap, turns[later].wind)
            joint[later, :, first] = beliefs[later]._at(carried, every)
            joint[first, :, later] = joint[later, :, first].T
    joint, mean = joint.reshape(count * sites, -1), np.concatenate([e.mean() for e in beliefs])
    read = np.concatenate([index * sites + turn.seen.sites for index, turn in enumerate(turns)])
    values = np.concatenate([turn.seen.values for turn in turns])
    gain = np.linalg.solve(joint[np.ix_(read, read)] + 0.3 * np.eye(len(read)), joint[read]).T
    posterior = (joint - gain @ joint[read]).reshape(count, sites, count, sites)
    return (mean + gain @ (values - mean[read])).reshape(count, sites), posterior


@pytest.mark.parametrize("kind", ["still", "windy"])
def test_it_matches_filterpys_rts_smoother(kind):
    model = model_of(5, memory=6, **MODELS[kind])
    turns, transitions = turns_for(model, range(12)), DenseBelief.prior(model).transitions
    move, theirs = transitions.into(0, None), KalmanFilter(25, 2)
    theirs.x, theirs.P = np.zeros(25), transitions.prior.copy()
    theirs.F, theirs.Q, theirs.R = move.operator.left(np.eye(25)), move.noise, 0.3 * np.eye(2)
    readings = [turn.seen.values - 20 if len(turn.seen.sites) else None for turn in turns]
    designs = [np.eye(25)[turn.seen.sites] for turn in turns]
    filtered = theirs.batch_filter(readings, Hs=designs, update_first=True)[:2]
    means, covariances, *_ = theirs.rts_smoother(*filtered)
    mean, variance = smoothed(model, turns)
    assert np.abs(mean - 20 - means).max() < 1e-8
    assert np.abs(variance - np.einsum("tii->ti", covariances)).max() < 1e-8


@pytest.mark.parametrize("wind", [None, (-30.0, 50.0)])
@pytest.mark.parametrize("kind", MODELS)
def test_maps_and_the_error_of_their_sum_match_a_direct_solve(kind, wind, monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_KEPT", 2)
    monkeypatch.setattr(smoother, "_COLUMNS_BETWEEN_CUTS", 3)
    model = model_of(5, memory=6, **MODELS[kind])
    turns = turns_for(model, wind=wind)
    (mean, variance), (wanted, posterior) = smoothed(model, turns), direct(model, turns)
    assert np.abs(mean - wanted).max() < 1e-8
    assert np.abs(variance - np.einsum("titi->ti", posterior)).max() < 1e-8
    weights = np.random.default_rng(1).uniform(0, 0.2, mean.shape)
    weights[[0, -1]] = 0  # the period is shorter than the record
    given = dict(zip(STEPS[1:-1], weights[1:-1], strict=True))
    total = np.einsum("ti,tisi,si->i", weights, posterior, weights)
    assert np.abs(Smoother(model, turns).variance_of_sum(given.get) - total).max() < 1e-8


@pytest.mark.slow
def test_memory_hardly_grows_with_the_record(monkeypatch):
    monkeypatch.setattr(smoother, "_MOST_KEPT", 8)
    model, peaks = model_of(10, memory=6, wind=[60, 25]), []
    for steps in (60, 480):
        turns = turns_for(model, range(steps))
        tracemalloc.start()
        for _ in Smoother(model, turns).backwards(lambda step: True):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < np.sqrt(480 / 60) * peaks[0]
    assert peaks[1] < 480 * 8 * model.grid.sites**2 / 8  # an eighth of a covariance a step
