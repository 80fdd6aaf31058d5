"""The evidence and the draws, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import ensemble as en
from ensemble.results.result import fit_of

X = np.linspace(0.2, 10, 40)
NOISE = np.random.default_rng(0).standard_normal(X.size)
LINE = 2 * X + 1 + 0.3 * NOISE
DESIGN = np.column_stack([X, np.ones(X.size)])
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
TURN = -np.pi, np.pi


def sampled(residuals, bounds, method="auto", **keywords):
    """`residuals` takes each parameter as a column."""
    box = [en.Parameter(f"p{j}", *ends) for j, ends in enumerate(bounds)]
    problem = en.Problem(
        box, residuals=lambda p: residuals(*p.T[:, :, None]), vectorized=True, absolute_sigma=True, **keywords
    )
    return en.sample(en.solve(problem, seed=1), method=method)


def on_grid(residuals, bounds, count):
    """The log evidence, and each parameter's values with their weights."""
    axes = [low + (np.arange(count) + 0.5) / count * (high - low) for low, high in bounds]
    log_likelihood = stats.norm.logpdf(residuals(*(one[..., None] for one in np.meshgrid(*axes, indexing="ij")))).sum(
        -1
    )
    weights = special.softmax(log_likelihood)
    marginals = [np.moveaxis(weights, j, 0).reshape(count, -1).sum(axis=1) for j in range(len(axes))]
    return special.logsumexp(log_likelihood) - len(axes) * np.log(count), list(zip(axes, marginals, strict=True))


def is_covered(posterior, exact):
    return abs(posterior.log_evidence - exact) < 3.5 * posterior.log_evidence_error < 0.25


def runs_for_a_draw(result):
    return fit_of(result).attributes["sample_evaluations"] / min(result.posterior.ess.values())


def wave(phase):
    return lambda a, phi: (a * np.sin(X + phi) - 2 * np.sin(X + phase)) / 0.8 - NOISE


CASES = {
    "curved": (lambda x, y: np.concatenate([3 * (y - x**2), 1 - x], axis=-1), [(-5, 5), (-2, 25)]),
    "saturating": (lambda v, k: (v * X / (k + X) - 5 * X / (12 + X)) / 0.3 - NOISE, [(0, 30), (0, 60)]),
    "at a bound": (lambda a, b: (a * X + b - LINE) / 0.3, [(1.9, 2.05), (1.1, 1.4)]),
    "two modes": (
        lambda x, y: np.concatenate([4 * (x**2 - 1), x / 2 - 0.4, (y - x) * (3 + 2 * x)], -1),
        [(-1.4, 1.6), (-4, 4)],
    ),
    "a phase across its bounds": (wave(3.1), [(0, 5), TURN]),
    "mirror images": (wave(1.0), [(-3, 3), (-7, 7)]),
}


@pytest.mark.parametrize("name, method", [*((name, "auto") for name in CASES), ("two modes", "smc")])
def test_the_evidence_and_the_quantiles_agree_with_quadrature(name, method):
    result = sampled(*CASES[name], method)
    exact, marginals = on_grid(*CASES[name], 300)
    assert result.posterior.converged and is_covered(result.posterior, exact)
    assert result.posterior.method == {"auto": "importance", "smc": "smc"}[method]
    for draws, (values, weights) in zip(result.posterior.draws.values(), marginals, strict=True):
        reached = np.interp(np.quantile(draws, LEVELS), values, weights.cumsum() - weights / 2)
        assert reached == pytest.approx(LEVELS, abs=0.03)
        assert np.mean(draws > 0) == pytest.approx(weights[values > 0].sum(), abs=0.025)
    assert method == "smc" or runs_for_a_draw(result) < 5


def test_a_linear_model_with_correlated_priors_has_a_gaussian_evidence():
    rng = np.random.default_rng(1)
    design = rng.standard_normal((30, 10))
    covariance = 0.5 + np.eye(10)
    noise = 0.1 * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
    y = design @ rng.standard_normal(10) + 0.3 * rng.standard_normal(30)
    problem = en.Problem(
        [en.Parameter(f"p{j}") for j in range(10)],
        predict=lambda p: design @ p,
        observations=en.Observations(y, covariance=noise),
        priors=en.Prior({f"p{j}": 0.2 for j in range(10)}, covariance),
    )
    result = en.sample(en.solve(problem, seed=1))
    exact = stats.multivariate_normal(design @ np.full(10, 0.2), design @ covariance @ design.T + noise).logpdf(y)
    assert is_covered(result.posterior, exact) and runs_for_a_draw(result) < 2


