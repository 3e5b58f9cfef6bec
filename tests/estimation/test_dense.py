import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.border import split_at_border
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.stability import growth
from fieldfleet.estimation.transition import Transitions
from tests.support import config_of, model_of

SIDE, N = 6, 36
EVERY = np.arange(N)
CENTRES = np.array([(c + 0.5, SIDE - r - 0.5) for r in range(SIDE) for c in range(SIDE)]) * 100
DISTANCE = cdist(CENTRES, CENTRES)


def printed_h(nu, shift, dilation):
    """Equation 8 of the 2018 paper, entry by entry."""
    shift, dilation = np.broadcast_to(shift, (N, 2)), np.broadcast_to(dilation, (N, 2, 2))
    gaps = CENTRES[:, None] - CENTRES - shift[:, None]
    return nu * np.exp(-np.einsum("ijk,ikl,ijl->ij", gaps, np.linalg.inv(dilation), gaps))


def paper_model(shift, dilation, nu=0.3, theta=100, side=SIDE):
    return model_of(
        side,
        mean=1.0,
        memory=None,
        std=1.0,
        initial=0.5,
        propagator={"nu": nu, "translation": shift, "dilation": dilation},
        process_noise={"std": 0.3, "range": 100},
        stationary={"std": 0.5, "range": theta, "kernel": "squared_exponential"},
    )


def matrix_of(model, step=0):
    return Transitions(model).into(step, None).operator.left(np.eye(model.grid.sites))


@pytest.mark.parametrize("theta", [100, 5000], ids=["well conditioned", "singular"])
@pytest.mark.parametrize("dilation", [[[1e4, 0], [0, 5e3]], [[1e4, 4e3], [4e3, 5e3]]])
def test_matches_filterpy_on_the_stacked_state(theta, dilation):
    rng, shifts = np.random.default_rng(0), [[40, 40], [-100, 0], [0, 150]]
    belief = DenseBelief.prior(paper_model(shifts, dilation, theta=theta))
    stationary = 0.25 * np.exp(-((DISTANCE / theta) ** 2))
    oracle, both = KalmanFilter(2 * N, 1), np.hstack([np.eye(N), np.eye(N)])
    oracle.x = np.r_[np.full(N, 0.5), np.zeros(N)][:, None]
    oracle.P = block_diag(np.exp(-DISTANCE / 400), stationary)
    oracle.Q = block_diag(0.09 * np.exp(-DISTANCE / 100), stationary)
    for step, count in enumerate([5, 0, 40, 1, 12, 7]):
        oracle.F = block_diag(printed_h(0.3, shifts[step % 3], dilation), np.zeros((N, N)))
        oracle.predict()
        sites, values = rng.integers(N, size=count), rng.normal(1, 1, count)
        noise = rng.uniform(0.01, 0.5, count)
        for site, value, variance in zip(sites, values, noise, strict=True):
            oracle.update(value - 1, R=variance, H=both[[site]])
        belief = belief.predict()
        for part in np.array_split(np.arange(count), 1 + step % 2):
            belief = belief.update(Observations.merged(sites[part], values[part], noise[part]))
        assert np.r_[belief.moving, belief.fresh] == pytest.approx(oracle.x[:, 0], abs=1e-9)
        assert belief.mean() == pytest.approx(1 + both @ oracle.x[:, 0], abs=1e-9)
        assert belief.moving_covariance == pytest.approx(oracle.P[:N, :N], abs=1e-9)
        assert belief.covariance(EVERY, EVERY) == pytest.approx(both @ oracle.P @ both.T, abs=1e-9)
        assert belief.variance() == pytest.approx((both @ oracle.P @ both.T).diagonal(), abs=1e-9)


def test_the_papers_h_may_vary_from_place_to_place():
    rng = np.random.default_rng(1)
    shift, spread = rng.normal(0, 80, (SIDE, SIDE, 2)), rng.uniform(3e3, 2e4, (SIDE, SIDE))
    expected = printed_h(0.3, shift.reshape(N, 2), spread.reshape(N, 1, 1) * np.eye(2))
    assert matrix_of(paper_model(shift, spread)) == pytest.approx(expected, abs=1e-14)


def test_the_papers_h_is_reported_as_unstable():
    assert growth(paper_model([0, 0], 1e4, nu=0.4, side=10)) == pytest.approx(1.21, abs=0.005)


