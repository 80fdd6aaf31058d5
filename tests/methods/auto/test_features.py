"""Narrow features on a wide background, with no bounds. Each best cost is SciPy's, from the true values."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from searching import finish, step_context

import ensemble as en
from ensemble.methods.auto.finders.features import Features
from ensemble.results.result import fit_of


def resonator(f, f0, q, q_out, skew, gain, turn, delay):
    dip = q / q_out * np.exp(1j * skew) / (1 + 2j * q * (f / f0 - 1))
    return gain * np.exp(1j * (turn - 2 * np.pi * f * delay)) * (1 - dip)


@pytest.mark.parametrize("width", ["s", "1/s", "sqrt(abs(s))", "c/s"])
def test_a_dead_dip_is_put_where_the_residuals_are_large_however_its_width_is_written(width):
    x = np.linspace(4000, 7000, 300)
    y = 1 - 0.3 / (1 + ((x - 5890) / 60) ** 2)
    begun = en.fit(f"1 - 0.3/(1 + ((x - c)/({width}))^2)", x, y, stop=en.Stop(10))
    context = step_context(fit_of(begun).problem)
    dead = Features(np.ones((1, 2)), np.full(1, np.inf), np.arange(2), 200)
    c, s = finish(dead, context).candidates[0]
    assert abs(c - 5890) < 60 and 20 < eval(width, {"c": c, "s": s, "sqrt": np.sqrt}) < 180


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_narrow_resonance_is_found_behind_a_cable_delay(seed):
    """At the first point, its phase turns so quickly that the model once passed for a noisy one."""
    f = 6.3e9 + np.linspace(-6e5, 6e5, 301)
    truth = np.array([6.30004e9, 1.2e5, 5e5, 0.1, 1.5, 0.6, 4e-8])
    z = resonator(f, *truth) + np.random.default_rng(2).normal(0, 0.004, 2 * f.size).view(complex)
    unit = np.array([1e4, 1e4, 1e4, 1, 1, 1, 1e-10])
    best = least_squares(lambda u: (resonator(f, *(truth + u * unit)) - z).view(float), np.zeros(7), method="lm")
    result = en.fit(resonator, f, z, seed=seed)
    assert result.cost == pytest.approx(2 * best.cost, rel=1e-4)
    assert result.parameters["f0"] == pytest.approx(truth[0], abs=2000)
