import numpy as np
import pytest

import fieldfleet
from tests.support import FIELD


def test_a_notebook_can_model_filter_place_and_check():
    model = fieldfleet.make_model([0, 0, 500, 400], 100, **FIELD)
    kkf = fieldfleet.Filter(model)
    kkf.step([50], [350], [30])
    assert kkf.mean[0, :2] == pytest.approx([30, 20 + 10 * np.exp(-0.25)], abs=0.01)
    plan = fieldfleet.place(kkf.covariance(ahead=1), 0.01, sensors=3)
    kkf.step(*model.grid.centres(plan.chosen), [20, 20, 20])
    assert (kkf.std**2).sum() == pytest.approx(plan.error)
    assert fieldfleet.check_coverage(model, [10], [390], delta=250).holes.tolist() == [1, 2, 3]


def test_a_reading_outside_the_area_is_an_error():
    kkf = fieldfleet.Filter(fieldfleet.make_model([0, 0, 500, 400], 100, **FIELD))
    with pytest.raises(fieldfleet.InputError, match="reading 1 lies outside"):
        kkf.step([1, 900], [1, 1], [0, 0])
