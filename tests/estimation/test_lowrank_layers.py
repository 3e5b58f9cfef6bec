"""The low-rank belief as the carrier of several layers, against a Kalman filter written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.lowrank import LowRankBelief, unsuited
from fieldfleet.model.covariance import KernelCovariance
from fieldfleet.model.dynamics import Drift, Schedule
from fieldfleet.model.kernels import Kernel
from fieldfleet.model.layers import Layer
from tests.support import model_of

N = 64
EVERY = np.arange(N)


def layered(*layers, **field):
    """Each layer is a variance, a range, a memory and a wind."""
    model = model_of(8, **({"memory": 10} | field))
    return replace(
        model,
        layers=tuple(
            Layer(
                KernelCovariance(Kernel(variance, reach), model.grid),
                Drift(memory, Schedule.constant(wind)),
            )
            for variance, reach, memory, wind in layers
        ),
    )


@pytest.mark.parametrize("by_gain", [False, True], ids=["update", "informed"])
@pytest.mark.parametrize("variances", [(25, 4), (0, 4), (25, 0), (0, 0)])
def test_still_layers_equal_the_filter_on_their_stacked_state(variances, by_gain):
    model = layered((variances[1], 150, 80, [0, 0]), std=variances[0] ** 0.5)
    distance = cdist(model.grid.site_points, model.grid.site_points)
    prior = block_diag(
        variances[0] * np.exp(-distance / 400), variances[1] * np.exp(-distance / 150)
    )
    fade, both = np.repeat(np.exp([-1 / 10, -1 / 80]), N), np.hstack([np.eye(N), np.eye(N)])
    mean, covariance = np.zeros(2 * N), prior
    belief, rng = LowRankBelief.prior(model, -1, 128), np.random.default_rng(0)
    for _ in range(6):
        mean, covariance = fade * mean, prior + np.outer(fade, fade) * (covariance - prior)
        belief = belief.predict()
        sites, values = np.sort(rng.choice(N, 9, replace=False)), rng.normal(20, 5, 9)
        rows = both[sites] @ covariance
        assert belief.with_state(sites) == pytest.approx(rows, abs=1e-4)
        root = np.linalg.cholesky(rows @ both[sites].T + 0.3 * np.eye(9))
        gain = np.linalg.solve(root, rows).T
        surprise = np.linalg.solve(root, values - 20 - both[sites] @ mean)
        mean, covariance = mean + gain @ surprise, covariance - gain @ gain.T
        if by_gain:
            belief = belief.informed(gain, surprise)
        else:
            belief = belief.update(Observations.merged(sites, values, 0.3))
    assert belief.moving == pytest.approx(mean, abs=1e-3)
    assert belief.mean() == pytest.approx(20 + both @ mean, abs=1e-3)
    assert belief.covariance(EVERY, EVERY) == pytest.approx(both @ covariance @ both.T, abs=1e-3)
    assert belief.variance() == pytest.approx((both @ covariance @ both.T).diagonal(), abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_layer_has_its_own_wind_and_a_live_one_moves_the_main_layer_alone(dtype):
    belief = LowRankBelief.prior(layered((4, 150, 20, [0, 100]), wind=[100, 0]), 0, 32)
    state = np.zeros((2, 8, 8), dtype)
    state[:, 4, 4] = 1
    moved = belief.carry(state.reshape(-1, 1), 2, (-100, 0))
    assert moved.dtype == dtype
    main, other = moved.reshape(2, 8, 8)
    assert (main[4, 2], other[2, 4]) == pytest.approx(np.exp([-2 / 10, -2 / 20]))
    predicted = belief.with_moving(state.ravel().astype(float)).predict(2, (-100, 0))
    assert predicted.moving == pytest.approx(moved[:, 0], abs=1e-6)


def test_a_lasting_layer_outlives_the_main_one():
    belief = LowRankBelief.prior(layered((25, 150, np.inf, [0, 0])), 0, 32)
    later = belief.update(Observations.merged([7], [30], [0.01])).predict(10**6)
    assert (later.mean()[7], later.variance()[7]) == pytest.approx((25, 37.5), abs=0.01)


def test_a_gain_wider_than_the_rank_is_used_whole_and_then_cut():
    model = layered()
    exact = DenseBelief.prior(model).update(Observations.merged(EVERY, 20, 1.0))
    prior = model.prior.block(EVERY, EVERY)
    gain = np.linalg.solve(np.linalg.cholesky(prior + np.eye(N)), prior).T
    belief = LowRankBelief.prior(model, -1, 8).informed(gain, np.zeros(N))
    assert belief.variance() == pytest.approx(exact.variance(), abs=1e-3)
    assert belief.predict().save()["learned_0"].shape == (N, 8)
    assert (belief.predict().variance() >= exact.predict().variance()).all()


def test_no_gain_explains_more_of_a_layer_or_of_the_sum_than_was_unknown():
    belief = LowRankBelief.prior(layered((4, 150, 20, [0, 0])), 0, 8)
    main, other = belief.informed(np.full((2 * N, 1), 50.0), np.ones(1)).moving.reshape(2, N)
    assert main / other == pytest.approx(5 / 2)
    assert main + other == pytest.approx(np.sqrt(29))


def test_a_checkpoint_holds_what_was_learned_over_the_priors_standard_deviation():
    saved = {"moving": np.ones(N), "learned_0": np.full((N, 1), 0.6, np.float32)}
    belief = LowRankBelief.prior(layered(), 0, 8).restore(3, saved)
    assert (belief.mean()[0], belief.variance()[0]) == pytest.approx((21, 16))


def test_only_the_layers_that_move_can_rule_it_out():
    model = layered((4, 150, 20, [0, 0]), smoothness=9)
    calm, swirl = np.zeros((1, N, 2)), np.arange(2.0 * N).reshape(1, N, 2)
    for wind, refused in ((calm, False), (swirl, True)):
        layer = replace(model.layers[0], drift=Drift(20, Schedule(wind)))
        assert bool(unsuited(replace(model, layers=(layer,)))) == refused
