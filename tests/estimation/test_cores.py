import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from fieldfleet.estimation.belief import Observations
from fieldfleet.estimation.cores import meanwhile, own_threads, share_out
from fieldfleet.estimation.dense import DenseBelief
from fieldfleet.estimation.linalg import blas_threads, single_thread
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
