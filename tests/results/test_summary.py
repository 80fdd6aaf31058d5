import itertools
import pickle
import sys

import lmfit
import numpy as np
import pytest
from scipy import stats
from support import WAVE_BOX, box, launch, rastrigin, wave, write

import ensemble as en
from ensemble.results.confidence import CostScale
from ensemble.results.result import fit_of

X = np.linspace(0.5, 10, 40)
NOISE = np.random.default_rng(0).standard_normal(X.size)
LINE, DECAY = 2 * X + 1 + 0.3 * NOISE, 3 * np.exp(-X / 4) + 0.5 + 0.1 * NOISE


def verdict_of(result):
    return " ".join(str(result).partition("\n\n")[0].split())


def test_the_figures_of_merit_match_lmfit():
    peer = lmfit.Model(lambda x, a, tau, c: a * np.exp(-x / tau) + c).fit(DECAY, x=X, a=3, tau=4, c=0.5)
    result = en.fit("a*exp(-x/tau) + c", X, DECAY, seed=1)
    assert [result.reduced_chi_square, result.aic, result.bic] == pytest.approx([peer.redchi, peer.aic, peer.bic])
    assert result.rmse == pytest.approx(np.sqrt(np.mean(peer.residual**2)))
    assert result.correlation[1, 2] == pytest.approx(peer.params["tau"].correl["c"], abs=1e-4)
    assert f"tau with c ({result.correlation[1, 2]:.3f})" in str(result) and f"AIC {peer.aic:.2f}" in str(result)
    assert result.warnings == []


def test_known_standard_deviations_give_chi_square_criteria_and_an_unweighted_rmse():
    result = en.fit("a*x + b", X, LINE, sigma=0.1, seed=1)
    misses = LINE - np.polyval(np.polyfit(X, LINE, 1), X)
    assert (result.aic, result.rmse) == pytest.approx((misses @ misses / 0.01 + 4, misses.std()))
    assert "too far above 1" in result.warnings[0]
    assert en.fit("a*x + b", X, LINE, sigma=0.3, seed=1).warnings == []
    assert "too far below 1" in en.fit("a*x + b", X, LINE, sigma=30, seed=1).warnings[0]


def test_a_loss_scale_far_below_the_noise_is_warned_of():
    assert "most points as outliers" in en.fit("a*x + b", X, 100 * LINE, loss="huber", seed=1).warnings[-1]
    assert en.fit("a*x + b", X, LINE, loss="huber", seed=1).warnings == []


@pytest.mark.parametrize("method", ["auto", "marquardt"])
@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("a*b*x + c", "only the product a*b = {slope:.4f}"),
        (lambda x, a, b, c: a * b * x + c, "only the product a*b = {slope:.4f}"),
        ("a*b*d*x + c", "a, b and d cannot be told apart: only the product a*b*d = {slope:.4f}"),
        ("a*b^2*x + c", "only the product a*b^2 = {slope:.4f}"),
        ("a/b*x + c", "only the ratio a/b = {slope:.4f}"),
        ("(a + b)*x + c", "only the sum a + b = {slope:.4f}"),
        ("(a - 3*b)*x + c", "only the difference a - 3*b = {slope:.4f}"),
        ("a*exp(b)*x + c", "a and b cannot be told apart: only a combination"),
        ("a*x + c + 0*b", "b has no effect"),
    ],
)
def test_what_the_data_do_not_determine_is_named(model, words, method):
    result = en.fit(model, X, LINE, method=method, seed=1)
    (slope, _), covariance = np.polyfit(X, LINE, 1, cov=True)
    assert len(result.warnings) == 1 and words.format(slope=slope) in result.warnings[0]
    assert np.isnan(result.errors["b"]) and result.errors["c"] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.03)


def test_a_bound_is_warned_of_but_a_small_value_is_not():
    assert "c is on its lower bound (0.7)" in en.fit("a*exp(-x/4) + c", X, DECAY, bounds={"c": (0.7, 2)}).warnings[0]
    assert en.fit("a*x", X, 1e-12 * LINE, bounds={"a": (0, 1)}).warnings == []


def test_only_minima_that_the_data_cannot_rule_out_are_rivals():
    t = np.arange(40) + 0.001 * NOISE[::-1]  # So nearly even that a frequency and its alias fit alike.
    result = en.fit("a*sin(w*x)", t, np.sin(t) + 0.05 * NOISE, bounds={"w": (0, 9), "a": (0, 5)}, seed=1)
    assert sorted(m.x[1] for m in [result.minima[0], *result.rivals]) == pytest.approx([1, 1 + 2 * np.pi], abs=0.01)
    assert len(result.minima) > 2 and "cannot rule out another minimum" in str(result) and "7.28" in str(result)
    assert en.solve(en.Problem(WAVE_BOX, residuals=wave), seed=1).rivals == []


@pytest.mark.parametrize("estimated", [False, True])
def test_the_ceiling_is_above_the_threshold(estimated):
    for degrees_of_freedom, parameters, level in itertools.product([1, 2, 5, 30, 10**6], [1, 3, 2000], [0.95, 0.9999]):
        scale = CostScale(None, estimated, degrees_of_freedom, unit=1.0)
        assert scale.threshold_ceiling(level, parameters) > scale.threshold(level, parameters)


