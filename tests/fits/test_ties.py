"""Tied and derived parameters, against lmfit's `expr`."""

import lmfit
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import ensemble as en

X = np.linspace(0, 10, 100)
FORMULA = "a1*exp(-(x - m1)^2/(2*s^2)) + a2*exp(-(x - m2)^2/(2*s^2))"


def doublet(x, a1, m1, s, a2, m2):
    return a1 * np.exp(-((x - m1) ** 2) / (2 * s**2)) + a2 * np.exp(-((x - m2) ** 2) / (2 * s**2))


Y = doublet(X, 4, 3, 0.5, 2, 4.5) + 0.05 * np.random.default_rng(0).standard_normal(X.size)


@pytest.fixture(scope="module")
def peer():
    start = lmfit.create_params(a1=4, m1=3, s=0.5, m2=4.5, a2={"expr": "a1/2"}, area={"expr": "2.5066*s*(a1 + a2)"})
    return lmfit.minimize(lambda p: doublet(X, *(p[name] for name in ("a1", "m1", "s", "a2", "m2"))) - Y, start).params


@pytest.mark.parametrize("model", [doublet, FORMULA])
@pytest.mark.parametrize("how", [{"tie": {"a2": "a1/2"}}, {"constraints": ["a2 == a1/2"]}])
def test_values_and_errors_match_lmfit(model, how, peer):
    result = en.fit(model, X, Y, derived={"area": "2.5066*s*(a1 + a2)"}, seed=1, **how)
    for name, value in result.parameters.items():
        assert (value, result.errors[name]) == pytest.approx((peer[name].value, peer[name].stderr), rel=1e-4)
    assert result.derived["area"] == pytest.approx((peer["area"].value, peer["area"].stderr), rel=1e-4)
    assert result.parameters["a2"] == result.parameters["a1"] / 2
    assert [(c.name, c.active) for c in result.constraints] == [(text, True) for text in how.get("constraints", [])]


def test_an_eliminated_parameter_keeps_its_bounds_and_its_profile():
    seen = []

    def line(x, a, b):
        seen.append(b)
        return a * x + b

    result = en.fit(line, X, 4 * X + 2 + Y / 9, bounds={"a": (0, 9), "b": (0, 1.5)}, constraints=["b == a/2"], seed=1)
    assert result.x == pytest.approx([3, 1.5]) and max(seen) <= 1.5
    free = en.profile(en.fit("a*x + b", X, 4 * X + 2 + Y / 9, constraints=["b == a/2"], seed=1)).profiles
    assert free["b"].high == pytest.approx(free["a"].high / 2, rel=1e-5)


def test_a_tie_may_bring_a_parameter_of_its_own_and_is_sampled():
    bounds = {"gap": (0, 5), "s": (0, 3)}
    result = en.fit(FORMULA, X, Y, tie={"m2": "m1 + gap"}, bounds=bounds, derived={"fwhm": "2.355*s"}, seed=1)
    assert result.parameters["gap"] == pytest.approx(1.5, abs=0.03)
    draws = en.sample(result, draws=50, chains=2).posterior.draws
    assert np.array_equal(draws["m2"], draws["m1"] + draws["gap"]) and np.array_equal(draws["fwhm"], 2.355 * draws["s"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"tie": {"a": "b", "b": "a"}}, "circle"),
        ({"tie": {"a": "bb/2"}}, "Did you mean 'b'"),
        ({"tie": {"aa": "b"}}, "Did you mean 'a'"),
        ({"derived": {"a": "b"}}, "cannot be derived too"),
        ({"derived": {"d": "x*a"}}, "'x', which is not a parameter"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(en.InputError, match=message):
        en.fit("a*x + b + c*x^2", X, Y, **given)


def test_a_derived_quantity_with_no_error_leaves_the_others_theirs():
    y = 2 * X - 0.2 + 0.1 * np.sin(99 * X)
    result = en.fit("a*x + b", X, y, bounds={"b": (0, 1)}, derived={"root": "sqrt(b)", "twice": "2*a"}, seed=1)
    assert np.isnan(result.derived["root"].error)
    assert result.derived["twice"].error == pytest.approx(2 * result.errors["a"])


@pytest.mark.parametrize(
    "rules", [["a + b + c == 1"], ["a + b + c == 1", "2*a + 2*b == 2 - 2*c"], [LinearConstraint([1, 1, 1], 1, 1)]]
)
def test_an_equality_frees_a_degree_of_freedom_however_it_is_written(rules):
    x, y = np.arange(1.0, 7), [1.1, 1.7, 3.4, 4.4, 6.6, 8.1]
    result = en.fit("a + b*x + c*x^2", x, y, constraints=rules, seed=1)
    reduced = en.fit("1 - b - c + b*x + c*x^2", x, y, seed=1)
    ours, theirs = ((one.errors["b"], one.reduced_chi_square, one.aic, one.bic) for one in (result, reduced))
    assert ours == pytest.approx(theirs, rel=1e-5)
