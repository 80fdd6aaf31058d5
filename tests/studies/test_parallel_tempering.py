"""Many short ladders share an array. They are independent, so their states are a sample with known errors."""

import numpy as np
import pytest
from scipy import stats
from stepping import rows, stepper_for

from ensemble.studies.posterior.parallel_tempering import ParallelTempering
from ensemble.studies.posterior.target import Density

KNOWN_SIGMA = Density(0.0, 1.0, 0)
UNLIKELY = 1e-4  # a p-value
COVARIANCE = np.array([[1.0, 9.5], [9.5, 100]])


def sampled(cost, bounds, minima, count=400, temperatures=(1,), warm_up=100, steps=40, density=KNOWN_SIGMA, **fields):
    """Every chain starts at the first minimum."""
    minima = rows(*minima)
    k, n = count * len(temperatures), minima.shape[1]
    defaults = {"u": np.tile(minima[0], (k, 1)), "root": np.tile(np.eye(n), (k, 1, 1)), "thin": 1}
    chains = ParallelTempering(
        cost=np.full(k, np.inf),
        density=density,
        temperature=np.tile(np.array(temperatures, float), count),
        rungs=len(temperatures),
        minima=minima,
        scale=np.ones(n),
        warm_up=warm_up,
        mean=np.zeros((k, n)),
        radius=np.ones(k),
        swaps=np.zeros(k, int),
        until=warm_up + steps,
        **defaults | fields,
    )
    return stepper_for(bounds, cost=cost, vectorized=True).finish(chains)


def square(p):
    return p[:, 0] ** 2


def correlated(p):
    return np.vecdot(p @ np.linalg.inv(COVARIANCE), p)


def test_a_correlated_gaussian_is_sampled():
    chains = sampled(correlated, [(None, None)] * 2, [[0, 0]], count=1500)
    assert stats.kstest(correlated(chains.u), stats.chi2(2).cdf).pvalue > UNLIKELY
    assert chains.cost == pytest.approx(correlated(chains.u))


def test_each_rung_samples_its_own_temperature_while_they_swap():
    chains = sampled(square, [(None, None)], [[0]], count=1000, temperatures=(1, 4, 16))
    for rung, sigma in enumerate([1, 2, 4]):
        assert stats.kstest(chains.u[rung::3, 0], stats.norm(0, sigma).cdf).pvalue > UNLIKELY
    assert chains.cost == pytest.approx(square(chains.u))


def test_neighbours_swap_at_the_rate_that_theory_gives():
    chains = sampled(square, [(None, None)], [[0]], temperatures=(1, 4, 16))
    rate = 4 / np.pi * np.arctan(0.5)  # for Gaussians whose widths are as 1 to 2
    assert chains.swaps.reshape(-1, 3).mean(axis=0) / 20 == pytest.approx([rate, rate, 0], abs=0.04)


def test_a_bound_truncates_the_density():
    chains = sampled(square, [(0, 9)], [[0]], count=1000)
    assert stats.kstest(chains.u[:, 0], stats.halfnorm.cdf).pvalue > UNLIKELY


def test_a_mean_with_unknown_sigma_has_students_distribution():
    y = np.array([-1.0, 0.2, 0.5, 0.3])
    density = Density(y @ y, 1.0, y.size)
    chains = sampled(lambda p: np.sum((p - y) ** 2, axis=1), [(None, None)], [[0]], count=2000, density=density)
    assert stats.kstest(chains.u[:, 0], stats.t(3, 0, stats.sem(y)).cdf).pvalue > UNLIKELY


def test_the_unit_of_the_cost_is_the_variance():
    chains = sampled(lambda p: 7 + square(p), [(None, None)], [[0]], density=Density(7.0, 9.0, 0))
    assert stats.kstest(chains.u[:, 0], stats.norm(0, 3).cdf).pvalue > UNLIKELY


def two_wells(apart):
    """A quarter of the mass lies at zero, and the rest at `apart`."""
    return lambda p: -2 * np.logaddexp(-(p[:, 0] ** 2) / 2, np.log(3) - (p[:, 0] - apart) ** 2 / 2)


@pytest.mark.parametrize("apart", [1.5, 100])
def test_known_minima_get_their_shares_be_they_near_or_far(apart):
    def mixture(x):
        return (stats.norm.cdf(x) + 3 * stats.norm.cdf(x - apart)) / 4

    chains = sampled(two_wells(apart), [(None, None)], [[0], [apart]], count=3000)
    assert stats.kstest(chains.u[:, 0], mixture).pvalue > UNLIKELY


def test_hot_rungs_carry_the_cold_one_to_a_minimum_that_is_not_known():
    def share(temperatures):
        chains = sampled(two_wells(25), [(-20, 45)], [[0]], count=150, temperatures=temperatures, steps=150)
        return np.mean(chains.u[:: len(temperatures)] > 12)

    assert share((1,)) < 0.2
    assert share((1, 5, 25, 125)) == pytest.approx(0.75, abs=0.15)


def test_the_warm_up_learns_the_covariance_and_the_mean_from_scales_that_are_decades_off():
    root = np.tile(np.diag([100, 0.1]), (50, 1, 1))
    centre = np.array([1, 10])
    chains = sampled(lambda p: correlated(p - centre), [(None, None)] * 2, [[0, 0]], 50, warm_up=600, root=root)
    assert np.median(chains.root @ chains.root.swapaxes(1, 2), axis=0) == pytest.approx(COVARIANCE, rel=0.3)
    assert np.median(chains.mean, axis=0) == pytest.approx(centre, rel=0.2)


def test_the_walk_is_tuned_to_accept_about_a_quarter_of_its_steps():
    chains = sampled(square, [(None, None)], [[0]], count=50, warm_up=600, steps=0)
    length = chains.radius * np.abs(chains.root[:, 0, 0])
    assert 0.2 < np.median(2 / np.pi * np.arctan(2 / length)) < 0.4  # the acceptance on a unit Gaussian


def test_nothing_is_learnt_after_the_warm_up():
    before, after = (sampled(square, [(None, None)], [[0]], count=5, steps=steps) for steps in (0, 30))
    for name in "root", "mean", "radius":
        assert np.array_equal(getattr(before, name), getattr(after, name))


def test_draws_are_every_so_many_states_of_the_coldest_rungs_after_the_warm_up():
    chains = sampled(square, [(None, None)], [[0]], count=2, temperatures=(1, 4), steps=12, thin=3)
    assert len(chains.draws) == 4
    assert chains.draws[-1].tolist() == np.c_[chains.u, chains.cost][chains.temperature == 1].tolist()


def test_a_chain_that_starts_where_the_model_fails_is_brought_to_its_minimum():
    def cost(p):
        return np.where(p[:, 0] < 50, square(p), np.nan)

    chains = sampled(cost, [(None, None)], [[0]], count=5, u=np.full((5, 1), 1e3))
    assert np.abs(chains.u).max() < 6
