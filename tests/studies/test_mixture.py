import warnings

import numpy as np
import pytest
from scipy import stats

from ensemble.studies.posterior import convergence
from ensemble.studies.posterior.component import MixtureComponent
from ensemble.studies.posterior.mixture import Mixture, Weighted


def banana(rng, count=2000):
    x = rng.standard_normal(count)
    return Weighted(
        np.column_stack([np.exp(x / 2), x**2 + 0.1 * rng.standard_normal(count)]), np.full(count, 1 / count)
    )


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    mixture = Mixture(np.ones(1), [MixtureComponent.gaussian(np.ones(2), np.eye(2))])
    with np.errstate(all="ignore"):
        for _ in range(6):
            mixture = mixture.improved(banana(rng), banana(rng), rng)
    return mixture


def log_banana(u):
    x = 2 * np.log(u[:, 0])
    return np.nan_to_num(
        stats.norm.logpdf(x) + np.log(2 / u[:, 0]) + stats.norm.logpdf(u[:, 1], x**2, 0.1), nan=-np.inf
    )


@np.errstate(all="ignore")
def test_it_follows_a_curved_valley_and_its_density_is_that_of_its_draws(fitted):
    u = fitted.draw(np.random.default_rng(1), 20_000)
    log_weights = log_banana(u) - fitted.log_density(u)
    assert np.exp(log_weights).mean() == pytest.approx(1, abs=0.02) and convergence.worth(log_weights) > 0.6 * len(u)


@np.errstate(all="ignore")
def test_its_short_moves_leave_it_as_it_is(fitted):
    rng = np.random.default_rng(2)
    u = fitted.draw(rng, 4000)
    for _ in range(10):
        u = fitted.moved(u, np.full(len(u), 0.5), rng)
    assert stats.ks_2samp(fitted.log_density(u), fitted.log_density(fitted.draw(rng, 4000))).pvalue > 1e-3


@pytest.mark.parametrize("spread", [0.3, 3])
def test_the_pareto_k_is_that_of_arviz(spread):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        log_weights = spread * np.random.default_rng(0).standard_normal(3000)
        assert convergence.pareto_k(log_weights) == pytest.approx(float(arviz.psislw(log_weights.copy())[1]), abs=1e-6)
