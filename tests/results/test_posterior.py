import warnings

import numpy as np
import pytest
from scipy import integrate, stats
from support import box

import ensemble as en
from ensemble.studies.posterior import convergence

X = np.linspace(0.5, 10, 8)
LINE = 2 * X + 1 + 0.3 * np.random.default_rng(0).standard_normal(X.size)


def distance(draws, cdf):
    return stats.kstest(draws.ravel(), cdf).statistic


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_a_line_has_a_gaussian_or_a_student_posterior(sigma):
    fitted = en.fit("a*x + b", X, LINE, sigma=sigma, seed=1)
    posterior, family = en.sample(fitted, draws=3000).posterior, stats.norm if sigma else stats.t(X.size - 2)
    for name, draws in posterior.draws.items():
        z = (draws - fitted.parameters[name]) / fitted.errors[name]
        assert distance(z, family.cdf) < 0.02 and np.mean(abs(z) > family.ppf(0.975)) == pytest.approx(0.05, abs=0.01)
        assert posterior.r_hat[name] < 1.01 and posterior.ess[name] > 3000
    assert np.corrcoef(*map(np.ravel, posterior.draws.values()))[0, 1] == pytest.approx(
        fitted.correlation[0, 1], abs=0.02
    )


@pytest.mark.slow
def test_bounds_constraints_and_log_priors_shape_it():
    parameters = [en.Parameter("u", 0, 9), en.Parameter("v", -9, 9), en.Parameter("k", log=True, prior=(100, 0.5))]
    problem = en.Problem(parameters, residuals=lambda p: p[:2], absolute_sigma=True, constraints=["v <= 1"])
    u, v, k = en.sample(en.solve(problem, seed=1), draws=2000).posterior.draws.values()
    assert distance(u, stats.halfnorm.cdf) < 0.03 and distance(v, stats.truncnorm(-9, 1).cdf) < 0.03
    assert distance(np.log10(k), stats.norm(2, 0.5).cdf) < 0.03


@pytest.mark.slow
def test_two_minima_get_their_true_weights():
    def cost(u):
        return 60 * (u**2 - 1) ** 2 + u

    right, left = (integrate.quad(lambda u: np.exp(-cost(u) / 2), *ends)[0] for ends in ((0, 2), (-2, 0)))
    result = en.sample(en.solve(en.Problem(box(1, -2, 2), cost=lambda p: cost(p[0])), seed=1), draws=2000)
    assert np.mean(result.posterior.draws["p0"] > 0) == pytest.approx(right / (right + left), abs=0.025)


@pytest.mark.slow
def test_a_plain_cost_of_very_unequal_scales():
    scales = np.array([1e-4, 1, 300])
    problem = en.Problem(box(3, -1e4, 1e4), cost=lambda p: np.sum((p / scales) ** 2, axis=-1), vectorized=True)
    draws = en.sample(en.solve(problem, seed=1)).posterior.draws
    assert [values.std() for values in draws.values()] == pytest.approx(scales, rel=0.07)


def test_arviz_takes_the_draws_and_agrees_on_the_diagnostics():
    # Not at the top: its first import of the day writes a file, and fails if two test processes do that at once.
    with warnings.catch_warnings(action="ignore"):
        import arviz

    posterior = en.sample(en.fit("a*x + b", X, LINE, seed=1), draws=300, temperatures=1).posterior
    data = arviz.convert_to_inference_data(posterior.draws)
    assert dict(data.posterior.sizes) == {"chain": 4, "draw": 300}
    assert posterior.r_hat == pytest.approx({name: float(arviz.rhat(data)[name]) for name in "ab"})
    assert posterior.ess == pytest.approx({name: float(arviz.ess(data)[name]) for name in "ab"}, rel=0.02)
    drifting = np.random.default_rng(0).standard_normal((4, 501)).cumsum(axis=1)
    assert (
        convergence.r_hat(drifting) == pytest.approx(arviz.rhat(drifting)) and convergence.effective_size(drifting) < 30
    )


def test_too_few_draws_are_warned_of_and_an_improper_posterior_is_refused():
    assert "more draws" in en.sample(en.fit("a*x + b", X, LINE, seed=1), draws=20).warnings[0]
    assert "stopped before" in en.sample(en.fit("a*x", X, LINE), stop=en.Stop(evaluations=500)).warnings[0]
    with pytest.raises(en.InputError, match="do not determine 'a'"):
        en.sample(en.fit("a*b*x", X, LINE, seed=1))
    with pytest.raises(en.InputError, match="the limit is 50,000,000"):
        en.sample(en.fit("a*x", X, LINE, seed=1), draws=10**9)
