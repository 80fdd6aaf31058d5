"""Each refinement is shown at its job, mostly beside a descent that lacks it."""

import numpy as np
import pytest
from scipy.optimize import least_squares, linprog, minimize
from stepping import jitter, marquardt, rows, stepper_for

import ensemble as en
from ensemble.engine.descents import ABANDONED, CONVERGED
from ensemble.engine.method import method_for
from ensemble.methods.local.marquardt import geodesic
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic

T = np.linspace(0, 4, 21)
Y = 3 * np.exp(-T) + 0.05 * np.cos(7 * T)
FREE = (None, None)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(p):
    return p[0] * np.exp(-p[1] * T) - Y


def at(*starts, **parts):
    return marquardt(starts, **parts)


def best_decay():
    return least_squares(decay, [3, 1], **TIGHT).x


# Other costs.

DESIGN = np.column_stack([T**0, T, T**2])
SPOILT = (
    DESIGN @ [1, 2, -0.5] + 0.1 * np.random.default_rng(0).standard_normal(T.size) + 8 * (np.arange(T.size) % 7 == 3)
)


def outlying(p):
    return DESIGN @ p - SPOILT


def robust_fit(loss, options, bounds=(FREE,) * 3, **problem):
    stepper = stepper_for(bounds, residuals=outlying, loss=loss, **problem)
    return stepper.finish(at([0.5, 1, -1], **options))


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_fit_matches_scipys_in_a_few_iterations(loss):
    chains = robust_fit(loss, {"cost": 1e-13}, loss_scale=0.2)
    expected = least_squares(outlying, [1, 2, -0.5], loss=loss, f_scale=0.2, **TIGHT)
    assert chains.u[0] == pytest.approx(expected.x, abs=1e-5)
    assert chains.cost == pytest.approx(2 * expected.cost)
    assert chains.iterations <= 8


@pytest.mark.parametrize("power", [1.5, 6])
def test_a_fit_with_a_power_loss_matches_a_general_minimiser(power):
    expected = minimize(lambda p: np.linalg.norm(outlying(p), power), [1, 2, -0.5], tol=1e-12)
    chains = robust_fit(power, {"cost": 1e-13})
    assert chains.cost == pytest.approx(expected.fun**power, rel=1e-8)
    assert chains.iterations <= 8


@pytest.mark.parametrize("bounds", [[FREE] * 3, [FREE, (0, 1.5), FREE]])
@pytest.mark.parametrize(("accurate", "error"), [(False, 1e-4), (True, 1e-10)])
def test_an_l1_fit_matches_a_linear_programme(accurate, error, bounds):
    eye = np.eye(T.size)
    limits = np.block([[DESIGN, -eye], [-DESIGN, -eye]])
    expected = linprog(np.r_[0, 0, 0, T**0], limits, np.r_[SPOILT, -SPOILT], bounds=bounds + [FREE] * T.size)
    chains = robust_fit("l1", {"central": accurate, "damped": {"first": 1e-12}}, bounds)
    assert chains.cost == pytest.approx(expected.fun, rel=error)
    assert chains.iterations <= 6


@pytest.mark.parametrize("linear", [(), (0,)])
def test_a_window_fits_the_leading_residuals_alone(linear):
    stepper = stepper_for([FREE, (0, 9)], residuals=lambda p: decay(p) + 5 * (T > 2))
    stepper.context = stepper.context.leading(8)
    chains = stepper.finish(at([1, 2], linear=linear))
    expected = least_squares(lambda p: decay(p)[:8], [3, 1], **TIGHT)
    assert chains.u[0] == pytest.approx(expected.x, rel=1e-4)
    assert chains.cost == pytest.approx(2 * expected.cost)


# Safeguards.


def test_the_damping_floor_keeps_a_weak_parameter_from_being_flung_across_the_box():
    def first_move(floor):
        stepper = stepper_for([(0, 9), (0, 100)], residuals=lambda p: [p[0] - 1, 3 - np.exp(-p[1] / 5)])
        return 80 - stepper.step(at([5, 80], damped={"floor": floor}), 2).u[0, 1]

    assert first_move(0.0) > 50
    assert 0 < first_move(1.0) < 5


@pytest.mark.parametrize("side", [-1, 1])
def test_a_bound_is_approached_by_stages_and_then_met_exactly(side):
    stepper = stepper_for([(-0.3, 0.3)], residuals=lambda p: 0.7 * (p - 5 * side))
    gap = 0.3 - side * stepper.path(at([0.01]))[:, 0]
    assert 0 < gap[1] < gap[0] / 2
    assert 0 < gap[2] < gap[1] / 2
    assert gap[:6].min() == 0


