import numpy as np
import pytest
from scipy.interpolate import BSpline

from nlpepi.formulation.grid.bases import Pointwise, Spline


@pytest.mark.parametrize("columns", [(), (3,)])
def test_a_spline_is_scipys_within_its_knots_and_beyond(columns):
    spline, t = Spline(end=22.0, intervals=5), np.array([-1.5, 0, 4.4, 7.3, 22, 24])
    coefficients = np.random.default_rng(0).normal(size=(spline.size, *columns))
    expected = BSpline(4.4 * np.arange(-3, 9), coefficients, 3)(t)
    curve = spline.curve(coefficients)
    assert spline.matrix(t) @ coefficients == pytest.approx(expected)
    assert curve(t) == pytest.approx(expected)
    assert np.array([curve(each) for each in t.tolist()]) == pytest.approx(expected)


def test_a_pointwise_curve_is_joined_by_straight_lines():
    matrix = Pointwise((0.0, 1.0, 3.0)).matrix(np.array([0, 0.25, 1, 2, 3]))
    assert matrix @ [4.0, 8, 2] == pytest.approx([4, 5, 8, 5, 2])
