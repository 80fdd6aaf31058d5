"""What is said of fits with limits or trials: verdicts, the error of σ, warnings, plots and refusals."""

import numpy as np
import pytest
from scipy import optimize, stats

import ensemble as en

DECAY = "a*exp(-x/t)"


def mostly_limits(size=200, sigma=0.2, limit=0.8):
    x = np.linspace(0, 30, size)
    y = 5 * np.exp(-x / 2) + sigma * np.random.default_rng(0).standard_normal(size)
    return x, np.maximum(y, limit), np.where(y < limit, -1, 0)


@pytest.mark.parametrize("sigma", [0.2, None])
def test_a_good_fit_is_confident_though_most_rows_are_limits(sigma):
    x, y, sides = mostly_limits()
    result = en.fit(DECAY, x, y, censored=sides, sigma=sigma, seed=1)
    assert result.reason == "confident" and not result.warnings
    assert f"{np.count_nonzero(sides)} below a limit" in str(result)
    measured = sides == 0
    a, t = result.parameters["a"], result.parameters["t"]
    rmse = np.sqrt(np.mean((a * np.exp(-x / t) - y)[measured] ** 2))
    assert f"RMSE {rmse:.4g}" in " ".join(str(result).split())


@pytest.mark.parametrize("sigma", [1.0, None])
def test_a_fit_of_noise_with_limits_is_no_better_than_a_constant(sigma):
    x = np.linspace(0, 1, 200)
    y = np.random.default_rng(1).standard_normal(x.size)
    result = en.fit("a + b*x", x, np.maximum(y, 0.5), censored=np.where(y < 0.5, -1, 0), sigma=sigma, seed=1)
    assert "no better than constant" in [finding.code for finding in result.findings]


def test_the_error_of_sigma_allows_for_those_of_the_parameters():
    y = np.random.default_rng(2).standard_normal(400)
    is_limit = y < 1

    def minus_log_likelihood(mean, sigma):
        return -stats.norm.logpdf(y[~is_limit], mean, sigma).sum() - is_limit.sum() * stats.norm.logcdf(1, mean, sigma)

    def gradient(p):
        return optimize.approx_fprime(p, lambda q: minus_log_likelihood(*q), 1e-5)

    result = en.fit(lambda x, c: c + 0 * x, np.arange(y.size), np.maximum(y, 1), censored=-1 * is_limit, seed=1)
    hessian = optimize.approx_fprime([result.parameters["c"], result.parameters["sigma"]], gradient, 1e-5)
    assert result.errors["sigma"] == pytest.approx(np.linalg.inv(hessian)[1, 1] ** 0.5, rel=0.02)


def test_too_much_scatter_is_warned_of():
    x, y, sides = mostly_limits()
    assert "scatter" in " ".join(en.fit(DECAY, x, y, censored=sides, sigma=0.02, seed=1).warnings)
    rng = np.random.default_rng(0)
    for spread in 0, 1:
        successes = rng.binomial(200, 1 / (1 + np.exp(-(x - 15) / 10 + spread * rng.standard_normal(x.size))))
        result = en.fit("1/(1 + exp(-(x - m)/w))", x, successes, loss="binomial", trials=200, seed=1)
        assert ("scatter" in " ".join(result.warnings)) == bool(spread)


def test_limits_are_drawn_as_triangles():
    x, y, sides = mostly_limits()
    top, _ = en.plot.fit(en.fit(DECAY, x, y, censored=sides, seed=1))
    (limits,) = (line for line in top.lines if line.get_marker() == "v")
    assert limits.get_xdata().tolist() == x[sides < 0].tolist()


def test_flags_that_name_no_side_and_limits_that_allow_no_fit_are_refused():
    x, y, sides = mostly_limits()
    with pytest.raises(en.InputError, match="not True and False"):
        en.fit(DECAY, x, y, censored=sides < 0)
    with pytest.raises(en.InputError, match="not True and False"):
        en.Observations(y, censored=sides < 0)
    with pytest.raises(en.InputError, match="limit on the same side"):
        en.fit(DECAY, x, y, censored=-1, sigma=1)


@pytest.mark.parametrize("given", [{"loss": "poisson"}, {"loss": "binomial", "trials": 9}])
def test_a_refusal_counts_the_rows_that_were_left_out(given):
    with pytest.warns(UserWarning, match="Left out"), pytest.raises(en.InputError, match="-2 at index 4"):
        en.fit(DECAY, np.arange(6), [5, np.nan, 3, 2, -2, 1], **given)
