import os

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from support import Counted

import ensemble as en

X = np.linspace(0.2, 3, 12)
NOISE = np.random.default_rng(0).standard_normal(X.size)
Y = 1 + 2 * X + 0.3 * NOISE
SATURATING = 5 * X / (3 + X) + 0.12 * NOISE


def line(**settings):
    return en.fit("y = a + b*x", X, Y, seed=1, **settings)


def test_a_line_has_the_textbook_interval_for_a_few_runs():
    f = Counted(lambda p: {"far": p[0] + 10 * p[1], "grid": p[0] + p[1] * np.eye(2)})
    found = en.forecast(line(), f)
    design = np.column_stack([X**0, X])
    best, (squares,), *_ = np.linalg.lstsq(design, Y)
    error = np.sqrt(squares / 10 * ([1, 10] @ np.linalg.inv(design.T @ design) @ [1, 10]))
    far = found["far"]
    assert (far.value, far.error) == pytest.approx((best @ [1, 10], error))
    assert (far.low, far.high) == pytest.approx(stats.t(10, far.value, error).interval(0.9))
    assert (far.method, far.warnings, found["grid"].high.shape, len(f.points)) == ("linear", (), (2, 2), 9)


def test_a_curved_forecast_has_the_image_of_the_parameters_interval():
    result = line(sigma=1.0)
    found = en.forecast(result, {"growth": "exp(3*b)"}, level=0.8)["growth"]
    ends = stats.norm(result.parameters["b"], result.errors["b"]).interval(0.8)
    assert found.method == "gaussian" and np.log([found.low, found.high]) / 3 == pytest.approx(ends, abs=0.01)


def test_a_curved_fit_has_the_profile_interval_of_its_forecast():
    result = en.fit("y = v*x/(k + x)", X, SATURATING, sigma=0.12, bounds={"v": (0, 90), "k": (0, 90)}, seed=1)
    found = en.forecast(result, {"far": "v*20/(k + 20)"})["far"]

    def rise(far):
        best = optimize.least_squares(lambda k: (far * (k + 20) / 20 * X / (k + X) - SATURATING) / 0.12, [3.0])
        return 2 * best.cost - result.cost - stats.chi2(1).ppf(0.9)

    ends = [optimize.brentq(rise, found.value, found.value * factor) for factor in (0.5, 2)]
    assert found.method == "refitted" and found.warnings == ()
    assert [found.low, found.high] == pytest.approx(ends, abs=0.04 * np.ptp(ends))


def test_a_bound_cuts_the_interval_off():
    result = en.fit("y = a + b*x", X, Y - 0.9, sigma=0.3, bounds={"a": (0, 9)}, seed=1)
    found = en.forecast(result, {"a": "a"})["a"]
    assert found.low == 0 and found.high == pytest.approx(result.x[0] + 1.645 * result.errors["a"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "clean", "sigma", "quantity", "truth"),
    [
        ("a + b*x", 1 + 2 * X, 0.3, "a + 10*b", 21),
        ("a*x/(b + x)", 5 * X / (3 + X), 0.12, "a*20/(b + 20)", 100 / 23),
    ],
    ids=["linear", "curved"],
)
@pytest.mark.thorough
def test_intervals_cover_the_truth(formula, clean, sigma, quantity, truth):
    holds = 0
    for seed in range(200):
        y = clean + sigma * np.random.default_rng(seed).standard_normal(X.size)
        result = en.fit(formula, X, y, start={"a": 3, "b": 2}, method="marquardt", seed=seed)
        found = en.forecast(result, {"f": quantity}, draws=512)["f"]
        holds += found.low <= truth <= found.high
    assert 170 <= holds <= 190


def test_a_posterior_and_an_ensemble_are_used():
    sampled = en.sample(line(sigma=0.3), draws=200, temperatures=1)
    found = en.forecast(sampled, lambda p: {"b": p[1]})["b"]
    assert found.method == "posterior"
    assert [found.low, found.value, found.high] == pytest.approx(
        np.quantile(sampled.posterior.draws["b"], [0.05, 0.5, 0.95]), abs=0.005
    )
    parameters = [en.Parameter(name, prior=(1, 2)) for name in "ab"]
    problem = en.Problem(parameters, predict=lambda p: p[0] + p[1] * X, observations=en.Observations(Y, sigma=0.3))
    smoothed = en.solve(problem, "smoother", seed=1)
    found = en.forecast(smoothed, {"b": "b"})["b"]
    assert found.method == "ensemble" and found.error == pytest.approx(smoothed.errors["b"])


