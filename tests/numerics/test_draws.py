import numpy as np
import pytest
from scipy.stats import kstest

import ensemble as en
from ensemble.numerics import draws
from ensemble.problem.objective import Objective
from ensemble.problem.scales import Scales


def drawn(*parameters, by=draws.uniform, axis=None):
    objective = Objective(en.Problem(parameters, cost=np.sum))
    if axis is not None:
        objective.scales = Scales([axis])
    return by(objective, np.random.default_rng(0), 4000).T


def test_draws_are_uniform_between_bounds_and_in_the_logarithm_of_a_log_parameter():
    x, k = drawn(en.Parameter("x", -3, 7), en.Parameter("k", 1e-4, 1e2, log=True))
    assert kstest(x, "uniform", (-3, 10)).pvalue > 1e-4
    assert kstest(k, "uniform", (-4, 6)).pvalue > 1e-4


def test_open_draws_are_mostly_near_one_but_reach_any_size_and_either_sign():
    (x,) = drawn(en.Parameter("x"))
    decades = np.log10(np.abs(x))
    assert np.mean(np.abs(decades) < 2) > 0.6
    assert decades.min() < -8
    assert 8 < decades.max() < 40
    assert 0.1 < np.mean(x < 0) < 0.5


def test_draws_do_not_pile_up_on_a_lone_bound():
    above, below = drawn(en.Parameter("a", low=5), en.Parameter("b", high=-5))
    assert np.mean(above > 5) > 0.99
    assert np.mean(below < -5) > 0.99


def test_open_draws_are_often_of_the_size_of_the_start():
    (x,) = drawn(en.Parameter("x", start=1e12))
    assert 0.2 < np.mean((x > 1e11) & (x < 1e13)) < 0.8


def test_open_draws_are_often_positions_widths_and_rates_on_the_datas_axis():
    (x,) = np.abs(drawn(en.Parameter("x"), axis=np.linspace(1e12, 1e12 + 1e6, 50)))
    assert np.mean(np.abs(x / 1e12 - 1) < 1e-5) > 0.1
    assert np.mean((x > 1e4) & (x < 2e6)) > 0.1
    assert np.mean((x < 1e-4) & (x > 5e-7)) > 0.1


def test_draws_by_magnitude_reach_small_values_only_in_a_box_that_comes_near_zero():
    wide, far = drawn(en.Parameter("wide", -1e6, 1e6), en.Parameter("far", 10, 20), by=draws.by_magnitude)
    assert np.mean(np.abs(wide) < 1e3) > 0.05  # A uniform draw would be so small once in a thousand.
    assert kstest(far, "uniform", (10, 10)).pvalue > 1e-4


def test_picks_are_in_proportion_to_the_weights():
    rng = np.random.default_rng(0)
    counts = np.bincount([draws.pick(rng, [2, 0, 5, 3]) for _ in range(3000)])
    assert counts / 3000 == pytest.approx([0.2, 0, 0.5, 0.3], abs=0.04)
