import numpy as np
import pytest
from iminuit import Minuit
from scipy import stats

import ensemble as en

EVENTS = np.concatenate([np.random.default_rng(0).normal(5, 0.4, 150), np.random.default_rng(1).uniform(0, 10, 300)])
BOX = [en.Parameter("share", 0, 1), en.Parameter("mu", 0, 10), en.Parameter("width", 0.05, 3)]


def unbinned(p):
    peak = np.exp(-(((EVENTS - p[1]) / p[2]) ** 2) / 2) / (p[2] * np.sqrt(2 * np.pi))
    return -np.log(p[0] * peak + (1 - p[0]) / 10).sum()


def test_errors_and_profiles_are_those_of_minuit():
    result = en.profile(en.solve(en.Problem(BOX, cost=unbinned, errordef=0.5), seed=1), level=stats.chi2.cdf(1, 1))
    peer = Minuit(unbinned, result.x)
    peer.errordef = 0.5
    peer.tol = 1e-4
    peer.migrad().hesse().minos()
    assert list(result.errors.values()) == pytest.approx(list(peer.errors), rel=2e-3)
    assert result.correlation == pytest.approx(np.array(peer.covariance.correlation()), abs=2e-3)
    for value, profile, ends in zip(result.x, result.profiles.values(), peer.merrors.values(), strict=True):
        assert (profile.low - value, profile.high - value) == pytest.approx((ends.lower, ends.upper), rel=0.01)
    assert "errordef 0.5" in result.summary()
    forecast = en.forecast(result, {"twice": "2*mu"})["twice"]
    assert forecast.error == pytest.approx(2 * result.errors["mu"], rel=0.1)


@pytest.mark.parametrize("errordef", [0.5, 1e4])
def test_a_scaled_chi_square_has_the_errors_of_least_squares_with_priors_too(errordef):
    x = np.linspace(20, 21, 15)
    y = 3 + 0.5 * x + 0.1 * np.random.default_rng(0).standard_normal(x.size)
    box = [en.Parameter("a", -50, 50, prior=(2, 3)), en.Parameter("b", 1e-2, 10, log=True)]
    squares = en.solve(en.Problem(box, residuals=lambda p: (p[0] + p[1] * x - y) / 0.1, absolute_sigma=True), seed=1)
    plain = en.solve(
        en.Problem(box, cost=lambda p: errordef * np.sum((p[0] + p[1] * x - y) ** 2) / 0.01, errordef=errordef), seed=1
    )
    assert plain.x == pytest.approx(squares.x, rel=1e-4) and plain.covariance == pytest.approx(
        squares.covariance, rel=0.01
    )


def test_what_the_cost_does_not_determine_has_no_error():
    box = [en.Parameter(name, 0.5, 5) for name in ("a", "b", "c", "idle", "kink")]
    problem = en.Problem(
        box, cost=lambda p: (p[0] * p[1] - 4) ** 2 + ((p[2] - 2) / 0.1) ** 2 + abs(p[4] - 2), errordef=1
    )
    errors = en.solve(problem, seed=1).errors
    assert errors.pop("c") == pytest.approx(0.1, rel=1e-3) and np.isnan(list(errors.values())).all()


def test_on_a_constraint_that_bends_the_errors_keep_to_it():
    box = [en.Parameter("u", -3, 3), en.Parameter("v", -3, 3)]
    problem = en.Problem(
        box, cost=lambda p: ((p[0] - 2) ** 2 + p[1] ** 2) / 0.01, constraints=["u**2 + v**2 == 1"], errordef=1
    )
    errors = en.solve(problem, seed=1).errors
    assert errors["v"] == pytest.approx(0.1 / np.sqrt(2), rel=0.01) and errors["u"] < 1e-3


def test_it_is_refused_for_residuals_and_must_be_positive():
    with pytest.raises(en.InputError, match="errordef is for a plain cost"):
        en.Problem(BOX, residuals=lambda p: p, errordef=1)
    with pytest.raises(en.InputError, match="errordef"):
        en.Problem(BOX, cost=unbinned, errordef=0)