def test_every_chain_that_presses_on_a_bound_lands_on_it_exactly():
    stepper = stepper_for([(0, 1)], residuals=lambda p: 0.7 * (p + 5))
    chains = stepper.step(at(*np.linspace(0.1, 1, 40)[:, None]), 5)
    assert (chains.u == 0).all()


def test_a_step_does_not_strand_a_chain_on_a_bound_where_its_term_vanishes():
    stepper = stepper_for([(0, 9)], residuals=lambda p: np.exp(-1 / p) - np.exp(-1))
    assert stepper.step(at([8], damped={"floor": 0}), 30).u.item() == pytest.approx(1)


@pytest.mark.parametrize("side", [-1, 1])
def test_no_step_is_longer_than_the_longest(side):
    stepper = stepper_for([(-9, 9)], residuals=lambda p: 30 * (p - 4 * side))
    path = stepper.path(at([0], damped={"longest": 0.5}))
    assert np.abs(np.diff(path[:, 0])).max() == pytest.approx(0.5)
    assert path[-1] == pytest.approx(4 * side)


def test_difference_steps_grow_until_a_tiny_parameter_shows_above_rounding():
    stepper = stepper_for([(0, 2e3), (-9, 9)], residuals=lambda p: (p[0] + p[1] * T) - (1e3 + 2 * T))
    assert stepper.finish(at([900, 1e-13], refinements=[])).u[0, 1] == pytest.approx(2)


NOISY = {
    "a solver's noise": lambda p: decay(p) + 1e-6 * jitter(p, T.size),
    "five decimals": lambda p: (decay(p) + Y).round(5) - Y,
}


@pytest.mark.parametrize("name", NOISY)
def test_a_descent_that_noise_has_stalled_goes_on_with_longer_differences(name):
    def end(refinements):
        return (
            stepper_for([(0, 9), (0, 9)], residuals=NOISY[name])
            .finish(at([1.234, 2.345], refinements=refinements))
            .u[0]
        )

    assert end([]) != pytest.approx(best_decay(), rel=0.05)
    assert end(None) == pytest.approx(best_decay(), rel=2e-3)


def test_the_noise_of_the_cost_covers_its_scatter():
    model = NOISY["a solver's noise"]
    chains = stepper_for([(0, 9), (0, 9)], residuals=model).finish(at([1.234, 2.345]))
    scatter = np.std([np.sum(model(chains.u[0] + 1e-13 * i) ** 2) for i in range(50)])
    assert scatter / 2 < chains.cost_noise < 0.01 * chains.cost


# Variable projection.


def two_decays(p):
    return p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T) - (3 * np.exp(-0.5 * T) + 2 * np.exp(-3 * T))


def test_the_linear_parameters_are_at_their_best_after_every_step():
    path = stepper_for([FREE, (0, 9)], residuals=decay).path(at([-50, 4], linear=(0,)))
    basis = np.exp(-path[:, 1:] * T)
    assert path[:, 0] == pytest.approx(basis @ Y / np.sum(basis**2, axis=1))
    assert path[-1] == pytest.approx(best_decay(), rel=1e-4)


@pytest.mark.parametrize("amplitude", [FREE, (0, 1e3)])
def test_projection_takes_fewer_iterations_on_a_sum_of_decays(amplitude):
    def descent(linear):
        stepper = stepper_for([amplitude, (0, 9)] * 2, residuals=two_decays)
        return stepper.finish(at([100, 0.1, 100, 0.3], linear=linear))

    projected = descent((0, 2))
    assert np.sort(projected.u[0]) == pytest.approx([0.5, 2, 3, 3])
    assert projected.iterations <= 12
    assert projected.iterations < descent(()).iterations


def test_a_projected_step_is_kaufmans_with_the_linear_parameters_undamped():
    def jacobian(p):
        return np.column_stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T)])

    stepper = stepper_for([FREE, (0, 9)], residuals=decay)
    chains = stepper.step(at([1, 1.3], linear=(0,), damped={"first": 1.0}))
    start = chains.u[0].copy()
    basis, slope = jacobian(start).T
    across = slope - basis * (basis @ slope) / (basis @ basis)
    expected = -across @ decay(start) / (across @ across + slope @ slope)
    assert stepper.step(chains).u[0, 1] - start[1] == pytest.approx(expected, rel=1e-4)


