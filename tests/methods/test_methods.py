import dataclasses

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import WAVE_BOX, Counted, box, command, command_json, rastrigin, rosenbrock, wave, write

import ensemble as en
from ensemble.numerics.line_search import golden_section
from ensemble.results.result import fit_of

VALLEY = [en.Parameter("x", -2, 2, start=-1.2), en.Parameter("y", -2, 2, start=1)]


@pytest.mark.parametrize("model", [{"residuals": rosenbrock}, {"cost": rosen}, {"cost": rosen, "gradient": rosen_der}])
@pytest.mark.parametrize("method", [en.NelderMead(), en.Descent(), en.Descent(direction="dfp")])
def test_local_methods_follow_rosenbrocks_valley(method, model):
    result = en.solve(en.Problem(VALLEY, **model), method)
    assert result.x == pytest.approx([1, 1], abs=1e-5) and result.reason == "finished" and result.evaluations < 1500


def test_steepest_descent_zigzags_at_its_known_rate():
    """From the worst start, exact line searches cut the cost by ((κ − 1)/(κ + 1))² each time."""
    parameters = [en.Parameter("x", -20, 20, start=9), en.Parameter("y", -20, 20, start=1)]
    result = en.solve(
        en.Problem(parameters, cost=lambda p: p[0] ** 2 + 9 * p[1] ** 2), en.Descent(direction="steepest")
    )
    costs = result.trace["cost"][:8]
    assert costs[1:] / costs[:-1] == pytest.approx([0.64] * 7, rel=1e-4) and result.cost < 1e-9


def test_the_line_search_finds_minima_and_stops_at_the_bound():
    centres = np.array([1e-3, 0.7, 40, 40])

    def along(rows, t):
        return (t - centres[rows]) ** 2
        yield

    with pytest.raises(StopIteration) as end, np.errstate(all="ignore"):
        next(golden_section(along, centres**2, -2 * centres, np.array([99, 99, 99, 5])))
    assert end.value.value[0] == pytest.approx([1e-3, 0.7, 40, 5])


@pytest.mark.parametrize("direction", ["step", "bfgs"])
def test_one_parameter(direction):
    problem = en.Problem([en.Parameter("x", -3, 3, start=0.3)], cost=lambda p: (p[0] - 1) ** 2 * (p[0] + 1) ** 2)
    assert en.solve(problem, en.Descent(direction=direction)).x == pytest.approx([1], abs=1e-6)


def test_stepping_obeys_its_iterations_and_its_tolerance():
    def costs(**settings):
        problem = en.Problem([en.Parameter("x", -3, 3, start=-2)], cost=lambda p: (p[0] - 1) ** 2 + 1)
        return en.solve(problem, en.Descent(direction="step", **settings)).trace["cost"]

    assert len(costs(iterations=3)) == 1 + 3
    gains = -np.diff(loose := costs(tolerance=0.01)) / loose[1:]
    assert 0 < gains[-1] <= 0.01 < gains[:-1][gains[:-1] > 0].min()
    assert len(loose) < len(costs()) and costs()[-1] == pytest.approx(1, abs=1e-11)


def test_marquardts_stopping_tests_and_step_cap():
    def path(**settings):
        problem = en.Problem(VALLEY, residuals=lambda p: [*rosenbrock(p), 0.1 * (p[0] + p[1]) ** 2])
        return en.solve(problem, en.Marquardt(**settings)).trace["x"]

    for looser in "cost_tolerance", "step_tolerance", "gradient_tolerance", "gradient_fall":
        assert len(path(**{looser: 0.05})) < len(path())
    assert np.abs(np.diff(path(longest_step=0.03), axis=0)).max() == pytest.approx(0.03)
    assert path(longest_step=0.03)[-1] == pytest.approx(path()[-1], abs=1e-4)


