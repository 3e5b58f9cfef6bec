import gstools
import numpy as np
import pytest
from scipy.optimize import brentq

from fieldfleet.errors import InputError
from fieldfleet.model.covariance import MatrixCovariance
from fieldfleet.model.kernels import Kernel


@pytest.mark.parametrize("family", ["exponential", "squared_exponential", "matern"])
def test_correlation_is_one_over_e_at_the_range(family):
    assert Kernel(3, 400, family).correlation(np.array([0, 400])) == pytest.approx([1, 1 / np.e])


@pytest.mark.parametrize("smoothness", [0.5, 0.8, 1.5, 2.5, 4])
def test_matern_matches_gstools(smoothness):
    theirs = gstools.Matern(dim=2, nu=smoothness)
    unit = brentq(lambda d: theirs.correlation(d) - 1 / np.e, 0.01, 10)
    distance = np.linspace(0, 5, 40)
    ours = Kernel(1, 1, "matern", smoothness).correlation(distance)
    assert ours == pytest.approx(theirs.correlation(distance * unit), abs=1e-9)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "negative eigenvalue"),
        ([[1, np.nan], [np.nan, 1]], r"\[0, 1\]"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, cause):
    with pytest.raises(InputError, match=cause):
        MatrixCovariance.checked(np.array(matrix), "given.npy")
