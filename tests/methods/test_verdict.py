"""What "confident" and `converged` may be said of."""

import numpy as np
import pytest
from scipy.special import exp1
from support import box, command_json, rastrigin

import ensemble as en

X = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).standard_normal(X.size)
DECAY = 3 * np.exp(-X / 2) + 0.02 * NOISE


def decay(p):
    return p[0] * np.exp(-p[1] * X) - DECAY


def words(result):
    return " ".join(str(result).split())


@pytest.mark.slow
def test_heads_given_as_drawdowns_are_no_better_than_a_constant_and_that_comes_first(tmp_path):
    t = np.geomspace(0.01, 10, 30)
    heads = -0.2 * exp1(2e-4 / t) + 0.005 * NOISE[:30]
    bounds = {"T": (1, 1e4), "S": (1e-7, 1)}
    result = en.fit("40/T*exp1(225*S/(T*x))", t, heads, bounds=bounds, seed=1, output=tmp_path / "r.h5")
    assert result.reason == "unconfirmed" and not result.converged
    assert words(result).startswith("This fit explains the data no better than a constant")
    assert "Check the signs and units" in words(result) and str(en.load(tmp_path / "r.h5")) == str(result)


@pytest.mark.parametrize("model", ["V*x/(K+x)", lambda x, V, K: V * x / (K + x)])
@pytest.mark.slow
def test_a_slide_toward_a_limit_ends_by_itself_unconfirmed(model):
    y = X + 0.01 * X**2 + 0.05 * NOISE  # It curves the wrong way, so the best is a straight line, with K infinite.
    result = en.fit(model, X, y, bounds={"V": (0, None), "K": (0, None)}, seed=1)
    assert result.cost == pytest.approx(y @ y - (X @ y) ** 2 / (X @ X), rel=1e-4)
    assert result.reason == "unconfirmed" and not result.converged and len(result.minima) == 1
    assert "running off toward a limit" in words(result)


@pytest.mark.slow
def test_a_phase_is_not_made_so_vast_that_its_rounding_fits_the_data():
    x = np.arange(54) / 12
    y = 300 + np.sin(2 * np.pi * x) + np.cumsum(np.random.default_rng(0).normal(0, 0.4, 54))
    bases = (np.c_[x**0, x, np.sin(w * x), np.cos(w * x)] for w in 2 * np.pi / np.linspace(0.3, 3, 1000))
    fit = en.fit("c + b*x + a*sin(2*pi*x/period + phase)", x, y, bounds={"period": (0.3, 3)}, seed=1)
    assert fit.cost == pytest.approx(min(np.linalg.lstsq(basis, y)[1][0] for basis in bases), rel=1e-4)
    assert fit.converged and abs(fit.parameters["phase"]) < 7


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [4, 7])
def test_a_slide_is_no_minimum_though_rounding_hides_how_loose_it_is(decimals):
    def rounded(x, V, K):
        return np.round(V * x / (abs(K) + x), decimals)

    sliding = en.fit(rounded, X, X + 0.01 * X**2 + 0.05 * NOISE, seed=1)
    saturating = en.fit(rounded, X, 20 * X / (15 + X) + 0.05 * NOISE, seed=1)
    assert (sliding.reason, saturating.reason) == ("unconfirmed", "confident")
    assert "running off toward a limit" in words(sliding)


@pytest.mark.parametrize(
    ("model", "y", "warning"),
    [
        ("a*b*x", 2 * X + 0.1 * NOISE, "cannot be told apart"),
        (lambda x, a, b, c: a * b * x + c, 2 * X + 0.1 * NOISE, "cannot be told apart"),
        ("a*exp(b - x/tau)", DECAY, "cannot be told apart"),
        (lambda x, a, tau, unused: a * np.exp(-x / tau), DECAY, "unused has no effect"),
    ],
)
def test_a_fit_that_is_merely_redundant_is_confident(model, y, warning):
    result = en.fit(model, X, y, seed=1)
    assert result.reason == "confident" and result.converged and warning in result.warnings[0]


def test_a_value_that_happens_to_be_zero_is_not_dead():
    result = en.fit("a*exp(-((x-m)/s)^2)", X - 5, 1 / (1 + (X - 5) ** 2), seed=1)
    assert result.reason == "confident" and abs(result.parameters["m"]) < 1e-7 and not result.warnings


@pytest.mark.slow
def test_a_peak_in_pure_noise_is_unconfirmed_but_a_line_is_confident():
    peak = en.fit("a*exp(-((x-m)/s)^2) + c", X, NOISE, bounds={"m": (0, 10), "s": (0.5, 3)}, seed=1)
    line, constant = en.fit("a*x + c", X, NOISE, seed=1), en.fit("c + 0*x", X, 1 + NOISE, seed=1)
    assert (peak.reason, line.reason) == ("unconfirmed", "confident")
    assert "no better than a constant" in peak.warnings[0] == line.warnings[0] and not constant.warnings


@pytest.mark.slow
def test_tied_peaks_are_right_or_not_confident():
    clean = 3 * np.exp(-2 * (X - 3) ** 2) + 1.5 * np.exp(-2 * (X - 6) ** 2)
    formula = "a1*exp(-((x-m1)/s1)^2) + a2*exp(-((x-m2)/s2)^2)"
    for seed in range(3):
        ties = ["a2 == a1/2", "s2 == s1"]
        result = en.fit(formula, X, clean + 0.05 * NOISE, constraints=ties, seed=seed, stop=en.Stop(evaluations=3000))
        assert result.reason != "confident" or result.cost <= 0.05**2 * NOISE @ NOISE


