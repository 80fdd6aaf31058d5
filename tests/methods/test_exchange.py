import numpy as np
import pytest
from support import box, rastrigin

import ensemble as en
from ensemble.results.result import fit_of

SAMPLER = dict(
    temperature=2, cooling="constant", shrink="constant", broadcast=False, adapt=False, separate=False, polish=False
)


def cold_samples(result):
    trace = result.trace
    samples = trace["x"][trace["chain"] == 0]
    assert (trace["temperature"][trace["chain"] == 0] == 2).all()
    return samples[len(samples) // 20 :]


@pytest.mark.slow
def test_the_cold_chain_samples_a_linear_gaussian_posterior():
    x = np.linspace(0, 1, 10)
    design, y = np.column_stack([x, x**0]), 2 * x + 1 + 0.3 * np.random.default_rng(0).standard_normal(10)
    problem = en.Problem(
        box(2, -2, 5), predict=lambda p: p @ design.T, observations=en.Observations(y, 0.3), vectorized=True
    )
    result = en.solve(
        problem, en.Annealing(chains=4, steps=20_000, interval=10, ladder=20, radius=0.04, **SAMPLER), seed=1
    )
    samples, covariance = cold_samples(result), 0.09 * np.linalg.inv(design.T @ design)
    assert np.abs((samples.mean(axis=0) - np.polyfit(x, y, 1)) / np.sqrt(np.diag(covariance))).max() < 0.08
    assert np.cov(samples.T) == pytest.approx(covariance, rel=0.1)


@pytest.mark.parametrize("vectorized", [False, True])  # swaps between legs, and within one
@pytest.mark.slow
@pytest.mark.thorough
def test_only_exchange_gets_the_weights_of_two_modes(vectorized):
    def cost(p):
        x = p[..., 0]
        return -2 * np.logaddexp(np.log(0.25) - (x + 2) ** 2 / 0.08, np.log(0.75) - (x - 2) ** 2 / 0.08)

    def share(exchange, steps):
        method = en.Annealing(chains=5, steps=steps, interval=5, ladder=300, radius=0.06, exchange=exchange, **SAMPLER)
        problem = en.Problem([en.Parameter("x", -3, 3, start=-2)], cost=cost, vectorized=vectorized)
        return (cold_samples(en.solve(problem, method, seed=1)) > 0).mean()

    assert share(True, 12_000) == pytest.approx(0.75, abs=0.07)
    assert share(False, 1000) == 0


@pytest.mark.slow
def test_exchange_and_broadcast_beat_independent_chains():
    problem = en.Problem(box(8, -5.12, 5.12), cost=lambda p: rastrigin(p - 1.3), vectorized=True)

    def successes(together):
        method = en.Annealing(chains=8, steps=800, exchange=together, broadcast=together, polish=False)
        results = [en.solve(problem, method, seed=seed) for seed in range(20)]
        assert {result.evaluations for result in results} == {2 + 24 + 8 * 801}
        return sum(result.cost < 0.9 for result in results)

    assert successes(True) >= successes(False) + 6


@pytest.mark.slow
def test_the_ladder_adapts_toward_equal_swap_rates():
    def spread(adapt):
        problem = en.Problem(box(6, -1, 1), cost=lambda p: 30 * np.sum(p**2, axis=-1), vectorized=True)
        settings = SAMPLER | {"adapt": adapt, "shrink": "adaptive"}
        result = en.solve(problem, en.Annealing(chains=5, steps=6000, interval=5, ladder=1000, **settings), seed=1)
        swaps = fit_of(result).contents.table("exchanges")
        return np.ptp([swaps["accepted"][(swaps["chain"] == i) & (swaps["step"] > 2000)].mean() for i in range(4)])

    assert spread(True) < spread(False) / 2
