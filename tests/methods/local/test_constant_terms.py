"""Columns of the basis that a descent keeps, since they do not depend on the nonlinear parameters."""

import numpy as np
import pytest
from ensemble.methods.local.marquardt.at_trial import AtTrialMarquardt
from ensemble.methods.local.marquardt.constant_terms import ConstantTermsMarquardt
from ensemble.methods.local.marquardt.plain import MarquardtOptions
from stepping import Stepper, rows

import ensemble as en
from ensemble.engine.descents import CONVERGED

X = np.linspace(0, 10, 40)
TRUTH = [2, 0.5, 3, 1.0]
BOX = [*(en.Parameter(name, -50, 50, linear=True) for name in "abc"), en.Parameter("k", 0, 20, linear=False)]


def descended(kind, model, starts):
    stepper = Stepper(en.Problem(BOX, residuals=lambda p: model(p) - model(TRUTH)))
    descents = stepper.finish(kind.at(rows(*([0, 0, 0, k] for k in starts)), MarquardtOptions(), linear=(0, 1, 2)))
    assert (descents.status == CONVERGED).all() and descents.u == pytest.approx(np.tile(TRUTH, (len(starts), 1)))
    return descents, stepper


@pytest.mark.parametrize("starts", [[4], [4, 0.3, 2]])
def test_a_sloping_background_is_run_only_until_a_step_has_left_it_unchanged(starts):
    def model(p):
        return p[0] + p[1] * X + p[2] * np.exp(-p[3] * X)

    descents, stepper = descended(ConstantTermsMarquardt, model, starts)
    assert descents.constant == (True, True, False)
    assert stepper.evaluations < 0.85 * descended(AtTrialMarquardt, model, starts)[1].evaluations


def test_a_term_that_comes_to_life_later_is_run_again_and_stays_linear():
    def model(p):
        return p[0] + p[1] * (X + max(1.1 - p[3], 0) * X**2) + p[2] * np.exp(-p[3] * X)

    descents, stepper = descended(ConstantTermsMarquardt, model, [19])
    assert descents.constant == (False,) * 3 and stepper.properties.refuted == 0
