import sys

import numpy as np
import pytest
from scipy.optimize import rosen
from support import ROOT, WAVE_BOX, box, rastrigin, reference, wave

import ensemble as en
from ensemble.methods.auto.components import components_from_bounds
from ensemble.problem.space import Space

sys.path.insert(0, str(ROOT / "benchmarks"))
import race
from peers import solvers
from suites import everyday, nist, other

X = np.linspace(0, 10, 50)
NOISE = np.random.default_rng(0).standard_normal(X.size)


@pytest.mark.parametrize(("suite", "most"), [("everyday", 250), ("other", 1500), ("nist", 140)])
@pytest.mark.slow
def test_few_evaluations_reach_the_best_fit(suite, most):
    cases = nist.cases(reference("nist")) if suite == "nist" else {"everyday": everyday, "other": other}[suite].cases()
    runs = {case.name: [race.attempt(case, solvers.ensemble, seed) for seed in range(4)] for case in cases}
    solved, evaluations, _ = race.summary(runs)
    assert solved >= 0.95 and evaluations <= most


def test_nist_with_only_the_formula_and_the_data():
    reached = 0
    for name, formula in nist.FORMULAS.items():
        case = nist.load(name, reference("nist"))
        target = 1.001 * case.certified_cost + 1e-14
        reached += en.fit(formula, case.columns, case.y, seed=1, stop=en.Stop(target=target)).cost <= target
    assert reached >= 26


@pytest.mark.parametrize("formula", [False, True])
@pytest.mark.parametrize(("size", "time"), [(1e-12, 1), (1e12, 1), (1, 1e-12), (1e-12, 1e12)])
def test_parameters_of_any_size(size, time, formula):
    model = "a*exp(-x/tau) + c" if formula else lambda x, a, tau, c: a * np.exp(-x / tau) + c
    y = 3 * np.exp(-X / 2) + 1 + 0.01 * NOISE
    plain, scaled = en.fit(model, X, y, seed=1), en.fit(model, time * X, size * y, seed=1)
    assert plain.x == pytest.approx([3, 2, 1], abs=0.03)
    assert scaled.x / [size, time, size] == pytest.approx(plain.x, rel=1e-6)
    assert np.sqrt(np.diag(scaled.covariance)) / [size, time, size] == pytest.approx(
        list(plain.errors.values()), rel=1e-4
    )


@pytest.mark.parametrize("method", ["auto", "marquardt"])
@pytest.mark.parametrize("bounds", [(0, np.inf), (0, 50), (-np.inf, 7), (-np.inf, np.inf)])
def test_one_sided_bounds_and_a_start_at_zero(bounds, method):
    parameters = [en.Parameter("a", *bounds, start=0), en.Parameter("k", *bounds, start=0)]
    problem = en.Problem(parameters, residuals=lambda p: p[0] * np.exp(-p[1] * X) - 3 * np.exp(-0.4 * X))
    assert en.solve(problem, method, seed=1).x == pytest.approx([3, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "multistart"])
@pytest.mark.parametrize("digits", [4, 5, 8])
def test_output_rounded_as_a_simulator_prints_it(digits, method):
    def exact(p):
        return p[0] * np.exp(-p[1] * X) * np.cos(p[2] * X) + 10

    data = en.Observations(exact([3, 0.3, 1.7]) + 0.05 * NOISE, 0.05)
    models = exact, lambda p: [float(f"{value:.{digits}g}") for value in exact(p)]
    smooth, rounded = (en.solve(en.Problem(box(3, 0, 5), predict=f, observations=data), method, seed=1) for f in models)
    errors = np.array(list(smooth.errors.values()))
    assert (np.abs(rounded.x - smooth.x) < (0.6 if digits == 4 else 0.2) * errors).all()
    assert list(rounded.errors.values()) == pytest.approx(errors, rel=0.1)


@pytest.mark.slow
def test_a_plain_cost_that_is_rugged_rotated_and_negative():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    result = en.solve(en.Problem(box(3, -5, 5), cost=lambda p: rastrigin(rotation @ (p - 1.2)) - 40), seed=1)
    assert result.cost == pytest.approx(-40, abs=1e-8) and result.x == pytest.approx([1.2] * 3, abs=1e-5)


