"""A constrained fit is the same in any units. Each answer is SciPy's, in plain units."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import ensemble as en

T = np.linspace(0, 10, 40)
Y = 8 * np.exp(-0.5 * T) - 0.3 + 0.05 * np.random.default_rng(0).standard_normal(T.size)
# Each is a formula, in which Y and X are the units, and the same as g ≥ 0 in plain units.
LIMITS = {
    "on a sum": ("a + c <= 7*Y", lambda a, k, c: 7 - a - c),
    "between parameters": ("c >= a/20", lambda a, k, c: c - a / 20),
    "at zero": ("c >= 0", lambda a, k, c: c),
    "on a rate": ("k >= 0.7/X", lambda a, k, c: k - 0.7),
    "idle": ("a + c <= 9*Y", lambda a, k, c: 9 - a - c),
}


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def best(g, kind="ineq"):
    limit = {"type": kind, "fun": lambda p: g(*p)}
    return minimize(lambda p: np.sum((decay(T, *p) - Y) ** 2), [8, 0.5, 0], constraints=limit, tol=1e-14)


def fitted(x_unit, y_unit, constraints, **settings):
    start = {"a": 5 * y_unit, "k": 1 / x_unit, "c": y_unit}
    return en.fit(decay, x_unit * T, y_unit * Y, start=start, constraints=constraints, method="marquardt", **settings)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1e-9), (1, 1e9), (1e9, 1), (1e-9, 1e-9), (1e4, 1)])
@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_holds_in_any_units(limit, x_unit, y_unit):
    text, g = LIMITS[limit]
    result = fitted(x_unit, y_unit, text.replace("X", repr(x_unit)).replace("Y", repr(y_unit)))
    assert result.x / [y_unit, 1 / x_unit, y_unit] == pytest.approx(best(g).x, abs=1e-4)
    assert result.constraints[0].active == (limit != "idle")


@pytest.mark.parametrize("penalty", ["augmented", "exterior", "interior", "extended"])
def test_each_penalty_in_small_units(penalty):
    result = fitted(1, 1e-9, LinearConstraint([-1, 0, 20], 0), penalty=penalty)
    assert result.cost / 1e-18 == pytest.approx(best(LIMITS["between parameters"][1]).fun, rel=1e-4)


@pytest.mark.parametrize("y_unit", [1e-9, 1e9])
def test_an_equality_that_cannot_be_a_tie(y_unit):
    result = fitted(1, y_unit, f"a^2 + c^2 == {49 * y_unit**2}")
    assert result.cost / y_unit**2 == pytest.approx(best(lambda a, k, c: a**2 + c**2 - 49, "eq").fun, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_small_costs_do_not_all_pass_for_an_exact_fit(seed):
    """The false minimum is a dip beside the peak."""
    y = 80 * np.exp(-((T - 6) ** 2) / 2) + 10 + Y / 8

    def peak(x, a, m, s, c):
        return a * np.exp(-((x - m) ** 2) / 2 / s**2) + c

    limit = {"type": "ineq", "fun": lambda p: 80 - p[0] - p[3]}
    lowest = minimize(lambda p: np.sum((peak(T, *p) - y) ** 2), [70, 6, 1, 10], constraints=limit, tol=1e-10).fun
    result = en.fit(peak, T, 1e-9 * y, bounds={"m": (0, 10), "s": (0.2, 5)}, constraints="a + c <= 8e-8", seed=seed)
    assert result.cost / 1e-18 == pytest.approx(lowest, rel=1e-4)