def test_a_rival_minimum_widens_the_interval():
    result = en.fit(
        "y = a + b**2*x + 0.01*b*x**2", X, Y, bounds={"b": (-3, 3)}, method=en.Multistart(starts=12), seed=1
    )
    found = en.forecast(result, {"b": "b"})["b"]
    assert len(result.rivals) == 1 and found.low < -1.35 and found.high > 1.35 and found.error > 1


def test_a_twin_widens_only_what_differs_there():
    result = en.fit("y = a + b**2*x", X, Y, bounds={"b": (-3, 3)}, method=en.Multistart(starts=12), seed=1)
    found = en.forecast(result, {"b": "b", "a": "a"})
    assert found["b"].low < -1.4 and found["b"].high > 1.4 and "Other minima" in found["b"].warnings[0]
    alone = en.forecast(line(), {"a": "a"})["a"]
    assert (found["a"].low, found["a"].high) == pytest.approx((alone.low, alone.high), abs=0.02)
    assert found["a"].warnings == ()


@pytest.mark.parametrize("seed", [1, 57])
def test_an_undetermined_combination_is_named_and_a_determined_one_has_its_error(seed):
    y = 1 + 2 * X + 0.3 * np.random.default_rng(seed).standard_normal(X.size)
    found = en.forecast(en.fit("y = c + a*b*x", X, y, sigma=0.3, seed=seed), {"open": "a + b", "far": "c + 10*a*b"})
    assert (found["open"].error, found["open"].low, found["open"].high) == (np.inf, -np.inf, np.inf)
    assert "a combination of a and b" in found["open"].warnings[0]
    plain = en.forecast(en.fit("y = c + s*x", X, y, sigma=0.3, seed=seed), {"far": "c + 10*s"})["far"]
    assert (found["far"].value, found["far"].error) == pytest.approx((plain.value, plain.error), rel=0.01)


def test_a_scenario_is_run_with_the_parameters_of_the_same_names():
    parameters = [en.Parameter("b"), en.Parameter("shift", start=5, fixed=True), en.Parameter("a")]
    scenario = en.Problem(parameters, residuals=lambda p: p[2] + p[0] * np.array([0, 10]) + p[1])
    found = en.forecast(line(), scenario)["forecast"]
    same = en.forecast(line(), {"f": "a + 10*b + 5"})["f"]
    assert (found.low[1], found.high[1]) == pytest.approx((same.low, same.high))
    with pytest.raises(en.InputError, match="outside the scenario's bounds"):
        en.forecast(line(), en.Problem([en.Parameter("a", 5, 6)], residuals=lambda p: p))


def test_failures_are_told():
    with pytest.raises(en.InputError, match="fails at the best fit: KeyError"):
        en.forecast(line(), lambda p: {}["k"])
    with pytest.raises(en.InputError, match="'c', which is not a parameter"):
        en.forecast(line(), {"f": "c"})
    with pytest.raises(en.InputError, match="Give its errordef, or sample it first"):
        en.forecast(en.solve(en.Problem([en.Parameter("a", -1, 1)], cost=lambda p: p[0] ** 2)), {"f": "a"})
    result = line()
    found = en.forecast(result, lambda p: {"f": p[1] if p[1] < result.x[1] + result.errors["b"] else np.nan})["f"]
    assert "draws, which are left out" in found.warnings[0]