@pytest.mark.parametrize("sigma", [None, "estimate"])
def test_an_unknown_sigma_is_integrated_out_over_six_decades(sigma):
    (squares,) = np.linalg.lstsq(DESIGN, LINE)[1]

    def at(s):
        likelihood = np.exp(-squares / (2 * s * s)) / (2 * np.pi * s * s) ** (X.size / 2 - 1)
        return likelihood / np.sqrt(np.linalg.det(DESIGN.T @ DESIGN)) / 100 / (s * 6 * np.log(10))

    result = en.sample(en.fit("a*x + b", X, LINE, sigma=sigma, bounds={"a": (0, 10), "b": (-5, 5)}, seed=1))
    assert is_covered(result.posterior, np.log(integrate.quad(at, 0.05, 2, epsabs=0)[0]))


def test_counts_a_log_prior_and_a_whole_number_are_normalised():
    counts = np.random.default_rng(2).poisson(3 + 0 * X)
    box = [en.Parameter("rate", 0.5, 10, log=True, prior=(1, 0.4)), en.Parameter("n", 1, 5, integer=True)]
    problem = en.Problem(
        box, predict=lambda p: p[0] * p[1] + 0 * X, observations=en.Observations(counts), loss="poisson"
    )
    decades = np.linspace(np.log10(0.5), 1, 4001)
    prior = stats.truncnorm(np.log10(0.5) / 0.4, 1 / 0.4, 0, 0.4).pdf(decades)
    likelihood = np.exp(stats.poisson.logpmf(counts, (10**decades * np.arange(1, 6)[:, None])[..., None]).sum(-1))
    by_n = np.trapezoid(prior * likelihood, decades) / 5
    posterior = en.sample(en.solve(problem, seed=1)).posterior
    assert is_covered(posterior, np.log(by_n.sum()))
    assert np.bincount(posterior.draws["n"].ravel().astype(int))[1:] / 4000 == pytest.approx(
        by_n / by_n.sum(), abs=0.03
    )


def bumps(*centres):
    return (
        sum(np.exp(-((X - one) ** 2)) for one in centres) - sum(np.exp(-((X - one) ** 2)) for one in (2, 4, 8))
    ) / 0.5 - NOISE


@pytest.mark.parametrize(
    "bounds, orders", [([(0, 10)] * 3, 6), ([(0, 6), (0, 10), (0, 10)], 4), ([(0, 3), (3, 6), (6, 9)], 1)]
)
def test_like_terms_count_in_every_order_that_the_box_allows_and_are_not_mixed(bounds, orders):
    result = sampled(bumps, bounds)
    assert is_covered(result.posterior, on_grid(bumps, bounds, 50)[0])
    assert (f"the {orders} orders of like terms" in result.summary()) == (orders > 1)
    for name, draws in result.posterior.draws.items():
        assert draws.mean() == pytest.approx(result.parameters[name], abs=0.1) and draws.std() < 0.4


def test_a_constraint_that_orders_the_terms_leaves_the_evidence_as_it_is():
    box = [(0, 10)] * 3
    assert is_covered(
        sampled(bumps, box, constraints=["p0 <= p1 <= p2"]).posterior, sampled(bumps, box).posterior.log_evidence
    )


def test_terms_of_several_parameters_are_found_in_any_order_of_declaration():
    y = 3 * np.exp(-X / 0.7) + 2 * np.exp(-X / 5) + 0.02 * NOISE

    def decays(a, b, c, s, t):
        return (a * np.exp(-X / s) + b * np.exp(-X / t) + c - y) / 0.02

    free = sampled(decays, [(0, 10)] * 2 + [(-1, 1)] + [(0.1, 10)] * 2).posterior
    apart = sampled(decays, [(0, 10)] * 2 + [(-1, 1), (0.1, 2), (2, 10)]).posterior
    assert is_covered(free, apart.log_evidence + np.log(2 * 1.9 * 8 / 9.9**2))


def test_a_cost_that_is_symmetric_about_its_minimum_is_sampled_whole():
    problem = en.Problem([en.Parameter(name, -9, 9) for name in "uvw"], cost=lambda p: p @ p / 2, errordef=0.5)
    posterior = en.sample(en.solve(problem, seed=1)).posterior
    assert is_covered(posterior, 3 * np.log(np.sqrt(2 * np.pi) / 18))
    assert all(stats.kstest(draws.ravel(), "norm").statistic < 0.03 for draws in posterior.draws.values())