@pytest.mark.parametrize(("wind", "diffusion"), [([3, -7], 0), ([130, 40], 3e3), ([0, 0], 2e4)])
def test_drift_moves_and_spreads_by_exactly_the_wind_and_diffusion(wind, diffusion):
    model = model_of(21, wind=wind, diffusion=diffusion, memory="inf")
    stencil = split_at_border(model.grid, 1.0, *model.dynamics.taps(model.grid, 1.0, 0, None))
    blob = stencil.inside.left(np.eye(441))[:, 220]
    offset = model.grid.site_points - model.grid.site_points[220]
    assert blob.sum() == pytest.approx(1)
    assert blob @ offset == pytest.approx(wind, abs=1e-9)
    if diffusion:
        assert blob @ (offset - wind) ** 2 == pytest.approx([2 * diffusion] * 2, rel=0.03)


SWIRL = np.random.default_rng(2).normal(0, 100, (12, 12, 2))


@pytest.mark.parametrize(
    ("side", "field"),
    [
        (12, {"wind": [150, -30]}),
        (12, {"wind": SWIRL, "diffusion": np.abs(SWIRL[..., 0]) * 20}),
        (12, {"wind": [1e7, 0]}),
        (26, {"wind": [60, 20], "diffusion": 2000}),
        (26, {"wind": [-230, 0], "kernel": "squared_exponential", "range": 900}),
        (26, {"wind": [30, 30], "kernel": "matern", "smoothness": 2.5, "range": 3000}),
    ],
)
def test_drift_is_stable_and_its_noise_is_a_covariance(side, field):
    model = model_of(side, **field)
    assert np.abs(np.linalg.eigvals(matrix_of(model))).max() < 1
    assert np.linalg.eigvalsh(Transitions(model).into(0, None).noise).min() > -1e-9


@pytest.mark.parametrize("kernel", ["exponential", "matern", "squared_exponential"])
def test_what_was_learned_blows_away_and_the_prior_blows_in(kernel):
    belief = DenseBelief.prior(model_of(26, wind=[200, 0], kernel=kernel))
    known = belief.update(Observations.merged(np.arange(676), 25.0, 0.01))
    soon = known.predict(4).variance().reshape(26, 26)
    assert soon[13, 0] > 20
    assert soon[13, 20] < 0.5
    assert known.predict(60).variance() == pytest.approx(25, rel=0.03)


@pytest.mark.parametrize("wind", [[0, 0], [1, 2], [[1, 2], [-3, 0]]])
def test_a_long_forecast_equals_single_steps(wind):
    start = DenseBelief.prior(model_of(6, wind=wind)).update(Observations.merged([7], [30], [0.1]))
    stepped = start
    for _ in range(300):
        stepped = stepped.predict()
    assert start.predict(300).mean() == pytest.approx(stepped.mean(), abs=1e-9)
    assert start.predict(300).variance() == pytest.approx(stepped.variance(), abs=1e-9)


def test_memory_is_the_time_in_which_a_reading_fades_to_one_over_e():
    belief = DenseBelief.prior(model_of()).update(Observations.merged([7], [30], [0]))
    assert belief.predict(600).mean()[7] == pytest.approx(20 + 10 / np.e)


@pytest.mark.parametrize(
    "field",
    [
        {"kernel": "squared_exponential", "memory": "inf"},
        {"wind": [3, 1], "stationary": {"std": 10, "range": 5000, "kernel": "squared_exponential"}},
    ],
)
@pytest.mark.slow
def test_ten_thousand_nearly_noiseless_steps_keep_the_covariance_sound(field):
    rng, belief = np.random.default_rng(3), DenseBelief.prior(model_of(5, std=1e3, **field))
    for _ in range(10_000):
        belief = belief.predict().update(Observations.merged(rng.integers(25, size=3), 70, 1e-10))
        assert belief.variance().min() >= 0
    covariance = belief.moving_covariance
    assert (covariance == covariance.T).all()
    assert np.linalg.eigvalsh(covariance).min() > -1e-7
    assert belief.mean() == pytest.approx(70, abs=15)


def test_noiseless_readings_that_disagree_are_averaged():
    belief = DenseBelief.prior(model_of()).update(Observations.merged([7, 7], [10, 14], [0, 0]))
    assert belief.mean()[7] == pytest.approx(12)
    assert belief.variance()[7] == pytest.approx(0, abs=1e-9)


def test_a_given_matrix_gives_what_its_kernel_gives(tmp_path):
    np.save(tmp_path / "c.npy", 25 * np.exp(-DISTANCE / 400))
    given = config_of(SIDE, tmp_path, field={"covariance": "c.npy", "std": None, "range": None})
    first, second = (
        DenseBelief.prior(model).update(Observations.merged([3], [9], [1])).predict(5)
        for model in (given.build_model(), model_of(SIDE))
    )
    assert first.mean() == pytest.approx(second.mean())
    assert first.variance() == pytest.approx(second.variance())
