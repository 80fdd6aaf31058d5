import numpy as np
import pytest
from scipy.optimize import least_squares, linprog, minimize
from support import box

import ensemble as en
from ensemble.results.result import fit_of

X = np.random.default_rng(9).uniform(0, 10, 41)


def spoilt(seed):
    rng = np.random.default_rng(seed)
    return 2 * X + 1 + 0.5 * rng.standard_normal(X.size) + 20 * (rng.random(X.size) < 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "marquardt", "multistart"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.thorough
def test_an_l1_line_matches_a_linear_programme(seed, method):
    y, eye = spoilt(seed), np.eye(X.size)
    equalities = np.column_stack([X, X**0, eye, -eye])
    exact = linprog(
        [0, 0] + [1] * 2 * X.size, A_eq=equalities, b_eq=y, bounds=[(None, None)] * 2 + [(0, None)] * 2 * X.size
    )
    result = en.fit("a*x + b", X, y, loss="l1", method=method, seed=1)
    assert result.cost == pytest.approx(exact.fun, rel=1e-8)
    assert result.x == pytest.approx(exact.x[:2], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "descent"])
@pytest.mark.parametrize("loss", ["huber", "cauchy", 1.5, 4])
def test_other_losses_match_scipy(loss, method):
    def residuals(p):
        return p[0] * X ** p[1] + 1 - spoilt(0)

    if isinstance(loss, str):
        peer = least_squares(residuals, [2, 1], loss=loss, f_scale=0.7, xtol=1e-14, ftol=1e-14, gtol=1e-14)
        cost = 2 * peer.cost
    else:
        peer = minimize(lambda p: np.sum(np.abs(residuals(p)) ** loss), [2, 1], method="Nelder-Mead", tol=1e-10)
        cost = peer.fun
    result = en.solve(
        en.Problem(box(2, 0.1, 20, start=1.5), residuals=residuals, loss=loss, loss_scale=0.7), method, seed=1
    )
    assert result.cost == pytest.approx(cost, rel=1e-8) and result.x == pytest.approx(peer.x, rel=1e-4)


@pytest.mark.parametrize("loss", ["l1", "huber", "cauchy"])
@pytest.mark.slow
def test_robust_errors_match_the_scatter_of_repeated_fits(loss):
    fits = [
        en.fit("a*x + b", X, spoilt(seed), loss=loss, method="marquardt", start={"a": 2, "b": 1}) for seed in range(60)
    ]
    assert np.median([fit.errors["a"] for fit in fits]) == pytest.approx(np.std([fit.x[0] for fit in fits]), rel=0.3)


@pytest.mark.slow
def test_a_correlated_prior_in_decades_gives_the_closed_form():
    design, y, mean = np.array([[1.0, 2], [3, 1], [0, 1]]), np.array([1.0, 2, 0.5]), np.array([0.3, 1])
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    problem = en.Problem(
        [en.Parameter("a"), en.Parameter("k", log=True)],
        predict=lambda p: design @ [p[0], np.log10(p[1])],
        observations=en.Observations(y, 0.5),
        priors=en.Prior({"k": 10, "a": 0.3}, covariance[::-1, ::-1], weight=2),
    )
    precision = 2 * np.linalg.inv(covariance)
    posterior = np.linalg.inv(4 * design.T @ design + precision)
    expected, result = posterior @ (4 * design.T @ y + precision @ mean), en.solve(problem, seed=1)
    assert result.x == pytest.approx([expected[0], 10 ** expected[1]], rel=1e-7)
    slope = np.array([1, result.x[1] * np.log(10)])
    assert result.covariance == pytest.approx(posterior * np.outer(slope, slope), rel=1e-6)


@pytest.mark.parametrize("kind", ["residuals", "cost"])
def test_the_preference_term_has_its_closed_form(kind):
    model = {"residuals": lambda p: p - 2, "cost": lambda p: (p[0] - 2) ** 2}[kind]
    result = en.solve(en.Problem(box(1, 0, 10), preference=en.Preference({"p0": 7}, 30), **{kind: model}), seed=1)
    assert (result.x[0], result.misfit, result.cost) == pytest.approx((3.5, 2.25, 2.25 + 3 * 3.5), rel=1e-5)


def test_the_estimated_constant_is_the_slope_of_a_plane():
    result = en.solve(
        en.Problem(box(1, 0, 10), cost=lambda p: 3 * p[0], preference=[4]), en.RandomSearch(samples=9), seed=1
    )
    assert fit_of(result).contents.groups["preference"]["constant"] == pytest.approx(30)
    assert result.cost == pytest.approx(3 * result.x[0] + 3 * abs(result.x[0] - 4)) and "Without the preference" in str(
        result
    )
