"""Columns of the basis that a descent keeps, since they do not depend on the nonlinear parameters."""

import numpy as np
import pytest
from stepping import Stepper, marquardt

import ensemble as en
from ensemble.engine.descents import CONVERGED

X = np.linspace(0, 10, 40)
TRUTH = [2, 0.5, 3, 1.0]
BOX = [*(en.Parameter(name, -50, 50, linear=True) for name in "abc"), en.Parameter("k", 0, 20, linear=False)]


def descended(model, starts, keeps=True):
    stepper = Stepper(en.Problem(BOX, residuals=lambda p: model(p) - model(TRUTH)))
    descents = marquardt([[0, 0, 0, k] for k in starts], linear=(0, 1, 2))
    problem = descents.front.problem
    problem.is_told[:] = not keeps
    stepper.finish(descents)
    assert (descents.status == CONVERGED).all() and descents.u == pytest.approx(np.tile(TRUTH, (len(starts), 1)))
    return problem.constant.tolist(), stepper


@pytest.mark.parametrize("starts", [[4], [4, 0.3, 2]])
def test_a_sloping_background_is_run_only_until_a_step_has_left_it_unchanged(starts):
    def model(p):
        return p[0] + p[1] * X + p[2] * np.exp(-p[3] * X)

    constant, stepper = descended(model, starts)
    assert constant == [[True, True, False]] * len(starts)
    assert stepper.evaluations < 0.85 * descended(model, starts, keeps=False)[1].evaluations


def test_a_term_that_comes_to_life_later_is_run_again_and_stays_linear():
    def model(p):
        return p[0] + p[1] * (X + max(1.1 - p[3], 0) * X**2) + p[2] * np.exp(-p[3] * X)

    constant, stepper = descended(model, [19])
    assert constant == [[False] * 3] and stepper.properties.refuted == 0
