import numpy as np
import pytest
from scipy.optimize import least_squares
from stepping import rows, stepper_for

import ensemble as en
from ensemble.engine.leg import Point
from ensemble.uncertainty.polish import Polish

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-T) + 0.05 * np.cos(7 * T)
BOX = [(0, 9)] * 2


def decay(p):
    return p[0] * np.exp(-p[1] * T) - Y


def slopes(p):
    return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])


def covariance_at(p):
    return np.linalg.inv(slopes(p).T @ slopes(p))


def polished(stepper, start, polish=True):
    objective, u = stepper.objective, rows(start)
    values = objective.values(u, np.reshape(objective.functions["values"](u[0]), (1, -1)))
    best = Point(u[0], values.cost[0], values.r[0], None, values.constraints[0], 0.0)
    return stepper.finish(Polish.at(objective, best, polish))


@pytest.mark.parametrize("jacobian", [None, slopes])
def test_the_polish_reaches_the_minimum_and_its_covariance_to_many_digits(jacobian):
    end = polished(stepper_for(BOX, residuals=decay, jacobian=jacobian), [3.01, 1.02])
    expected = least_squares(decay, [3, 1], slopes, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert end.u[0] == pytest.approx(expected.x, rel=1e-8)
    assert end.cost == pytest.approx(2 * expected.cost, rel=1e-12)
    assert end.covariance == pytest.approx(covariance_at(end.u[0]), rel=2e-8)  # as near as the point itself
    assert end.combinations is None


def test_without_a_polish_the_point_stays_and_still_has_its_covariance():
    end = polished(stepper_for(BOX, residuals=decay), [2, 2], polish=False)
    assert end.u.tolist() == [[2, 2]]
    assert end.covariance == pytest.approx(covariance_at([2, 2]))


@pytest.mark.parametrize("budget", [2, 3, 4, 12, 20, 25, 30])
def test_the_polish_leaves_enough_of_a_small_budget_for_the_covariance(budget):
    end = polished(stepper_for(BOX, budget=budget, residuals=decay), [1, 3])
    assert end.covariance == pytest.approx(covariance_at(end.u[0]), rel=1e-5)


def test_with_too_little_for_a_jacobian_there_is_no_covariance():
    assert polished(stepper_for(BOX, budget=1, residuals=decay), [1, 3]).covariance is None


def test_a_parameter_whose_best_value_is_zero_has_the_right_error():
    t = np.linspace(-1, 1, 11)
    stepper = stepper_for([(-9, 9)] * 2, residuals=lambda p: p[0] + p[1] * t - 2 - t**2)
    assert polished(stepper, [2, 0.01]).covariance.diagonal() == pytest.approx([1 / 11, 1 / (t @ t)], rel=1e-5)


def test_a_smooth_plain_cost_is_polished_and_has_no_covariance():
    end = polished(stepper_for([(-9, 9)] * 5, cost=lambda p: np.sum(np.exp(p) - 2 * p)), np.linspace(0.6, 0.8, 5))
    assert end.u == pytest.approx(np.log(2), abs=1e-6)
    assert end.covariance is None


def test_the_last_digits_of_a_kink_at_a_cost_of_zero_raise_no_doubt():
    parameters = [en.Parameter(name, -5, 5) for name in "ab"]
    result = en.solve(en.Problem(parameters, cost=lambda p: np.sqrt(np.abs(p - 1)).sum()), seed=1)
    assert result.reason == "confident" and result.x == pytest.approx([1, 1])


def test_a_plain_cost_with_a_kink_is_polished_too():
    stepper = stepper_for([(-9, 9)] * 2, cost=lambda p: 10 * abs(p[0] - p[1]) + abs(p[0] + p[1] - 2))
    assert polished(stepper, [1.01, 1.01]).cost < 1e-7


def test_a_redundant_model_gets_its_combinations():
    end = polished(stepper_for([(0, 9)] * 3, residuals=lambda p: decay([p[0] * p[2], p[1]])), [2, 1, 1.5])
    assert np.isnan(end.covariance.diagonal()).tolist() == [True, False, True]
    assert end.combinations["weights"].tolist() == [[1, 0, 1]]


def test_the_models_own_jacobian_resolves_what_differences_cannot():
    design = np.column_stack([T, T + 5e-9 * T**2])

    def undetermined(jacobian):
        stepper = stepper_for(BOX, residuals=lambda p: design @ (p - 1), jacobian=jacobian)
        return np.isnan(polished(stepper, [1, 1], polish=False).covariance).any()

    assert undetermined(None)
    assert not undetermined(lambda p: design)


def test_only_the_constraints_that_bind_narrow_the_covariance():
    stepper = stepper_for(BOX, residuals=lambda p: p - 3, constraints=["x0 + x1 <= 4", "x0 <= 8"])
    end = polished(stepper, [2, 2])
    assert end.u.tolist() == [[2, 2]]
    assert end.covariance == pytest.approx(np.array([[0.5, -0.5], [-0.5, 0.5]]))