def test_a_projected_descent_ends_at_a_point_that_the_model_was_run_at():
    stepper = stepper_for([FREE, (0, 9)], residuals=decay)
    chains = stepper.finish(at([1, 4], linear=(0,), iterations=2))
    assert chains.u[0].tolist() in stepper.points.tolist()


def test_a_chain_whose_solve_is_refuted_goes_on_without_projection():
    stepper = stepper_for([(0, 9), (0, 9)], residuals=lambda p: decay([p[0] + p[0] ** 2, p[1]]))
    ((a, rate),) = stepper.finish(at([1, 2], linear=(0,))).u
    assert [a + a**2, rate] == pytest.approx(best_decay(), rel=1e-4)
    assert stepper.properties.refuted == 1


def test_a_model_that_fails_at_an_amplitude_of_zero_is_begun_from_its_start():
    stepper = stepper_for([FREE, (0, 9)], residuals=lambda p: decay(p) * (1 if p[0] else np.nan))
    assert stepper.finish(at([1, 2], linear=(0,))).u[0] == pytest.approx(best_decay(), rel=1e-4)


def peak(p):
    """A peak in the dip at the far right would need a negative height."""
    return p[0] * np.exp(-((T - p[1]) ** 2)) - (2 * np.exp(-((T - 1.5) ** 2)) - 2 * (T > 3.7))


def test_a_term_with_no_amplitude_is_revived_elsewhere():
    expected = least_squares(peak, [2, 1.5], **TIGHT).x
    chains = stepper_for([(0, 9), (0, 4)], residuals=peak).finish(at([1, 4], linear=(0,)))
    assert chains.u[0] == pytest.approx(expected, rel=1e-3)


def test_a_term_that_is_of_no_use_anywhere_is_let_lie():
    stepper = stepper_for([(0, 9), (0, 4)], residuals=lambda p: p[0] * np.exp(-((T - p[1]) ** 2)) + 1)
    chains = stepper.finish(at([1, 3], linear=(0,)))
    assert chains.u.tolist() == [[0, 3]]
    assert chains.status == CONVERGED


# The geodesic correction.


def valley(p):
    return np.array([100 * (p[1] - p[0] ** 2), 1 - p[0]])


def test_bending_steps_saves_evaluations_in_a_narrow_curved_valley():
    def evaluations(refinements):
        stepper = stepper_for([(-5, 5)] * 2, residuals=valley)
        assert stepper.finish(at([-1.2, 1.44], refinements=refinements)).u[0] == pytest.approx([1, 1])
        return stepper.evaluations

    assert evaluations([geodesic.Geodesic()]) < 0.6 * evaluations([])


def corrected(x):
    """From (x, x²): the end of the Gauss–Newton step with its correction, and whether that is worth trying."""
    start = np.array([x, x * x])
    context = stepper_for([FREE] * 2, residuals=valley).context
    J = np.array([[[-200 * x, -1], [100, 0]]])

    def points(u):
        return Points(u[None], valley(u)[None], np.array([valley(u) @ valley(u)]))

    model = Quadratic(context, points(start), J, np.ones((1, 2)))
    model.D = np.ones((1, 2))
    undamped = np.zeros((1, 2))
    z = model.step(undamped, model.low, model.high)
    bend, worth = geodesic.correction(model, undamped, z, points(start + (z / model.norms)[0]), model.reduction(z))
    return start + ((z + bend) / model.norms)[0], worth.item()


def test_the_correction_brings_a_step_back_to_the_floor_of_a_parabolic_valley():
    end, worth = corrected(0.8)
    assert end == pytest.approx([1, 1], abs=1e-6)
    assert worth


def test_a_correction_that_is_longer_than_its_step_is_not_tried():
    assert not corrected(0.05)[1]


# Abandoning.


def slow(p):
    """The least cost is 1. So large a residual makes Gauss–Newton converge only linearly."""
    return np.array([p[0], 1 - 0.4 * p[0] ** 2])


def slow_descent(**limits):
    stepper = stepper_for([(-2, 2)], residuals=slow, jacobian=lambda p: [[1], [-0.8 * p[0]]])
    return stepper.finish(at([1], **limits))


@pytest.mark.parametrize("limit", ["abandon_above", "loose_above"])
def test_a_descent_that_cannot_get_below_the_limit_is_abandoned_early(limit):
    chains = slow_descent(**{limit: 0.5})
    assert chains.status == ABANDONED
    assert chains.iterations < slow_descent().iterations / 2