def test_a_peak_that_is_not_there_roams_its_whole_prior():
    def peak(a, centre):
        return a * np.exp(-(((X - centre) / 0.3) ** 2)) - NOISE

    bounds = [(0, 20), (0, 10)]
    posterior = sampled(peak, bounds).posterior
    exact, (_, (values, weights)) = on_grid(peak, bounds, 300)
    assert is_covered(posterior, exact)
    assert (
        stats.kstest(posterior.draws["p1"].ravel(), lambda x: np.interp(x, values, weights.cumsum())).statistic < 0.05
    )


def test_a_ridge_that_only_wide_bounds_end_is_found_and_one_that_none_end_is_refused():
    x = np.linspace(0, 5, 20)
    y = 2 * x / (3 + x) + 0.1 * NOISE[:20]
    fit = en.fit("v*x/(k + x)", x, y, sigma=0.1, bounds={"v": (0, 1e6), "k": (0, 1e6)}, seed=1)

    def over_v(log_k):
        term = x / (np.exp(log_k) + x) / 0.1
        squares = np.sum((y / 0.1) ** 2) - (term @ y / 0.1) ** 2 / (term @ term)
        return (
            np.exp(log_k - squares / 2) * np.sqrt(2 * np.pi / (term @ term)) / (0.1 * np.sqrt(2 * np.pi)) ** 20 / 1e12
        )

    result = en.sample(fit)
    assert is_covered(result.posterior, np.log(integrate.quad(over_v, -3, np.log(1e6), points=[1], epsabs=0)[0]))
    assert "depends on the bounds" in result.warnings[-1]
    result = en.sample(en.fit("v*x/(k + x)", x, y + 0.1 * NOISE[:20], seed=1))
    assert not result.posterior.converged and "has run off" in result.warnings[-1]


def test_where_the_model_fails_there_is_no_weight():
    def half(u):
        return np.where(u > 0.5, np.nan, u)

    assert is_covered(sampled(half, [(-9, 9)]).posterior, np.log(stats.norm.cdf(0.5) / 18))


@pytest.mark.parametrize(
    "keywords, why",
    [
        ({"bounds": {"a": (0, 5)}}, "which b did not have"),
        ({"loss": "huber"}, "robust loss"),
        ({"priors": en.Prior({"a": 2}, 1)}, "Give sigma"),
    ],
)
def test_with_no_proper_prior_or_likelihood_it_says_why_there_is_none(keywords, why):
    result = en.sample(en.fit("a*x + b", X, LINE, seed=1, **{"bounds": {"a": (0, 5), "b": (0, 5)}} | keywords))
    assert result.posterior.converged and result.posterior.log_evidence is None and why in result.posterior.no_evidence
    assert why in " ".join(result.summary().split())


def test_a_sample_that_has_not_converged_says_so_and_gives_no_evidence():
    runs_off = en.Problem([en.Parameter("u", start=1)], cost=lambda p: 0.5 * np.log1p(p[:, 0] ** 2), vectorized=True)
    result = en.sample(en.solve(runs_off, en.NelderMead(), seed=1), draws=100)
    assert not result.posterior.converged and any("has not converged" in text for text in result.warnings)

    fit = en.fit("a*x + b", X, LINE, bounds={"a": (0, 5), "b": (0, 5)}, seed=1)
    cut = en.sample(fit, stop=en.Stop(evaluations=600)).posterior
    assert not cut.converged and cut.log_evidence is None and "not converged" in cut.no_evidence


def test_a_sample_that_was_stopped_goes_on_to_the_same_bits(tmp_path):
    fit = en.fit("v*x/(k + x)", X, 5 * X / (12 + X) + 0.3 * NOISE, bounds={"v": (0, 30), "k": (0, 60)}, seed=1)
    whole = en.sample(fit).posterior
    fit.save(path := tmp_path / "run.h5")
    for evaluations in 5, 700, 1500:
        assert "stopped before" in " ".join(en.sample(path, stop=en.Stop(evaluations=evaluations)).warnings)
    en.sample(path)
    resumed = en.load(path).posterior
    assert np.array_equal(resumed.cost, whole.cost) and resumed.log_evidence == whole.log_evidence
    assert [file.name for file in tmp_path.iterdir()] == ["run.h5"]


def test_the_settings_of_tempering_choose_it():
    fit = en.fit("a*x", X, LINE, seed=1)
    assert en.sample(fit, draws=20, thin=1).posterior.method == "tempering"
    with pytest.raises(en.InputError, match="Leave them out for 'smc'"):
        en.sample(fit, method="smc", temperatures=2)
    with pytest.raises(en.InputError, match="tempering"):
        en.sample(fit, method="temperng")
