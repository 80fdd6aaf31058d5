"""An unknown σ, against the likelihood as SciPy maximises it."""

import numpy as np
import pytest
from scipy import optimize, stats

import ensemble as en

X = np.linspace(0.1, 6, 60)


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def noisy(sigma, seed=0, x=X):
    return decay(x, 5, 0.8, 1) + sigma * np.random.default_rng(seed).standard_normal(x.size)


def maximised(cost, start):
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxfev": 20_000}
    return optimize.minimize(cost, start, method="Nelder-Mead", options=options)


def two_groups(first, second, x=X, **given):
    parameters = [en.Parameter("a"), en.Parameter("k", 0, 10, **given), en.Parameter("c")]
    return en.Problem(parameters, predict=lambda p: np.tile(decay(x, *p), 2), observations=[first, second])


def test_one_sigma_gives_the_least_squares_fit_and_the_whole_likelihood():
    y = noisy(0.01)
    plain = en.fit(decay, X, y, seed=1)
    result = en.fit(decay, X, y, sigma="estimate", seed=1)
    sigma = np.sqrt(plain.cost / X.size)
    assert result.x == pytest.approx(plain.x, rel=1e-7)
    assert result.covariance == pytest.approx(plain.covariance, rel=1e-5)
    assert result.parameters["sigma"] == pytest.approx(sigma)
    assert result.cost == pytest.approx(-2 * stats.norm.logpdf(y, decay(X, *result.x), sigma).sum())
    assert result.aic == pytest.approx(result.cost + 2 * 4)
    assert (result.reason, result.warnings, result.minima[0].cost) == ("confident", [], result.cost)
    ours, theirs = (en.profile(run, parameters="k").profiles["k"] for run in (result, plain))
    assert (ours.low, ours.high) == pytest.approx((theirs.low, theirs.high), rel=1e-5)


@pytest.mark.parametrize("known", [None, 0.3])
def test_each_group_gets_its_own_sigma(known):
    first, second = noisy(0.01), noisy(0.3, seed=1)
    result = en.solve(
        two_groups(en.Observations(first, "estimate"), en.Observations(second, known or "estimate")), seed=1
    )

    def cost(p):
        sigmas = np.exp(p[3]), known or np.exp(p[4])
        return sum(
            -2 * stats.norm.logpdf(y, decay(X, *p[:3]), s).sum() for y, s in zip((first, second), sigmas, strict=True)
        )

    best = maximised(cost, [5, 0.8, 1, -4.6, -1.2][: 4 if known else 5])
    assert result.cost == pytest.approx(best.fun, abs=1e-6)
    assert list(result.parameters.values()) == pytest.approx([*best.x[:3], *np.exp(best.x[3:])], rel=1e-4)
    assert (result.reason, result.warnings) == ("confident", [])


@pytest.mark.parametrize("model", [decay, "a*exp(-k*x) + c"])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_sigma_that_grows_with_the_prediction(model, unit):
    y = unit * noisy(0.02 + 0.05 * decay(X, 5, 0.8, 0), seed=2)
    result = en.fit(model, X, y, sigma="s0 + s1*fit", seed=1)

    def cost(p):
        f = decay(X, *p[:3])
        return -2 * stats.norm.logpdf(y / unit, f, p[3] ** 2 + p[4] ** 2 * f).sum()

    best = maximised(cost, [5, 0.8, 1, 0.1, 0.2])
    assert result.cost == pytest.approx(best.fun + 2 * X.size * np.log(unit), abs=1e-5)
    assert result.parameters["s1"] == pytest.approx(best.x[4] ** 2, rel=1e-3)
    assert result.reason == "confident"


def test_jitter_on_top_of_given_errors_has_the_errors_of_the_hessian():
    from iminuit import Minuit

    x = np.linspace(0, 10, 400)
    rng = np.random.default_rng(3)
    dy = rng.uniform(0.1, 0.5, x.size)
    y = 2 + 0.5 * x + np.hypot(dy, 0.4) * rng.standard_normal(x.size)
    result = en.fit("a + b*x", {"x": x, "dy": dy}, y, sigma="sqrt(dy^2 + s^2)", seed=1)
    peer = Minuit(lambda a, b, s: -2 * stats.norm.logpdf(y, a + b * x, np.hypot(dy, s)).sum(), 2, 0.5, 0.4).migrad()
    assert result.x == pytest.approx(list(peer.values), rel=1e-3)
    assert list(result.errors.values()) == pytest.approx(list(peer.errors), rel=0.05)