@pytest.mark.parametrize("limit", ["abandon_above", "loose_above"])
def test_a_descent_that_will_get_below_the_limit_converges(limit):
    chains = slow_descent(**{limit: 1.05})
    assert chains.status == CONVERGED
    assert chains.cost == pytest.approx(1)


def test_a_loose_descent_still_comes_near_its_minimum():
    assert slow_descent(loose_above=0.0).cost == pytest.approx(1, rel=0.01)


def test_a_chain_that_is_trapped_is_abandoned_before_any_trial():
    stepper = stepper_for([(-2, 2)], residuals=lambda p: [p[0], 1], jacobian=lambda p: [[1], [0]])
    assert stepper.finish(at([0.03], abandon_above=0.5)).status == ABANDONED
    assert stepper.evaluations == 2


def test_a_chain_that_crawls_is_abandoned_however_much_its_model_promises():
    stepper = stepper_for([(0, 200)], residuals=lambda p: p)
    chains = stepper.finish(at([100], abandon_above=1.0, damped={"longest": 1.0}))
    assert chains.status == ABANDONED
    assert chains.iterations < 5


def test_a_slow_chain_that_is_speeding_up_is_kept():
    stepper = stepper_for([(0, 200)], residuals=lambda p: p - 1)
    chains = stepper.finish(at([100], abandon_above=1.0, damped={"first": 1e7}))
    assert chains.u.item() == pytest.approx(1)


# What the end of a descent tells.


def test_one_fit_has_one_signature_however_its_terms_are_labelled():
    stepper = stepper_for([(0, 9)] * 4, residuals=lambda p: two_decays(p) + 0.01 * np.cos(7 * T))
    chains = stepper.finish(at([3, 0.4, 2, 4], [2, 4, 3, 0.4], cost=1e-13))
    assert chains.u[0] == pytest.approx(np.roll(chains.u[1], 2), rel=1e-4)
    assert chains.signature[0] == pytest.approx(chains.signature[1], abs=1e-6)


def test_two_fits_of_equal_cost_have_different_signatures():
    stepper = stepper_for([(-2, 2)], residuals=lambda p: [p[0] ** 2 - 1, 0.3 * p[0], 0.1])
    chains = stepper.finish(at([-1], [1]))
    assert chains.cost[0] == pytest.approx(chains.cost[1])
    assert np.linalg.norm(chains.signature[0] - chains.signature[1]) > 0.1


@pytest.mark.parametrize(("second", "flat"), [([2, 2], True), ([1, -1], False)])
def test_with_few_residuals_there_is_no_signature_but_a_flat_direction_is_noted(second, flat):
    stepper = stepper_for([(-9, 9)] * 2, residuals=lambda p: np.array([[1, 1], second]) @ (p - 1))
    chains = stepper.finish(at([2, 3]))
    assert chains.flat.item() == flat
    assert np.isnan(chains.signature).all()


def test_a_parameters_uncertainty_is_the_share_of_its_span_that_doubles_the_cost():
    stepper = stepper_for([(-50, 50)] * 3, residuals=lambda p: DESIGN @ p - Y)
    chains = stepper.finish(at([1, 1, 1]))
    held = chains.u[0, 1] + 100 * chains.relative_uncertainty[0, 1]
    assert np.linalg.lstsq(DESIGN[:, [0, 2]], Y - held * T)[1] == pytest.approx(2 * chains.cost, rel=1e-4)


def test_a_linear_term_whose_loss_would_raise_the_cost_by_a_third_is_half_uncertain():
    stepper = stepper_for([FREE] * 3, residuals=lambda p: [p[0] - 1, p[1] - 100, p[2] - 0.01, 3**0.5])
    chains = stepper.finish(at([1, 1, 1], linear=(0, 1, 2)))
    assert chains.relative_uncertainty[0] == pytest.approx([0.5, 0, 1], abs=1e-3)


# The settings.


@pytest.mark.parametrize(
    "loose",
    [
        {"cost_tolerance": 0.1},
        {"step_tolerance": 0.1},
        {"gradient_tolerance": 1},
        {"gradient_fall": 0.1},
        {"iterations": 2},
    ],
)
def test_each_of_a_users_stopping_tests_reaches_the_descent(loose):
    def iterations(**settings):
        stepper = stepper_for([(0, 9)] * 2, residuals=lambda p: decay(p) + 0.3 * np.cos(7 * T))
        method = method_for(en.Marquardt(**settings))
        return stepper.finish(method.descents(stepper.objective, rows([1, 3]), np.zeros(2, bool))).iterations

    assert iterations(**loose) < iterations()
