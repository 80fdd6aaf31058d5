"""The updates that spare Jacobians and add curvature, against the equations that define them and against SciPy."""

import numpy as np
import pytest
from scipy import optimize
from stepping import marquardt, stepper_for

from ensemble.methods.local.marquardt import broyden, second_order
from ensemble.methods.local.marquardt.loop import usual_refinements
from ensemble.methods.local.marquardt.sharing import Sharing

T = np.arange(1, 21) / 5


def brown_dennis(p):
    """Problem 16 of Moré, Garbow and Hillstrom, whose residuals stay large."""
    return (p[0] + T * p[1] - np.exp(T)) ** 2 + (p[2] + p[3] * np.sin(T) - np.cos(T)) ** 2


def descent(model, start, bounds, steps=None, secant=False, **step):
    stepper = stepper_for([bounds] * len(start), residuals=model)
    refinements = usual_refinements() + [broyden.Secant(), second_order.SecondOrder()] * secant
    chains = marquardt([start], refinements=refinements, damped=step, iterations=2000)
    return stepper.step(chains, steps) if steps else stepper.finish(chains), stepper.evaluations


def test_broydens_update_explains_the_step_and_changes_nothing_across_it():
    rng = np.random.default_rng(0)
    J, s, y, norms = rng.normal(size=(3, 7)), rng.normal(size=3), rng.normal(size=7), rng.uniform(1, 9, 3)
    across = np.cross(s * norms**2, [1, 0, 0])
    after = broyden.updated(J, s, y, norms)
    assert s @ after == pytest.approx(y)
    assert across @ after == pytest.approx(across @ J)


def test_the_second_order_term_is_symmetric_and_explains_the_step():
    rng = np.random.default_rng(0)
    s, y_sharp = rng.normal(size=(2, 4))
    S = second_order.updated(np.diag([1.0, 2, 3, 4]), s, s + 0.1 * rng.normal(size=4), y_sharp)
    assert S @ s == pytest.approx(y_sharp)
    assert pytest.approx(S.T) == S


def test_large_residuals_take_far_fewer_iterations_with_secants():
    plain, _ = descent(brown_dennis, [25, 5, -5, -1], (-100, 100))
    secant, _ = descent(brown_dennis, [25, 5, -5, -1], (-100, 100), secant=True)
    assert secant.cost[0] == pytest.approx(85822.2, rel=1e-6)  # as published
    assert secant.iterations[0] < 0.6 * plain.iterations[0]


def test_many_parameters_take_fewer_evaluations_with_secants():
    A = np.random.default_rng(0).normal(size=(60, 20)) / 4

    def model(p):
        return np.sinh(A @ p) - np.sinh(A.sum(axis=1)) + 0.01 * np.cos(np.arange(60))

    _, plain = descent(model, np.zeros(20), (-5, 5))
    found, secant = descent(model, np.zeros(20), (-5, 5), secant=True)
    assert found.cost[0] == pytest.approx(2 * optimize.least_squares(model, np.zeros(20)).cost, rel=1e-6)
    assert secant < 0.85 * plain


def test_the_brake_keeps_a_weak_parameter_from_crossing_the_box():
    def first_step(**options):
        chains, _ = descent(lambda p: np.array([p[0] - 1, 1e-3 * p[1] - 1]), [0, 0], (-10, 10), 2, **options)
        return chains.u[0]

    assert first_step(floor=0)[1] > 5
    assert 1 < first_step(floor=0, brake=10)[1] <= 2


@pytest.mark.parametrize("shape", [lambda z: np.exp(-z * z), lambda z: 1 / (1 + z * z)])
def test_peaks_that_lie_apart_share_their_difference_runs_and_end_where_scipy_does(shape):
    x = np.linspace(0, 400, 1200)
    truth = np.column_stack([np.linspace(2, 5, 10), np.linspace(20, 380, 10), np.full(10, 1.5)]).ravel()

    def peaks(p):
        height, centre, width = np.reshape(p, (-1, 3)).T
        return shape((x[:, None] - centre) / width) @ height

    y = peaks(truth) + 0.05 * np.random.default_rng(0).standard_normal(x.size)
    start = truth + np.tile([-1, 1.6, 1.5], 10)
    expected = optimize.least_squares(lambda p: peaks(p) - y, start, ftol=1e-14, xtol=1e-14).x
    spent = []
    for more in [], [Sharing()]:
        stepper = stepper_for([(0, 400)] * 30, residuals=lambda p: peaks(p) - y)
        end = stepper.finish(marquardt([start], refinements=more + usual_refinements()))
        assert end.u[0] == pytest.approx(expected, abs=1e-4)
        spent.append(stepper.evaluations)
    assert spent[1] < 0.8 * spent[0]
