from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear
from stepping import marquardt, rows, stepper_for

from ensemble.engine.descents import CONVERGED, EXHAUSTED, FAILED
from ensemble.methods.local.marquardt.damping import next_damping
from ensemble.numerics.points import Points
from ensemble.numerics.quadratic import Quadratic

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-T) + 0.3 * np.cos(7 * T)
OPEN = [(None, None)] * 2
A = np.array([[1.0, 200], [2, 100], [3, 500], [-1, 300]])
B = np.array([3.0, 1, 4, -2])


def decay(p):
    return p[0] * np.exp(-p[1] * T) - Y


def rosenbrock(p):
    return np.array([10 * (p[1] - p[0] ** 2), 1 - p[0]])


def line(p):
    return A @ p - B


def plain(*starts, damping=1e-2, accurate=False, **termination):
    return marquardt(starts, central=accurate, refinements=[], damped={"first": damping, "floor": 0}, **termination)


@pytest.mark.parametrize("starts", [[[1, 3]], [[1, 3], [5, 0.2], [0.5, 0.5]]])
@pytest.mark.parametrize("bounds", [OPEN, [(0, 9), (0, 9)], [(0, 9), (0.1, 0.6)], [(4, 9), (0, 9)]])
def test_the_plain_method_finds_scipys_minimum_by_itself(bounds, starts):
    stepper = stepper_for(bounds, residuals=decay)
    space = stepper.context.space
    u = space.clip(rows(*starts))
    chains = stepper.finish(plain(*u, cost=1e-13))
    box = (-np.inf, np.inf) if bounds is OPEN else (space.low, space.high)
    expected = least_squares(decay, u[0], bounds=box, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert chains.u == pytest.approx(np.tile(expected.x, (len(u), 1)), rel=1e-5)
    assert chains.cost == pytest.approx(2 * expected.cost)
    assert (chains.status == CONVERGED).all()


def test_the_cost_never_rises_along_a_curved_valley():
    path = stepper_for(OPEN, residuals=rosenbrock).path(plain([-1.2, 1]))
    assert all(b <= a for a, b in pairwise(np.sum(rosenbrock(p) ** 2) for p in path))
    assert path[-1] == pytest.approx([1, 1])
    assert len(path) < 40


@pytest.mark.parametrize("mu", [1e-9, 1.0, 50.0])
def test_a_step_solves_the_damped_normal_equations(mu):
    start = np.array([1.0, 1.0])
    chains = stepper_for(OPEN, residuals=line, jacobian=lambda p: A).step(plain(start, damping=mu), 2)
    H = A.T @ A
    assert chains.u[0] - start == pytest.approx(-np.linalg.solve(H + mu * np.diag(H.diagonal()), A.T @ line(start)))


def test_a_fit_with_no_residual_converges_faster_than_linearly():
    path = stepper_for(OPEN, residuals=lambda p: decay(p) - decay([3, 1])).path(plain([2.5, 1.3]))
    assert np.abs(path[5] - [3, 1]).max() < 1e-9


def test_steps_that_are_short_only_from_damping_are_not_taken_for_convergence():
    chains = stepper_for(OPEN, residuals=line).finish(plain([1, 1], damping=1e12))
    assert chains.u[0] == pytest.approx(np.linalg.lstsq(A, B)[0], rel=1e-4)


def test_a_descent_steps_back_from_where_the_model_fails():
    chains = stepper_for([(None, None)], residuals=np.log).finish(plain([1e3]))
    assert chains.u.item() == pytest.approx(1)


def test_a_chain_that_starts_where_the_model_fails_does_not_stop_the_others():
    chains = stepper_for([(None, None)], residuals=np.log).finish(plain([-1], [2]))
    assert chains.status.tolist() == [FAILED, CONVERGED]


def test_a_descent_is_exhausted_after_its_iterations():
    chains = stepper_for(OPEN, residuals=rosenbrock).finish(plain([-1.2, 1], iterations=3))
    assert (chains.status.item(), chains.iterations.item()) == (EXHAUSTED, 3)


@pytest.mark.parametrize("test", [{"cost": 1e-2}, {"step": 1e-2}, {"gradient": 1e-1}, {"gradient_fall": 1e-2}])
def test_each_stopping_test_ends_a_descent_sooner_but_near_the_minimum(test):
    strict = {"cost": 0.0, "step": 0.0}
    full = stepper_for(OPEN, residuals=decay).finish(plain([1, 3], **strict))
    early = stepper_for(OPEN, residuals=decay).finish(plain([1, 3], **strict | test))
    assert early.status == CONVERGED
    assert early.iterations < full.iterations - 1
    assert early.cost == pytest.approx(full.cost, rel=0.02)


@pytest.mark.parametrize("k", [1, 3])
def test_at_a_minimum_on_a_bound_no_step_is_tried(k):
    best = lsq_linear(A, B, ([-9, -9], [0.5, 9]), method="bvls").x
    stepper = stepper_for([(-9, 0.5), (-9, 9)], residuals=line)
    stepper.finish(plain(*[best] * k))
    assert stepper.evaluations == k * 3  # the start and its Jacobian


def test_a_step_takes_the_evaluations_that_were_foretold():
    stepper = stepper_for(OPEN, residuals=line)
    chains = stepper.step(plain([1, 1], [2, 2], accurate=True))
    foretold, before = chains.evaluations_needed(stepper.context), stepper.evaluations
    stepper.step(chains)
    assert stepper.evaluations - before == foretold


def linear_model(start):
    stepper = stepper_for(OPEN, residuals=line)
    r = line(np.array(start))
    return Quadratic(stepper.context, Points(rows(start), r[None], np.array([r @ r])), A.T[None], np.ones((1, 2)))


def test_the_quadratic_model_is_exact_for_linear_residuals():
    model = linear_model([1.0, 2.0])
    before, after = line([1, 2]), line([1.5, -1])
    assert model.reduction(rows([0.5, -3]) * model.norms) == pytest.approx(before @ before - after @ after)
    assert model.gradient_norm() == pytest.approx(np.linalg.norm(2 * A.T @ before))
    assert model.greatest_reduction() == pytest.approx(before @ before - np.linalg.lstsq(A, B)[1])


def damping_after(ratio, mu=1.0, curvature=1.0, shorter=3.0):
    return next_damping(*rows([mu], [ratio], [curvature], [shorter])).item()


def test_the_better_a_trial_was_foretold_the_less_is_the_next_damping():
    assert damping_after(0.99) < damping_after(0.75) < damping_after(0.4) == 1 < damping_after(0.1)


@pytest.mark.parametrize("mu", [1e-12, 1.0, 1e6])
def test_a_failure_shortens_the_step_by_the_wanted_factor_however_slight_the_damping(mu):
    raised = damping_after(-1, mu, curvature=2.0, shorter=3.0)
    assert (2 + raised) / (2 + mu) == pytest.approx(3)  # A step in one parameter is g/(curvature + μ).


def test_failed_trials_shorten_ever_faster_even_with_almost_no_damping():
    stepper = stepper_for(
        [(None, None)], residuals=lambda p: p if p[0] > 0.999 else p * np.nan, jacobian=lambda p: [[1]]
    )
    stepper.step(plain([1], damping=1e-20), 2)
    lengths = 1 - stepper.points[2:, 0]
    shortening = lengths[:-1] / lengths[1:]
    assert shortening[0] > 2
    assert (shortening[1:] > 1.5 * shortening[:-1]).all()
