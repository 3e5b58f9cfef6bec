import gstools
import numpy as np
import pytest
from pykrige import OrdinaryKriging

from fieldfleet import InputError, Kernel, krige


@pytest.mark.parametrize(("answer", "mean"), [("test1", "constant"), ("test2", "linear")])
def test_matches_kt3d(data, answer, mean):
    readings = np.loadtxt(data / "reference/kt3d/test_data.txt")
    expected = np.loadtxt(data / f"reference/kt3d/{answer}_answer.asc", skiprows=7, max_rows=100)
    x, y = np.meshgrid(1067275 + 50 * np.arange(100), 241459 + 25 * np.arange(100)[::-1])
    targets = np.column_stack([x.ravel(), y.ravel()])
    result = krige(readings[:, :2], readings[:, 2], targets, Kernel(500, 1000), mean=mean)
    assert result.mean == pytest.approx(expected.ravel(), abs=1e-5)


def test_matches_the_seven_point_example(data):
    readings = np.loadtxt(data / "reference/seven_points.csv", delimiter=",", skiprows=1)
    result = krige(readings[:, :2], readings[:, 2], [(65, 137)], Kernel(10, 3.33), mean="linear")
    assert (result.mean[0], result.variance[0]) == pytest.approx((567.54, 9.044), rel=1e-3)


def test_matches_pykrige_and_gstools():
    rng = np.random.default_rng(0)
    known, values, wanted = rng.random((30, 2)), rng.normal(size=30), rng.random((50, 2))
    variogram = {"sill": 2, "range": 0.9, "nugget": 0}
    ordinary = OrdinaryKriging(*known.T, values, "exponential", variogram).execute(
        "points", *wanted.T
    )
    assert np.array(krige(known, values, wanted, Kernel(2, 0.3))) == pytest.approx(
        np.array(ordinary)
    )
    model = gstools.Exponential(dim=2, var=2, len_scale=0.3)
    simple = gstools.krige.Simple(model, known.T, values, mean=0.4)(wanted.T)
    ours = krige(known, values, wanted, Kernel(2, 0.3), mean=0.4)
    assert np.array(ours) == pytest.approx(np.array(simple))


def test_a_drift_needs_positions_off_one_line():
    with pytest.raises(InputError, match="linear drift"):
        krige([(0, 0), (1, 1), (2, 2)], [1, 2, 3], [(0, 1)], Kernel(1, 1), mean="linear")
