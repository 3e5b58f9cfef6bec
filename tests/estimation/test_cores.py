import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.cores import meanwhile, own_threads, share_out
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import blas_threads, single_thread
from fieldfleet.estimation.operators import Separable
from fieldfleet.estimation.sandwich import sandwich
from fieldfleet.model.grid import Grid
from tests.support import model_of


@pytest.mark.parametrize("wind", [[0, 0], [70, 30], [-250, -120]])
def test_a_step_is_the_same_to_the_last_bit_on_any_number_of_threads(wind):
    seen = Observations.merged(np.arange(20) * 19, 25.0, 0.09)
    start = DenseBelief.prior(model_of(20, wind=wind)).update(seen)
    with single_thread():
        alone = start.predict().update(seen).predict()
    with threadpool_limits(3), own_threads():
        shared = start.predict().update(seen).predict()
    assert np.array_equal(alone.moving_covariance, shared.moving_covariance)


def test_work_stays_on_one_thread_where_blas_has_only_one():
    used = set()
    with single_thread(), own_threads():
        share_out(lambda _: used.add(threading.get_ident()), range(100))
        used.add(meanwhile(threading.get_ident)())
    assert used == {threading.get_ident()}


def test_a_helpers_error_reaches_the_caller():
    with threadpool_limits(2), own_threads(), pytest.raises(ZeroDivisionError):
        meanwhile(lambda: 1 / 0)()


def test_blas_gets_its_threads_back_whoever_leaves_first():
    with threadpool_limits(2):
        step, forecast = single_thread(), single_thread()
        step.__enter__()
        forecast.__enter__()
        step.__exit__(None, None, None)
        during = blas_threads()
        forecast.__exit__(None, None, None)
        assert (during, blas_threads()) == (1, 2)


@pytest.mark.parametrize("shape", [(1, 90), (70, 1), (3, 5), (13, 27), (31, 12)])
@pytest.mark.parametrize("shift", [0, 2, -11, 99])
def test_the_banded_product_is_the_plain_one_on_any_grid(shape, shift):
    rng, size = np.random.default_rng(0), shape[0] * shape[1]
    down, across = (
        rng.random((n, n)) * (np.eye(n, k=shift) + np.eye(n, k=shift + 1)) for n in shape
    )
    matrix, added = (each @ each.T for each in rng.normal(size=(2, size, 9)))
    operator = Separable(Grid.from_bounds([0, 0, shape[1], shape[0]], 1), down, across)
    whole = np.kron(down, across)
    expected = whole @ matrix @ whole.T + added
    assert np.abs(sandwich(operator, matrix, added) - expected).max() < 1e-12
