import numpy as np
import pytest
from stepping import Stepper, jitter, rows, stepper_for

import ensemble as en
from ensemble.numerics import differences
from ensemble.numerics.evaluation import SMOOTH_STEP, feasible_costs
from ensemble.numerics.noise import MOST_EVALUATIONS, measure_noise

BOX = [(0.5, 2), (0.5, 2)]
INSIDE_AND_CORNERS = rows([1.2, 0.7], [0.5, 2], [2, 0.5])


def curved(p):
    return np.array([np.exp(p[0]) * p[1], np.sin(3 * p[1]) + p[0] ** 3, p[0] / p[1]])


def slopes(p):
    return np.array(
        [[np.exp(p[0]) * p[1], np.exp(p[0])], [3 * p[0] ** 2, 3 * np.cos(3 * p[1])], [1 / p[1], -p[0] / p[1] ** 2]]
    )


def jacobians(stepper, u, accurate=False):
    """As (k, residuals, parameters)."""
    context = stepper.context
    r = np.array([stepper.objective.functions["values"](p) for p in context.space.natural(u)])
    size = differences.first_sizes(context.space, u)
    return stepper.answer(differences.jacobian(context, u, r, np.arange(len(u)), size, accurate)).swapaxes(1, 2)


@pytest.mark.parametrize(("accurate", "error"), [(False, 2e-6), (True, 2e-8)])
def test_differences_match_the_derivatives_inside_the_box_and_on_its_bounds(accurate, error):
    found = jacobians(stepper_for(BOX, residuals=curved), INSIDE_AND_CORNERS, accurate)
    assert found == pytest.approx(np.array([slopes(p) for p in INSIDE_AND_CORNERS]), abs=error)


@pytest.mark.parametrize("accurate", [False, True])
def test_each_chain_is_charged_the_evaluations_that_were_foretold(accurate):
    stepper = stepper_for(BOX, residuals=curved)
    jacobians(stepper, INSIDE_AND_CORNERS, accurate)
    charged = np.bincount(np.concatenate([ask.chain for ask in stepper.asked]))
    assert charged.tolist() == [differences.jacobian_evaluations(stepper.objective, accurate)] * 3


def test_central_differences_straddle_the_point_where_there_is_room():
    stepper = stepper_for(BOX, residuals=curved)
    jacobians(stepper, rows([1.2, 0.7]), accurate=True)
    assert stepper.points.mean(axis=0) == pytest.approx([1.2, 0.7], abs=1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_a_step_suits_the_size_of_its_parameter(scale):
    stepper = stepper_for([(None, None)], residuals=lambda p: np.exp(p / scale))
    assert jacobians(stepper, rows([scale])).item() * scale == pytest.approx(np.e, rel=1e-6)


def test_a_step_suits_a_narrow_box_far_from_zero():
    stepper = stepper_for([(2e6, 2e6 + 1)], residuals=lambda p: np.exp(p - 2e6))
    assert jacobians(stepper, rows([2e6 + 0.5])).item() == pytest.approx(np.exp(0.5), rel=1e-4)


def test_a_parameter_at_zero_has_a_derivative():
    assert jacobians(stepper_for([(-1, 1)], residuals=np.exp), rows([0])).item() == pytest.approx(1, rel=1e-6)


def test_a_log_parameter_near_one_has_a_derivative():
    stepper = Stepper(en.Problem([en.Parameter("k", 1e-3, 1e3, log=True)], residuals=lambda p: p))
    assert jacobians(stepper, rows([1e-12])).item() == pytest.approx(np.log(10), rel=1e-6)


@pytest.mark.parametrize("accurate", [False, True])
@pytest.mark.parametrize("side", [-1, 1])
def test_beside_a_region_where_the_model_fails_the_other_side_serves(side, accurate):
    stepper = stepper_for(BOX, residuals=lambda p: curved(p) * (np.nan if side * (p[0] - 1) > 0 else 1))
    assert jacobians(stepper, rows([1, 1.5]), accurate)[0] == pytest.approx(slopes([1, 1.5]), rel=1e-4)


def test_the_models_own_derivatives_take_one_evaluation():
    stepper = stepper_for(BOX, residuals=curved, jacobian=slopes)
    assert jacobians(stepper, rows([1, 1.5]))[0] == pytest.approx(slopes([1, 1.5]), rel=1e-14)
    assert stepper.evaluations == 1


def test_a_column_that_the_model_cannot_give_is_found_by_differences():
    stepper = stepper_for(BOX, residuals=curved, jacobian=lambda p: slopes(p) * [1, np.nan])
    (found,) = jacobians(stepper, rows([1, 1.5]))
    assert found[:, 0] == pytest.approx(slopes([1, 1.5])[:, 0], rel=1e-14)
    assert found[:, 1] == pytest.approx(slopes([1, 1.5])[:, 1], rel=1e-5)


def test_a_point_that_breaks_a_constraint_costs_infinity_and_another_has_its_true_cost():
    stepper = stepper_for([(0, 5)], cost=lambda p: p[0] ** 2, constraints="x0 <= 3")
    assert stepper.answer(feasible_costs(stepper.context, rows([2], [4]), np.arange(2))).tolist() == [4, np.inf]


T = np.linspace(1, 2, 200)


def measured(model, **known):
    """The stepper after the noise was measured at 1, and whether the step grew."""
    stepper = Stepper(en.Problem([en.Parameter("x", 0, 9)], residuals=model), **known)
    u = np.ones(1)
    return stepper, stepper.answer(measure_noise(stepper.context, u, model(u), 1.0, 0, np.ones(1)))


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-5])
def test_the_step_for_a_noisy_model_is_about_twice_the_root_of_its_noise(noise):
    stepper, grew = measured(lambda p: T * (p[0] + noise * jitter(p, T.size)))
    assert grew
    assert 1.7 < stepper.properties.difference_step / noise**0.5 < 3.3  # The line is a half to one size long.
    assert stepper.evaluations <= MOST_EVALUATIONS


def test_output_that_is_rounded_to_a_few_digits_is_found_noisy():
    stepper, _ = measured(lambda p: np.exp(p[0] * T).round(4))
    assert 1e-3 < stepper.properties.difference_step < 1e-2


def test_a_smooth_model_keeps_its_step_and_is_never_measured_again():
    stepper, grew = measured(lambda p: np.exp(p[0] * T), began_smooth=True)
    assert not grew
    assert stepper.properties.difference_step == SMOOTH_STEP
    assert stepper.properties.remeasure_below == -np.inf


def test_noise_that_is_known_already_does_not_count_as_growth():
    _, grew = measured(lambda p: T * (p[0] + 1e-8 * jitter(p, T.size)), difference_step=2e-4)
    assert not grew


@pytest.mark.parametrize("signal", [0, 1])
def test_noise_is_measured_again_only_at_a_lower_cost(signal):
    stepper, _ = measured(lambda p: T * (signal * p[0] + 1e-8 * jitter(p, T.size)))
    assert 0 < stepper.properties.remeasure_below < 1


def test_noise_with_no_signal_leaves_the_step_alone():
    stepper, _ = measured(lambda p: jitter(p, T.size))
    assert stepper.properties.difference_step == SMOOTH_STEP
