import numpy as np
import pytest
from scipy import stats
from support import command_json

import ensemble as en

X = np.linspace(0, 5, 30)
Y = 1 + 2 * X + 0.3 * X**2 + 0.3 * np.random.default_rng(0).standard_normal(X.size)
FORMULAS = {"line": "a + b*x", "parabola": "a + b*x + c*x**2", "cubic": "a + b*x + c*x**2 + d*x**3"}


def polynomial(name, **keywords):
    bounds = {letter: (-10, 10) for letter in "abcd" if letter in FORMULAS[name]}
    return en.fit(FORMULAS[name], X, Y, **{"sigma": 0.3, "bounds": bounds, "seed": 1} | keywords)


def test_the_true_model_wins_by_every_criterion():
    fits = {name: polynomial(name) for name in FORMULAS}
    ranked = en.compare(fits)
    assert list(ranked) == ["parabola", "cubic", "line"] and ranked.by == "bic" and "not been sampled" in repr(ranked)
    for degree, name in enumerate(FORMULAS, 1):
        deviance = -2 * stats.norm.logpdf(Y, np.polyval(np.polyfit(X, Y, degree), X), 0.3).sum()
        row = ranked[name]
        assert (row.aic, row.bic) == pytest.approx((deviance + 2 * (degree + 1), deviance + np.log(30) * (degree + 1)))
        assert row.cost == fits[name].cost and row.log_evidence is None and row.weight == row.bic_weight
    by_aic = en.compare(fits, by="aic")
    assert by_aic["cubic"].weight / by_aic["parabola"].weight == pytest.approx(
        np.exp((by_aic["parabola"].aic - by_aic["cubic"].aic) / 2)
    )
    with pytest.raises(en.InputError, match="has not been sampled"):
        en.compare(fits, by="evidence")

    ranked = en.compare({name: en.sample(fit) for name, fit in fits.items()})
    first, second, _ = ranked.values()
    assert (
        ranked.by == "evidence"
        and next(iter(ranked)) == "parabola"
        and sum(row.weight for row in ranked.values()) == pytest.approx(1)
    )
    assert np.log(first.weight / second.weight) == pytest.approx(first.log_evidence - second.log_evidence)


def test_a_fixed_and_a_fitted_sigma_are_on_one_scale():
    residuals = np.polyval(np.polyfit(X, Y, 2), X) - Y
    rms = residuals.std()
    ways = {"fixed": {"sigma": rms}, "left out": {"sigma": None}, "estimated": {"sigma": "estimate"}}
    ways |= {
        "relative": {"sigma": 7.0, "absolute_sigma": False},
        "too small": {"sigma": 0.1},
        "formula": {"sigma": "s*1"},
    }
    ways["matrix"] = {"sigma": rms**2 * np.eye(X.size)}
    ranked = en.compare({name: polynomial("parabola", **way) for name, way in ways.items()})
    deviance = -2 * stats.norm.logpdf(residuals, 0, rms).sum()
    assert [ranked[name].aic for name in ("fixed", "matrix")] == pytest.approx([deviance + 6] * 2)
    assert [ranked[name].aic for name in ("left out", "estimated", "relative", "formula")] == pytest.approx(
        [deviance + 8] * 4
    )
    assert list(ranked)[-1] == "too small"


def test_counts_trials_and_limits_have_their_whole_likelihoods():
    rng = np.random.default_rng(1)
    counts = rng.binomial(20, 0.1 + 0.1 * X)
    sides = -1 * (Y < 3)
    cases = [
        (counts, {"loss": "poisson"}, lambda f: stats.poisson.logpmf(counts, f)),
        (counts, {"loss": "binomial", "trials": 20}, lambda f: stats.binom.logpmf(counts, 20, f)),
        (
            Y,
            {"censored": sides, "sigma": 0.5},
            lambda f: np.where(sides, stats.norm.logcdf(Y, f, 0.5), stats.norm.logpdf(Y, f, 0.5)),
        ),
    ]
    for y, keywords, log_likelihood in cases:
        fits = [en.fit(formula, X, y, seed=1, **keywords) for formula in ("a + b*x", "a + 0*x")]
        assert en.compare(fits)["result 1"].aic == pytest.approx(4 - 2 * log_likelihood(fits[0].predict(X)).sum())


def test_fits_of_other_data_are_refused_but_not_of_the_same_in_another_order():
    line = polynomial("line")
    assert len(en.compare([line, en.fit("a*x", X[::-1], Y[::-1], seed=1)])) == 2
    others = {
        "29": en.fit("a*x", X[1:], Y[1:], seed=1),
        "30 of their 30 values differ": en.fit("a*x", X, np.log(Y), seed=1),
        "no telling": en.solve(en.Problem([en.Parameter("a")], residuals=lambda p: p[0] * X - Y), seed=1),
        "robust loss": en.fit("a*x", X, Y, loss="l1", seed=1),
    }
    for why, other in others.items():
        with pytest.raises(en.InputError, match=why):
            en.compare({"line": line, "other": other})
    with pytest.raises(en.InputError, match="at least two"):
        en.compare([line])


def test_the_command_ranks_files_and_warns_of_a_doubtful_fit(tmp_path):
    en.sample(polynomial("parabola", output=tmp_path / "two.h5"))
    polynomial("cubic", output=tmp_path / "three.h5", stop=en.Stop(evaluations=3))
    printed = command_json("compare", "three.h5", "two.h5", cwd=tmp_path)
    assert list(printed["fits"]) == ["two.h5", "three.h5"] and printed["fits"]["three.h5"]["log_evidence"] is None
    assert printed["fits"]["two.h5"]["log_evidence"] == en.load(tmp_path / "two.h5").posterior.log_evidence
    assert "three.h5" in printed["warnings"][0]
