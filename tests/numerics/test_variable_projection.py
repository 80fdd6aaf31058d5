import numpy as np
import pytest
from scipy.optimize import lsq_linear
from stepping import rows, stepper_for

from ensemble.numerics.variable_projection import basis_at, evaluations_per_point, project, projected_costs, zeroed

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-T) - 0.5 + 0.05 * np.cos(7 * T)
LINEAR = np.array([0, 1])
OPEN = [(None, None), (None, None), (0.1, 5)]


def design(rate):
    return np.column_stack([np.exp(-rate * T), T**0])


def decay(p):
    return design(p[2]) @ p[:2] - Y


def projection(stepper, u, window=None):
    r, basis = stepper.answer(basis_at(stepper.context, u, None, np.arange(len(u)), LINEAR))
    return project(stepper.context.leading(window), u, r, basis, LINEAR)


def costs(stepper, u, verify_below):
    return stepper.answer(projected_costs(stepper.context, u, np.arange(len(u)), LINEAR, verify_below))


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (0, np.inf), (-0.3, 2.1)])
def test_linear_parameters_are_those_of_bounded_least_squares(low, high):
    u = rows([0, 0, 0.5], [1, 2, 1], [2, 0.1, 3])
    found = projection(stepper_for([(low, high), (low, high), (0.1, 5)], residuals=decay), u)
    expected = [[*lsq_linear(design(rate), Y, (low, high), method="bvls").x, rate] for rate in u[:, 2]]
    assert found.u == pytest.approx(np.array(expected), abs=1e-9)
    assert found.r == pytest.approx(np.array([decay(p) for p in found.u]), abs=1e-9)


def test_a_solve_that_meets_a_bound_lands_on_it_exactly():
    u = np.random.default_rng(0).uniform([0.1, 0.3, 0.8], [0.7, 0.9, 1.2], (50, 3))
    found = projection(stepper_for([(0.1, 0.7), (0.3, 0.9), (0.1, 5)], residuals=lambda p: p[:2] * p[2] - [5, -5]), u)
    assert (found.u[:, :2] == [0.7, 0.3]).all()


def test_a_window_solves_on_the_leading_residuals_alone():
    found = projection(stepper_for(OPEN, residuals=decay), rows([0, 0, 2]), window=6)
    assert found.u[0, :2] == pytest.approx(np.linalg.lstsq(design(2)[:6], Y[:6])[0])


def test_the_basis_comes_from_the_models_own_derivatives_if_it_has_them():
    stepper = stepper_for(OPEN, residuals=decay, jacobian=lambda p: np.c_[design(p[2]), -p[0] * T * np.exp(-p[2] * T)])
    assert projection(stepper, rows([0, 0, 2])).u[0, :2] == pytest.approx(np.linalg.lstsq(design(2), Y)[0])
    assert [ask.kind for ask in stepper.asked] == ["values", "jacobian"]


def test_a_term_whose_basis_fails_is_left_as_it_is():
    stepper = stepper_for(OPEN, residuals=lambda p: decay(p) * (np.nan if p[0] else 1))
    found = projection(stepper, rows([0, 0, 2]))
    assert found.r[0] == pytest.approx(Y.mean() - Y)


def test_linear_parameters_begin_as_near_zero_as_their_bounds_allow():
    stepper = stepper_for([(2, 9), (-9, 9), (0.1, 5)], residuals=decay)
    assert zeroed(stepper.context, rows([5, 5, 5]), LINEAR).tolist() == [[2, 0, 5]]


def test_only_a_cost_that_would_lead_is_checked_by_running_the_model():
    stepper = stepper_for(OPEN, residuals=decay)
    u, cost = costs(stepper, rows([0, 0, 1], [0, 0, 5]), verify_below=0.5)
    assert cost == pytest.approx([np.linalg.lstsq(design(rate), Y)[1].item() for rate in (1, 5)])
    assert stepper.asked[-1].u.tolist() == u[:1].tolist()
    assert stepper.evaluations == 2 * evaluations_per_point(2) - 1
    assert (stepper.properties.confirmed, stepper.properties.refuted) == (1, 0)


def test_a_model_that_is_not_linear_refutes_the_solve_and_gives_its_true_cost():
    def bent(p):
        return decay([p[0] + 0.2 * p[0] ** 2, *p[1:]])

    stepper = stepper_for([(0, 9), (-9, 9), (0.1, 5)], residuals=bent)
    (u,), (cost,) = costs(stepper, rows([0, 0, 1]), verify_below=np.inf)
    assert cost == pytest.approx(np.sum(bent(u) ** 2))
    assert (stepper.properties.confirmed, stepper.properties.refuted) == (0, 1)


def test_a_point_where_the_model_fails_costs_infinity():
    stepper = stepper_for(OPEN, residuals=lambda p: decay(p) * (np.nan if p[2] > 4 else 1))
    _, cost = costs(stepper, rows([0, 0, 1], [0, 0, 5]), verify_below=np.inf)
    assert np.isposinf(cost).tolist() == [False, True]