@pytest.mark.parametrize(
    "method", ["nelder-mead", "descent", "random", "two-stage", "annealing", "hybrid", "subspaces"]
)
def test_every_method_solves_for_linear_parameters(method):
    x = np.linspace(0, 1, 9)
    parameters = [en.Parameter("a", -1e6, 1e6), en.Parameter("b", -1e6, 1e6, linear=True), en.Parameter("k", 1, 1.001)]
    problem = en.Problem(parameters, residuals=lambda p: p[0] * np.exp(p[2] * x) + p[1] - 3 * np.exp(x) - 4)
    assert en.solve(problem, method, seed=1, stop=en.Stop(evaluations=150)).x[:2] == pytest.approx([3, 4], abs=0.01)


@pytest.mark.parametrize("outer", [en.Multistart(starts=1), en.TwoStage(samples=1)])
def test_the_longest_step_of_an_inner_method_holds_for_linear_parameters(outer):
    x = np.linspace(0, 1, 9)
    parameters = [en.Parameter("a", 0, 100, start=1), en.Parameter("k", 0, 2, start=1)]
    problem = en.Problem(parameters, residuals=lambda p: p[0] * np.exp(-p[1] * x) - 50 * np.exp(-x))
    method = dataclasses.replace(outer, local=en.Marquardt(longest_step=0.01, iterations=3))
    legs = fit_of(en.solve(problem, method, seed=1)).contents.table("legs")
    assert 0 < np.abs(legs["x"] - legs["start"]).max() <= 0.03 + 1e-12


def starts(**settings):
    method = en.Multistart(local=en.NelderMead(iterations=1), **settings)
    legs = fit_of(en.solve(en.Problem(box(2, 0, 1), cost=sum), method, seed=1)).contents.table("legs")
    return legs["start"][legs["chain"] >= 0]


@pytest.mark.parametrize("empty", ["", 0, False, {}])
@pytest.mark.parametrize(("setting", "words"), [("local", "Unknown local method"), ("batch", "batch must be a whole")])
def test_an_empty_setting_is_not_taken_for_one_left_out(setting, words, empty):
    with pytest.raises(en.InputError, match=words):
        en.Multistart(**{setting: empty})


def test_designs_of_starts():
    assert (np.arange(20) == np.sort((20 * starts(starts=20, design="latin")).astype(int), axis=0).T).all()
    assert len({tuple(cell) for cell in (4 * starts(starts=16, design="sobol")).astype(int)}) == 16
    assert starts(starts=[[0.1, 0.2], [1, 0]]).tolist() == [[0.1, 0.2], [1, 0]]
    with pytest.raises(en.InputError, match="Start 1 is outside the bounds of 'p0'"):
        starts(starts=[[0, 0], [2, 0]])


def test_random_search_has_its_sample_size_rule_and_its_sub_box():
    problem = en.Problem(box(2, 0, 10), cost=(model := Counted(sum)))
    assert en.solve(problem, en.RandomSearch(share=0.2, probability=0.99)).evaluations == 2 + 21  # with the probe's
    capped = en.solve(problem, "random", stop=en.Stop(evaluations=300))
    draws = capped.evaluations - 2
    assert f"{100 * (1 - 0.05 ** (1 / draws)):.3g}% of the space" in " ".join(str(capped).split())
    model.points.clear()
    en.solve(problem, en.RandomSearch(samples=2000, preferred={"p1": (2, 3)}, preferred_share=0.3), seed=1)
    assert np.mean([2 <= p[1] <= 3 for p in model.points]) == pytest.approx(0.3 + 0.7 * 0.1, abs=0.02)


def test_the_second_stage_stays_in_its_sub_box():
    model = Counted(lambda p: np.sum((p - 0.3) ** 2))
    result = en.solve(en.Problem(box(2, 0, 1), cost=model), "two-stage", seed=1)
    assert result.x == pytest.approx([0.3, 0.3], abs=1e-6) and np.ptp(model.points[22:], axis=0).prod() <= 0.25


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, [[f"p{i}", f"p{i + 8}"] for i in range(8)]])
def test_subspaces_solve_sixteen_parameters_in_coupled_pairs(groups):
    def residuals(p):
        z = np.concatenate([p[:8] + p[8:] - 1, p[:8] - 0.5 * p[8:] - 0.4])
        return np.concatenate([z, 3 * np.sin(np.pi * z)])

    problem, stop = en.Problem(box(16, -2, 2), residuals=residuals), en.Stop(evaluations=15_000, target=1e-8)
    assert en.solve(problem, en.Subspaces(groups=groups, size=2), seed=1, stop=stop).reason == "target"
    assert en.solve(problem, "multistart", seed=1, stop=stop).cost > 1


