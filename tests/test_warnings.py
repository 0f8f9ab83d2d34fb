import warnings

import numpy as np
import pytest

import torchrrkf as rk


def test_one_category_is_silenced_and_another_still_points_at_the_users_line():
    grid = rk.Grid({"x": np.arange(4.0)})
    with pytest.warns(rk.warnings.SetupWarning):
        rk.Gaussian(np.zeros(2), np.ones((2, 2)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", category=rk.warnings.SetupWarning)
        rk.Gaussian(np.zeros(2), np.ones((2, 2)))
        grid.sensors([[1.0], [9.0]])
    assert [(each.category, each.filename) for each in caught] == [
        (rk.warnings.QualityControlWarning, __file__)
    ]


@pytest.mark.parametrize("name", rk.warnings.__all__)
def test_a_filter_on_user_warnings_catches_every_category(name):
    assert issubclass(getattr(rk.warnings, name), UserWarning)