@pytest.mark.slow
def test_a_large_constant_in_the_cost_changes_neither_the_fit_nor_its_minima():
    def wave(p):
        return p[0] * np.sin(p[1] * X) - np.sin(7 * X) - 0.1 * NOISE

    parameters = [en.Parameter("a", 0, 9), en.Parameter("w", 0, 20)]
    plain = en.solve(en.Problem(parameters, residuals=wave), seed=1)
    raised = en.solve(en.Problem(parameters, residuals=lambda p: np.append(wave(p), 3e3)), seed=1)
    assert raised.x == pytest.approx(plain.x, rel=1e-4) and raised.reason == "confident" and len(raised.minima) > 2
    rugged = en.solve(en.Problem(box(2, -4, 5), cost=lambda p: 1e6 + rastrigin(p) - rastrigin(0 * p)), seed=1)
    lowest = en.solve(en.Problem(box(2, -4, 5), cost=rastrigin), seed=1)
    assert rugged.x == pytest.approx(lowest.x, abs=1e-3) and len(rugged.minima) > 5 and not rugged.rivals


@pytest.mark.parametrize("seed", range(3))
def test_stalls_on_a_ridge_are_not_listed_as_minima(seed):
    result = en.solve(en.Problem(box(2, -9, 9), cost=lambda p: 1 + 10 * abs(p[0] - p[1]) + abs(sum(p) - 2)), seed=seed)
    assert result.x == pytest.approx([1, 1], abs=1e-6) and len(result.minima) == 1
    assert result.reason == "confident" and result.converged


def test_a_descent_that_runs_out_of_iterations_has_not_converged_and_gives_no_errors():
    problem = en.Problem([en.Parameter("a", 0, 90, start=80), en.Parameter("k", 0, 9, start=8)], residuals=decay)
    short, whole = en.solve(problem, en.Marquardt(iterations=2)), en.solve(problem, en.Marquardt(iterations=99))
    assert not short.converged and np.isnan(short.errors["k"]) and "has not converged" in words(short)
    assert whole.converged and whole.errors["k"] > 0 and words(whole).startswith("The method finished.")


def test_the_command_says_whether_it_has_converged(tmp_path):
    np.savetxt(tmp_path / "d.csv", np.c_[X, DECAY], delimiter=",", header="x,y", comments="")
    assert command_json("fit", "d.csv", "y = a*exp(-k*x)", cwd=tmp_path)["converged"] is True


def test_a_power_of_e_draws_a_warning_before_the_table():
    result = en.fit("a*e^(-k*x)", X, DECAY, seed=1)
    assert words(result).index("write exp(x)") < words(result).index("parameter value error")
    assert not en.fit("a*exp(-k*x) + e", X, DECAY, seed=1).warnings


@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_is_noisy_or_fails_at_random_keeps_its_errors(seed):
    rng = np.random.default_rng(seed)
    clean = en.solve(en.Problem(box(2, 0.01, 5), residuals=decay), seed=seed)
    for model in (lambda p: decay(p) + 2e-3 * rng.standard_normal(X.size), lambda p: decay(p) / (rng.random() > 0.2)):
        result = en.solve(en.Problem(box(2, 0.01, 5), residuals=model), seed=seed)
        assert result.errors == pytest.approx(clean.errors, rel=0.2)


def test_a_simplex_leaves_a_corner_by_a_ridge():
    problem = en.Problem(box(2, -9, 9, start=-9), cost=lambda p: 1 + 10 * abs(p[0] - p[1]) + abs(sum(p) - 2))
    assert en.solve(problem, "nelder-mead", seed=0).x == pytest.approx([1, 1], abs=1e-4)


def test_a_linear_model_ends_after_one_descent_even_if_a_coefficient_is_zero_to_rounding():
    x, y = ((one - one.mean()) / one.std() for one in (X, X + NOISE))
    fit = en.fit(lambda x, a, b: a + b * x, x, y, seed=1)
    assert fit.reason == "confident" and len(fit.starts["cost"]) == 1 and fit.evaluations < 100
    assert fit.x == pytest.approx(np.polyfit(x, y, 1)[::-1], abs=1e-9)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_box_that_is_given_by_its_centre_and_width_gets_its_best_edges(seed):
    x = np.linspace(0, 30, 151)
    y = 5 / (1 + ((x - 17) / 3) ** 4) + np.random.default_rng(5).normal(0, 0.4, x.size)
    total = np.r_[0, np.cumsum(y)]
    least = y @ y - max((total[j] - total[i]) ** 2 / (j - i) for j in range(152) for i in range(j))
    assert en.fit("h*(abs(x - mid) < span/2)", x, y, seed=seed).cost == pytest.approx(least)


def test_swapped_terms_are_no_rival_under_a_constraint():
    x = np.geomspace(0.01, 100, 50)
    y = 0.2 + 0.5 * np.exp(-x / 0.3) + 0.3 * np.exp(-x / 9) + 0.005 * NOISE[:50]
    model = "floor + a*exp(-x/s) + b*exp(-x/t)"
    fit = en.fit(model, x, y, constraints=["a + b + floor == 1"], seed=1, stop=en.Stop(confidence=0.9999))
    ends = fit.starts["x"][fit.starts["minimum"] == 0]
    assert not fit.rivals and len({bool(row[2] < row[4]) for row in ends}) == 2


def test_more_confidence_takes_longer_and_residuals_with_a_pattern_do_too():
    def runs(y, confidence):
        bounds = {"k": (0.01, 10)}
        return en.fit("a*exp(-k*x)", X, y, bounds=bounds, seed=1, stop=en.Stop(confidence=confidence)).evaluations

    assert runs(DECAY, 0.99) < min(runs(DECAY, 0.9999), runs(DECAY + 0.1 * np.sin(X), 0.99))