@pytest.mark.slow
def test_subspaces_on_a_plain_cost():
    result = en.solve(en.Problem(box(12, -5, 5), cost=lambda p: rastrigin(p - 1)), en.Subspaces(size=2), seed=1)
    assert result.cost < 1e-8 and result.reason == "confident"


@pytest.mark.parametrize("method", ["auto", "marquardt", "nelder-mead", en.Multistart(starts=1), en.Hybrid(steps=1)])
def test_a_run_starts_from_an_earlier_one(method):
    earlier, model = en.solve(en.Problem(WAVE_BOX, residuals=wave), seed=1), Counted(lambda p: wave(p[::-1]))
    narrower = [en.Parameter("c", start=0.4, fixed=True), WAVE_BOX[2], WAVE_BOX[1], en.Parameter("a", 0, 1.5)]
    result = en.solve(en.Problem(narrower, residuals=model), method, seed=1, from_run=earlier)
    assert model.points[0] == pytest.approx([0.4, earlier.x[2], earlier.x[1], 1.5])
    assert result.parameters["w"] == pytest.approx(3.1, abs=0.1)


@pytest.mark.slow
def test_the_toolbox_from_a_campaign(tmp_path):
    campaign = """
        [model]
        formula = "y = a*x + b"
        constraints = ["a <= 100"]
        [[data]]
        file = "one.csv"
        covariance = "v.csv"
        [[data]]
        file = "two.csv"
        sigma = 0.5
        weight = 3
        [[priors]]
        mean = { a = 1, b = 0 }
        covariance = [[1, 0.5], [0.5, 2]]
        [method]
        name = "multistart"
        starts = 4
        design = "latin"
        local = { name = "descent", direction = "dfp" }
    """
    write(tmp_path, c_toml=campaign, one_csv="x,y\n1,2\n2,4.5", two_csv="x,y\n3,6\n4,9", v_csv="1,0.3\n0.3,2")
    design, y = np.array([[1, 1], [2, 1], [3, 1], [4, 1], [1, 0], [0, 1.0]]), np.array([2, 4.5, 6, 9, 1, 0])
    covariance = np.diag([1, 2, 0.25 / 3, 0.25 / 3, 1, 2])
    covariance[[0, 1, 4, 5], [1, 0, 5, 4]] = 0.3, 0.3, 0.5, 0.5
    weights = design.T @ np.linalg.inv(covariance)
    for more in [], ["--method", "marquardt", "--from", "c.h5"]:
        result = command_json("run", "c.toml", *more, cwd=tmp_path)
        assert list(result["parameters"].values()) == pytest.approx(
            np.linalg.solve(weights @ design, weights @ y), rel=1e-5
        )
    words = ["--constraint", "1 <= a <= 0", "--loss", "l1", "--evaluations", 900]
    assert "This is not a fit" in command("fit", "one.csv", "a*x", *words, cwd=tmp_path, status=1).stdout


@pytest.mark.parametrize(("slope", "status"), [("3 * p[1] ** 2", 0), ("3 * p[1]", 1)])
def test_check_compares_derivatives_with_differences(tmp_path, slope, status):
    model = f"""
        r = lambda p: [p[0] * 2, p[1] ** 3]
        J = lambda p: [[2, 0], [0, {slope}]]
        g = lambda p: [8 * p[0], 2 * p[1] ** 3 * {slope}]
    """
    campaign = 'model = { residuals = "m.py:r", jacobian = "m.py:J", gradient = "m.py:g" }\n'
    write(
        tmp_path,
        m_py=model,
        c_toml=campaign + "parameters = { u = { start = 0 }, v = { low = 1, high = 9, log = true } }",
    )
    printed = command("check", "c.toml", cwd=tmp_path, status=status).stdout
    assert printed.count("DISAGREES with differences for v (" if status else "agrees with differences") == 2
