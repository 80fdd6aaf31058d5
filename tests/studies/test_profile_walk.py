import numpy as np
import pytest
from scipy.optimize import brentq
from stepping import Stepper, stepper_for

import ensemble as en
from ensemble.studies.profile_walk import ProfileWalk

T = np.linspace(0, 4, 20)
FREE = (None, None)


def walked(stepper, best, cost=0.0, column=0, side=1, threshold=1.0, distance=1.0, horizon=1e6):
    return stepper.finish(ProfileWalk.start(np.array(best, float), cost, column, side, threshold, distance, horizon))


def along(tau, bounds=FREE, best=0.0, **more):
    """The walk up one parameter, whose cost is the square of `tau`."""
    return walked(stepper_for([bounds], cost=lambda p: tau(p[0]) ** 2), [best], **more)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("column", [0, 2])
def test_the_interval_of_a_linear_model_is_that_of_its_covariance(column, side):
    design, y = np.column_stack([T**0, T, T**2]), np.cos(T)
    best, (cost,), *_ = np.linalg.lstsq(design, y)
    half = 2 * np.linalg.inv(design.T @ design)[column, column] ** 0.5
    stepper = stepper_for([(-50, 50)] * 3, residuals=lambda p: design @ p - y)
    walk = walked(stepper, best, cost, column, side, threshold=4.0, distance=half)
    assert walk.ending == "closed"
    assert walk.end == pytest.approx(best[column] + side * half, rel=1e-6)
    assert 4 <= walk.tried <= 6


@pytest.mark.parametrize("side", [-1, 1])
def test_the_ends_of_a_lopsided_interval_are_roots_of_the_profile(side):
    y = 3 * np.exp(-T)

    def profile(rate):
        return np.linalg.lstsq(np.exp(-rate * T)[:, None], y)[1].item()

    stepper = stepper_for([(0, 9)] * 2, residuals=lambda p: p[0] * np.exp(-p[1] * T) - y)
    walk = walked(stepper, [3, 1], column=1, side=side, threshold=3.0, distance=0.5)
    assert walk.end == pytest.approx(brentq(lambda rate: profile(rate) - 3, 1, 9 if side > 0 else 0), rel=1e-4)


def test_the_other_parameters_are_guessed_from_their_course():
    stepper = stepper_for([(-50, 50)] * 2, residuals=lambda p: [p[0], 10 * (p[1] - 3 * p[0])])
    walked(stepper, [0, 0])
    later = stepper.points[stepper.points[:, 0] > 0.5]
    assert later[:, 1] == pytest.approx(3 * later[:, 0], abs=1e-3)


@pytest.mark.parametrize("distance", [1e-6, 1e6])
def test_a_poor_guess_at_the_distance_costs_only_a_few_points(distance):
    walk = along(lambda x: x / 2, distance=distance, horizon=1e9)
    assert walk.end == pytest.approx(2)
    assert walk.tried < 25


@pytest.mark.parametrize("power", [0.3, 8])
def test_the_end_of_a_strongly_curved_profile_is_found_in_few_points(power):
    walk = along(lambda x: (x / 2) ** power, distance=5.0)
    assert walk.end == pytest.approx(2, rel=1e-3)
    assert walk.tried < 20


def test_an_end_many_decades_nearer_zero_than_the_best_fit_is_found():
    walk = along(lambda x: (1e-20 / x) ** 0.5, (0, 9), best=1.0, side=-1)
    assert walk.end * 1e20 == pytest.approx(1, rel=1e-2)
    assert walk.tried < 50


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("bounds", "ending"), [((-5, 5), "bound"), (FREE, "open")])
def test_a_side_that_the_data_do_not_limit_has_no_end(bounds, ending, side):
    walk = along(lambda x: np.tanh(x) / 2, bounds, side=side)
    assert (walk.ending, walk.end) == (ending, side * np.inf)


def test_the_horizon_does_not_apply_to_a_side_with_a_bound():
    assert along(lambda x: x / 500, (-1e3, 1e3), horizon=10).end == pytest.approx(500)


@pytest.mark.parametrize(("beyond", "ending"), [(np.nan, "wall"), (1.5, "closed")])
def test_a_failure_or_a_jump_in_the_cost_ends_the_interval_where_it_lies(beyond, ending):
    walk = along(lambda x: x / 10 if x < 2 else beyond)
    assert walk.ending == ending
    assert walk.end == pytest.approx(2, rel=2e-3)
    assert walk.tried < 40


def test_a_jump_that_was_a_false_minimum_of_the_others_is_walked_past():
    def residuals(p):
        """The valley turns at x0 = 1. A point that is far from its floor is on a plateau."""
        off = p[1] - min(p[0], 1)
        return [p[0] / 3, off if p[0] < 1 or abs(off) < 0.3 else 5]

    walk = walked(stepper_for([(-9, 9)] * 2, residuals=residuals), [0, 0], distance=3.0)
    assert walk.end == pytest.approx(3, rel=1e-3)


def test_a_level_valley_in_which_another_parameter_runs_off_is_open():
    stepper = stepper_for([FREE] * 2, residuals=lambda p: [p[1] / p[0] - 1, 0.5 - 0.5 / p[0], p[0] > 1e9])
    assert walked(stepper, [1, 1], horizon=1e12).ending == "open"


def test_a_log_parameter_does_not_stride_over_a_narrow_rise():
    parameter = en.Parameter("k", 1e-30, 1e30, log=True)
    stepper = Stepper(en.Problem([parameter], cost=lambda p: 4 * (1e7 < p[0] < 1e10)))
    assert walked(stepper, [0]).end == pytest.approx(7, abs=0.01)


def test_a_profile_keeps_to_the_constraints():
    stepper = stepper_for([(-9, 9)] * 2, residuals=lambda p: p, constraints="x1 >= x0")
    assert walked(stepper, [0, 0]).end == pytest.approx(0.5**0.5, rel=1e-4)
