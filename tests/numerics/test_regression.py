import numpy as np
import pytest

from ensemble.numerics.noise import contrasts
from ensemble.numerics.regression import regression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 3))


def test_with_no_curve_it_is_ordinary_least_squares():
    weights, variance = regression(X, noise=0.1, curve=0.0, third=1.0)
    design = np.column_stack([np.ones(len(X)), X])
    assert weights == pytest.approx(np.linalg.pinv(design), abs=1e-7)
    assert variance == pytest.approx(0.01 * np.linalg.inv(design.T @ design), abs=1e-8)


def test_with_little_noise_it_finds_the_slope_of_a_quadratic():
    x = 0.01 * X
    values = 2 + x @ [1, -3, 0.5] + 100 * (x[:, 0] * x[:, 1] - x[:, 2] ** 2)
    weights, _ = regression(x, noise=1e-9, curve=100.0, third=0.0)
    assert weights @ values == pytest.approx([2, 1, -3, 0.5], abs=1e-3)


def test_a_slope_along_which_no_point_lies_is_unknown():
    _, variance = regression(X * [1, 1, 0], noise=0.1, curve=0.0, third=1.0)
    assert variance[3, 3] > 1e6 * variance[2, 2]


def test_the_one_contrast_of_four_points_is_the_third_difference():
    assert np.abs(contrasts(4, 2)) == pytest.approx(np.array([[1, 3, 3, 1]]) / np.sqrt(20))
