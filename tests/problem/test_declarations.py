import numpy as np
import pytest
from scipy.linalg import block_diag
from support import WAVE_BOX, Counted, box, rosenbrock, wave

import ensemble as en


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: en.Parameter("k", 5, 1), "'k'.*swapped"),
        (lambda: en.Parameter("k", 0, 1, log=True), "'k'.*above zero"),
        (lambda: en.Parameter("k", 0, 1, start=2), "'k'.*outside its bounds"),
        (lambda: en.Parameter("k", np.nan, 1), "'k'.*low must be a finite"),
        (lambda: en.Parameter("k", fixed=True), "'k'.*needs a start"),
        (lambda: en.Parameter("k", prior=(1, 0)), "'k'.*deviation must be above 0"),
        (lambda: en.Problem([en.Parameter("a"), en.Parameter("a")], cost=sum), "Duplicate.*'a'"),
        (lambda: en.Problem(box(1, 0, 1)), "exactly one"),
        (lambda: en.Problem(box(1, 0, 1), predict=sum), "go together"),
        (lambda: en.Observations([1, np.nan]), "index 1"),
        (lambda: en.Observations([1, 2], sigma=[1, 0]), "above zero.*index 1"),
        (lambda: en.Observations([1, 2], covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: en.Stop(evaluations=0), "evaluations must be a whole number"),
        (lambda: en.Annealing(cooling="geometrc"), "Did you mean 'geometric'"),
        (lambda: en.solve(en.Problem(box(2, 0, 1), residuals=rosenbrock), "multistrat"), "Did you mean 'multistart'"),
        (lambda: en.solve(en.Problem(box(2, 0, 1), cost=rosenbrock)), "must return one number"),
        (lambda: en.solve(en.Problem(box(2, 0, 1), residuals=lambda p: None)), "real numbers"),
        (lambda: en.solve(en.Problem(box(2, 0, 1), residuals=lambda p: np.ones(3), vectorized=True)), "a row for each"),
        (lambda: en.solve(en.Problem(box(2, 0, 1), residuals=lambda p: np.ones(3 + (p[0] > 0.6)))), "changed length"),
        (lambda: en.fit("a*x", [1, 2, 3], [1, 2]), "x has 3 values, but y has 2"),
        (lambda: en.fit("tau*x", [1, 2], [1, 2], start={"tua": 1}), "Did you mean 'tau'"),
        (lambda: en.fit("a*t + b", [1, 2], [1, 2]), "uses none of the data"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize(
    "method", ["auto", en.Multistart(starts=9), en.Annealing(steps=40), en.Hybrid(steps=9), "marquardt"]
)
def test_the_model_stays_in_the_box_and_is_counted(method):
    parameters = [en.Parameter("a", 0.5, 1), en.Parameter("k", 0.7, 3, log=True, start=1.3), WAVE_BOX[2]]
    model = Counted(wave)
    result = en.solve(
        en.Problem([*parameters, en.Parameter("c", start=0.5, fixed=True)], residuals=model), method, seed=1
    )
    points = np.array(model.points)
    assert (points >= [0.5, 0.7, 0, 0.5]).all() and (points <= [1, 3, 15, 0.5]).all()
    assert points[0, 1] == 1.3
    assert result.evaluations == len(points)
    assert result.cost == min(wave(p) @ wave(p) for p in points) == result.minima[0].cost
    assert result.errors["c"] == 0 and result.x[3] == 0.5


def test_priors_and_correlated_groups_give_generalised_least_squares():
    rng = np.random.default_rng(1)
    design, y = rng.standard_normal((14, 3)), rng.standard_normal(14)
    covariance = 0.1 * 0.7 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    groups = [en.Observations(y[:8], covariance=covariance), en.Observations(y[8:], sigma=0.5, weight=3)]
    parameters = [en.Parameter("a", prior=(1, 0.2)), en.Parameter("b"), en.Parameter("c")]
    result = en.solve(en.Problem(parameters, predict=lambda p: design @ p, observations=groups), seed=1)
    weights = block_diag(np.linalg.inv(covariance), 3 / 0.25 * np.eye(6))
    posterior = np.linalg.inv(design.T @ weights @ design + np.diag([25, 0, 0]))
    assert result.x == pytest.approx(posterior @ (design.T @ weights @ y + [25, 0, 0]), rel=1e-7)
    assert result.covariance == pytest.approx(posterior, rel=1e-6)


@pytest.mark.parametrize("model", ["y = a*x + b", lambda x, a, b: a * x + b])
@pytest.mark.parametrize(
    ("sigma", "absolute", "cov"), [(None, None, True), (0.5, None, "unscaled"), (0.5, False, True)]
)
def test_a_line_matches_polyfit(model, sigma, absolute, cov):
    x = np.arange(12.0)
    y = 3 * x - 2 + np.random.default_rng(2).standard_normal(12)
    expected, covariance = np.polyfit(x, y, 1, w=np.full(12, 1 / (sigma or 1)), cov=cov)
    result = en.fit(model, x, y, sigma=sigma, absolute_sigma=absolute, seed=1)
    assert result.x == pytest.approx(expected, rel=1e-8)
    assert result.covariance == pytest.approx(covariance, rel=1e-6)
    assert ("not rescaled" in str(result)) == (cov == "unscaled")


def test_only_undetermined_parameters_lose_their_errors():
    x = np.arange(12.0)
    y = 3 * x - 2 + np.random.default_rng(2).standard_normal(12)
    for model in "a*b*x + c", lambda x, a, b, c: a * b * x + c:
        result = en.fit(model, x, y, seed=1)
        assert np.isnan([result.errors["a"], result.errors["b"]]).all()
        assert result.errors["c"] == pytest.approx(np.polyfit(x, y, 1, cov=True)[1][1, 1] ** 0.5, rel=0.06)
        assert len(result.minima) == 1


def test_observations_of_no_weight_change_no_error():
    x = np.arange(12.0)
    y = 3 * x + np.random.default_rng(2).standard_normal(12)
    groups = [en.Observations(y), en.Observations(-y, weight=0)]
    padded = en.solve(en.Problem(box(1, 0, 9), predict=lambda p: np.tile(p * x, 2), observations=groups))
    assert padded.errors["p0"] == pytest.approx(en.fit("a*x", x, y).errors["a"])


def test_a_complex_value_in_part_of_the_box_is_a_failure_there():
    result = en.solve(en.Problem(box(1, -1, 9), cost=lambda p: (float(p[0]) ** 0.5 - 2) ** 2), "random", seed=1)
    assert result.failures > 0 and result.x == pytest.approx([4], abs=0.02)