def test_a_prior_is_weighed_against_the_fitted_sigma():
    y = noisy(0.2)
    parameters = [en.Parameter("a"), en.Parameter("k", prior=(0.5, 0.02)), en.Parameter("c")]
    problem = en.Problem(parameters, predict=lambda p: decay(X, *p), observations=en.Observations(y, "estimate"))
    best = maximised(
        lambda p: -2 * stats.norm.logpdf(y, decay(X, *p[:3]), p[3]).sum() + ((p[1] - 0.5) / 0.02) ** 2, [5, 0.6, 1, 0.2]
    )
    assert en.solve(problem, seed=1).cost == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    x = np.linspace(0.1, 6, 25)
    inside = []
    for seed in range(300):
        groups = [en.Observations(noisy(s, 2 * seed + i, x), "estimate") for i, s in enumerate((0.05, 0.15))]
        result = en.solve(two_groups(*groups, x, start=0.8), "marquardt", seed=1)
        inside += list(np.abs(result.x - [5, 0.8, 1]) < stats.t.ppf(0.975, 47) * np.sqrt(np.diag(result.covariance)))
    assert 0.93 <= np.mean(inside) <= 0.97


def test_a_group_that_is_fitted_exactly_is_warned_of():
    x = np.append(X, [1.0, 2.0])
    result = en.fit(
        "a + b*x", x, noisy(0.1, x=x), by=["many"] * X.size + ["two"] * 2, each=["a", "b"], sigma="estimate", seed=1
    )
    assert [warning for warning in result.warnings if "sigma[two] has collapsed" in warning]


def test_the_target_and_the_progress_are_in_the_reported_cost():
    y = noisy(0.01)
    costs = []
    result = en.fit(
        decay, X, y, sigma="estimate", stop=en.Stop(target=-300), callback=lambda p: costs.append(p.cost), seed=1
    )
    assert result.reason == "target" and -420 < result.cost <= -300 and min(costs) < -300


def test_samples_of_a_line_have_students_spread():
    x = np.arange(12.0)
    y = 1 + 2 * x + np.random.default_rng(0).standard_normal(12)
    result = en.sample(en.fit("a + b*x", x, y, sigma="estimate", seed=1), draws=1500)
    assert result.posterior.draws["b"].std() == pytest.approx(result.errors["b"] * np.sqrt(10 / 8), rel=0.06)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"sigma": "estimat"}, "Did you mean 'estimate'"),
        ({"sigma": "estimate", "loss": "huber"}, "robust loss"),
        ({"sigma": "s0 + "}, "sigma: In the formula"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(en.InputError, match=message):
        en.fit(decay, X, noisy(0.1), **given)


def test_a_relative_sigma_follows_the_data_through_twenty_decades():
    """With small noise, the fit is that of a straight line to the logarithms."""
    kelvin = np.linspace(300, 800, 25)
    rate = 3e13 * np.exp(-23_000 / kelvin) * (1 + 0.01 * np.random.default_rng(0).standard_normal(25))
    result = en.fit("a*exp(-e/x)", kelvin, rate, sigma="s*abs(fit)", seed=1)
    slope, _ = np.polyfit(1 / kelvin, np.log(rate), 1)
    assert result.parameters["e"] == pytest.approx(-slope, abs=0.1 * result.errors["e"]) and not result.warnings


@pytest.mark.slow
def test_a_wild_end_is_not_taken_for_an_exact_fit():
    def rate(x, a, n, e):
        return a * x**n * np.exp(-e / (1.380649e-23 * x))

    kelvin = np.linspace(300, 2000, 25)
    truth = rate(kelvin, 2e-18, 2.2, 4e-20)
    y = truth * (1 + 0.03 * np.random.default_rng(3).standard_normal(25))
    result = en.fit(rate, kelvin, y, sigma="s*abs(fit)", seed=3)
    assert result.cost < np.sum(((y / truth - 1) / 0.03) ** 2 + np.log(2 * np.pi * (0.03 * truth) ** 2))