def test_a_small_fit_with_several_minima_prints_without_scipy_or_matplotlib(tmp_path):
    script = """
        import sys, numpy as np, ensemble as en
        x = np.linspace(0, 6, 40)
        result = en.fit("a*sin(w*x)", x, np.sin(3 * x) + 0.01 * np.cos(40 * x), bounds={"w": (0, 9)}, seed=1)
        assert "distinct minima" in str(result)
        print(*{"scipy", "matplotlib"} & set(sys.modules))
    """
    write(tmp_path, script_py=script)
    assert launch(sys.executable, "script.py", cwd=tmp_path).stdout.split() == []


def test_chain_statistics_match_scipy(tmp_path):
    problem = en.Problem([*box(3, -5, 5), en.Parameter("held", start=0.1, fixed=True)], cost=rastrigin)
    result = en.solve(problem, en.Annealing(chains=5, steps=400, broadcast=False), seed=1)
    found, trace, legs = result.statistics(last=0.25), result.trace, fit_of(result).contents.table("legs")
    late = trace["x"][trace["step"] >= 300, :3]
    assert found.states == len(late) == 500
    assert found.pearson[:3, :3] == pytest.approx(np.corrcoef(late.T))
    assert found.spearman[:3, :3] == pytest.approx(stats.spearmanr(late).statistic)
    assert np.isnan(found.pearson[3]).all() and found.deviation[3] == 0
    ends = np.array([legs["x"][np.argmin(np.where(legs["chain"] == i, legs["cost"], np.inf))] for i in range(5)])
    expected = ends.mean(axis=0), ends.std(axis=0, ddof=1), ends.min(axis=0), ends.max(axis=0)
    assert np.array([found.mean, found.deviation, found.low, found.high]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("limit", "noun"), [({"evaluations": 3000}, "evaluations"), ({"seconds": 0.05}, "time")])
def test_a_limit_reached_with_the_confidence_rule_off_is_no_shortfall(tmp_path, limit, noun):
    result = en.fit("a*exp(-x/tau)", X, DECAY, seed=1, stop=en.Stop(confidence=None, **limit), output=tmp_path / "r.h5")
    verdict = verdict_of(result)
    assert result.reason in limit and verdict == verdict_of(en.load(tmp_path / "r.h5"))
    assert f"used all its {noun}, as asked" in verdict and "confidence rule was off" in verdict
    assert not any(words in verdict.lower() for words in ("not confident", "narrow", "resume"))


@pytest.mark.parametrize("confidence", [0.99, None])
@pytest.mark.parametrize(
    ("method", "limit"),
    [
        (en.Marquardt(), {"evaluations": 8}),
        (en.Multistart(starts=500), {"evaluations": 300}),
        (en.Annealing(steps=10**7), {"seconds": 0.05}),
    ],
)
def test_a_method_with_a_size_is_unfinished_rather_than_unsure(tmp_path, method, limit, confidence):
    stop = en.Stop(confidence=confidence, **limit)
    en.solve(en.Problem(WAVE_BOX, residuals=wave), method, seed=1, stop=stop, output=tmp_path / "r.h5")
    result = en.load(tmp_path / "r.h5")
    verdict = verdict_of(result)
    assert result.reason in limit and "before the method had finished" in verdict and "does not apply" in verdict
    assert "narrow" not in verdict


def test_the_verdict_comes_first_with_no_word_of_unseen_minima():
    problem = en.Problem(WAVE_BOX, residuals=wave)
    sure = en.solve(problem, seed=1)
    assert verdict_of(sure) == "The search is confident that this is the best fit."
    unsure = en.solve(problem, seed=1, stop=en.Stop(evaluations=sure.evaluations // 2))
    assert "a better fit may exist" in verdict_of(unsure) and "confiden" not in verdict_of(unsure)
    assert "unseen" not in str(sure) + str(unsure)


@pytest.mark.parametrize("highest", [0.7, 1.0])
def test_failed_evaluations_are_explained_if_there_are_any(highest):
    problem = en.Problem(box(1, 0, 1), residuals=lambda p: [p[0] ** 2 - 0.1, 1 if p[0] <= highest else np.nan])
    result = en.solve(problem, en.Multistart(starts=20), seed=1)
    assert ("An evaluation fails if" in str(result)) == (highest < 1)


def test_a_result_pickles_without_its_model():
    result = en.fit(lambda x, a: a * x, X, LINE)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_a_search_that_was_cut_short_does_not_put_all_the_blame_on_the_model():
    x = np.sort(np.random.default_rng(0).uniform(0, 1000, 60))

    def cut_short(formula, evaluations):
        y = np.sin(7 * x) + x / 100
        return en.fit(formula, x, y, sigma=0.1, bounds={"w": (8, 30)}, stop=en.Stop(evaluations), seed=1)

    poor = [cut_short("a*sin(w*x) + x/100", evaluations) for evaluations in (100, 150, 200, 250)]
    is_warned = [any("has missed the best fit" in warning for warning in one.warnings) for one in poor]
    assert any(is_warned) and is_warned == [one.converged for one in poor]
    unfinished = cut_short("a*sin(w*x + f)*exp(-k*x/1000) + b*sin(v*x)", 6)
    assert not unfinished.converged and not any("model" in warning for warning in unfinished.warnings)