def test_the_summary_says_how_sure_the_search_is():
    problem = en.Problem(WAVE_BOX, residuals=wave)
    sure, unsure = en.solve(problem, seed=1), en.solve(problem, seed=1, stop=en.Stop(evaluations=150))
    assert sure.reason == "confident" and sure.minima[0].hits > 1
    assert f"found by {sure.minima[0].hits} of" in str(sure) and "chance" not in str(sure)
    assert "a better fit may exist" in str(unsure) and "resume with more" in str(unsure)
    assert en.solve(problem, seed=1, stop=en.Stop(confidence=0.9999)).evaluations > sure.evaluations


def test_a_flat_valley_is_one_minimum():
    result = en.fit("exp(-a*b*x)", X, np.exp(-0.6 * X) + 0.01 * NOISE, bounds={"a": (0.1, 5), "b": (0.1, 5)}, seed=1)
    assert result.reason == "confident" and len(result.minima) == 1 and result.minima[0].hits > 3


def test_layers_are_guessed_from_repeating_bounds():
    bounds = [(0, 1)] + [(10, 400), (5, 100)] * 3 + [(0, 2)]
    space = Space([en.Parameter(f"p{i}", *pair) for i, pair in enumerate(bounds)])
    assert [part.shape.tolist() for part in components_from_bounds(space, np.zeros(8, bool))] == [
        [1, 2],
        [3, 4],
        [5, 6],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_plain_cost_of_zero_is_one_minimum(seed):
    for parameters, cost in (box(2, -5, 5), rosen), ([en.Parameter("a")], lambda p: (p[0] - 3) ** 2):
        result = en.solve(en.Problem(parameters, cost=cost), seed=seed)
        assert result.reason == "confident" and len(result.minima) == 1


def test_noise_makes_no_rival_minima_and_does_not_bar_a_resume(tmp_path):
    rng, y = np.random.default_rng(0), 3 * np.exp(-X / 2) + 0.05 * NOISE
    problem = en.Problem(
        box(2, 0, 9), residuals=lambda p: p[0] * np.exp(-X * p[1]) - y + 1e-4 * rng.standard_normal(50)
    )
    en.solve(problem, seed=1, output=tmp_path / "run.h5", stop=en.Stop(evaluations=300))
    result = en.solve(problem, output=tmp_path / "run.h5", resume=True)
    assert result.reason == "confident" and sum(minimum.cost < 1.1 * result.cost for minimum in result.minima) == 1


@pytest.mark.parametrize("seed", range(1, 7))
def test_coarse_rounding_is_seen_at_once_whatever_the_seed(seed):
    def exact(p):
        return p[0] * np.exp(-p[1] * X) * np.cos(p[2] * X) + 10

    data = en.Observations(exact([3, 0.3, 1.7]) + 0.05 * NOISE, 0.05)
    problem = en.Problem(box(3, 0, 5), predict=lambda p: [float(f"{y:.4g}") for y in exact(p)], observations=data)
    result = en.solve(problem, seed=seed)
    assert result.reason == "confident" and result.evaluations < 5000
    assert np.isfinite(list(result.errors.values())).all()


def test_a_pattern_beside_a_rate_that_has_never_had_a_slope_is_not_the_end():
    """Nearly all over this box, a decay has died out after the first row."""
    case = nist.load("MGH17", reference("nist"))
    parameters = [en.Parameter(f"p{i}", *ends) for i, ends in enumerate(case.box())]
    result = en.solve(en.Problem(parameters, residuals=case.residual_function()), seed=980159993)
    assert result.cost == pytest.approx(case.certified_cost, rel=1e-6)


def test_a_whole_number_of_cycles_with_an_unbounded_phase():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2 * np.pi, 60)
    y = np.cos(37 * x + 1) + 0.1 * rng.standard_normal(60)
    assert en.fit("a*cos(n*x+ph)+c", x, y, integer=["n"], bounds={"n": (1, 100)}, seed=2).parameters["n"] == 37


def test_a_peak_of_few_counts_is_better_than_a_constant():
    x = np.linspace(0, 500, 200)
    y = np.random.default_rng(1014).poisson(15 * np.exp(-0.5 * ((x - 333) / 4) ** 2) + 2)
    result = en.fit("a*exp(-0.5*((x-m)/w)**2)+c", x, y, loss="poisson", seed=1)
    assert result.reason == "confident" and result.parameters["m"] == pytest.approx(333, abs=3)