def test_an_interrupted_forecast_goes_on_and_joins_the_file(tmp_path):
    model = Counted(lambda p: p[0] * X / (p[1] + X) - SATURATING)
    problem = en.Problem([en.Parameter(name, 0, 90) for name in "vk"], residuals=model)
    path = tmp_path / "fit.h5"
    result = en.solve(problem, seed=1, output=path)
    model.points.clear()
    whole = en.forecast(result, {"far": "v*20/(k + 20)"})["far"]
    runs = len(model.points)

    def interrupted(p):
        if len(model.points) == runs + runs // 2:
            raise KeyboardInterrupt
        return model(p)

    with pytest.raises(KeyboardInterrupt):
        en.forecast(
            path, {"far": "v*20/(k + 20)"}, problem=en.Problem(problem.parameters, residuals=interrupted), output=path
        )
    with pytest.raises(en.InputError, match="was stopped"):
        en.forecast(path, {"other": "k"}, output=path)
    for _ in range(2):
        found = en.forecast(path, {"far": "v*20/(k + 20)"}, problem=problem, output=path, resume=True)["far"]
        assert vars(found) == vars(whole) and len(model.points) < 2.4 * runs
    unchecked = en.forecast(path, lambda p: {"<b>$a$": p}, output=path)
    assert "not at hand" in unchecked["<b>$a$"].warnings[0] and os.listdir(tmp_path) == ["fit.h5"]

    loaded = en.load(path)
    assert vars(loaded.forecasts["far"]) == vars(whole) and "<b>$a$[1]" in loaded.summary()
    loaded.to_csv(tmp_path / "forecasts.csv", "forecasts")
    assert pd.read_csv(tmp_path / "forecasts.csv")["high"][0] == pytest.approx(whole.high)
    loaded.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "The forecasts, and their intervals" in page and "<b>$a$" not in page
    assert len(en.plot.forecasts(unchecked, Figure().add_subplot())) == 1


def test_a_threshold_that_no_axis_crosses_is_found():
    problem = en.Problem([en.Parameter(f"p{i}") for i in range(10)], residuals=lambda p: p, absolute_sigma=True)
    result = en.solve(problem, "marquardt")
    for seed in range(4):
        found = en.forecast(result, lambda p: max(p.sum() - 3, 0), seed=seed)["forecast"]
        assert found.high == pytest.approx(1.645 * 10**0.5 - 3, rel=0.2)


def test_an_unseen_parameter_may_matter_far_from_where_it_ended():
    problem = en.Problem([en.Parameter("a"), en.Parameter("c", 0, 10, start=1)], residuals=lambda p: p[0] - Y)
    found = en.forecast(en.solve(problem, "marquardt"), lambda p: {"a": p[0], "f": p[0] + max(p[1] - 5, 0)})
    assert found["f"].high == np.inf and np.isfinite(found["a"].high)


def test_another_model_is_refused_as_the_fits():
    problems = [en.Problem([en.Parameter("a")], residuals=lambda p, k=k: k * p[0] - Y) for k in (1, 10)]
    with pytest.raises(en.InputError, match="the model has changed"):
        en.forecast(en.solve(problems[0]), {"a": "a"}, problem=problems[1])


def test_an_active_inequality_and_few_counts_are_sampled():
    result = en.fit("a + b*x", X, Y - 0.3, sigma=0.3, constraints=["a >= 0.97"], seed=1)
    found = en.forecast(result, {"a": "a"}, draws=400)["a"]
    free = line(sigma=0.3)
    cut = stats.truncnorm((0.97 - free.x[0] + 0.3) / free.errors["a"], np.inf, free.x[0] - 0.3, free.errors["a"])
    assert found.method == "posterior" and (found.low, found.high) == pytest.approx(cut.interval(0.9), abs=0.04)
    counted = en.fit("rate + 0*x", [1, 2, 3], [1, 0, 2], loss="poisson", bounds={"rate": (0, 50)}, seed=1)
    found = en.forecast(counted, {"total": "3*rate"}, draws=400)["total"]
    assert (found.low, found.high) == pytest.approx(stats.gamma(4).interval(0.9), rel=0.2)


def test_a_forecast_does_not_depend_on_those_beside_it():
    alone = en.forecast(line(), {"b": "b"})["b"]
    both = en.forecast(line(), {"b": "b", "wild": "sqrt(b - 1.85)"})
    assert vars(both["b"]) == vars(alone) and both["wild"].method == "gaussian"
