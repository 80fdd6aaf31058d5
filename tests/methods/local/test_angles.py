"""A phase whose nearest way to the answer lies through a bound."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from stepping import marquardt, stepper_for

import ensemble as en
from ensemble.methods.local.marquardt.restarts import GoingRound

T = np.linspace(0, 6, 25)


def descent(model, start, bounds, wraps):
    stepper = stepper_for([bounds], residuals=model)
    return stepper.finish(marquardt([[start]], refinements=[GoingRound()] * wraps)), stepper.evaluations


@pytest.mark.parametrize(("bounds", "turn"), [((-np.pi, np.pi), 2 * np.pi), ((0, 6.3), 2 * np.pi), ((0, 180), 180)])
@pytest.mark.parametrize("side", [0, 1])
def test_a_phase_goes_round_where_a_plain_descent_stops_on_the_bound(bounds, turn, side):
    truth, start = np.interp([0.1, 0.9] if side else [0.9, 0.1], [0, 1], bounds)

    def model(p):
        return np.cos(T + 2 * np.pi * p[0] / turn) - np.cos(T + 2 * np.pi * truth / turn)

    assert descent(model, start, bounds, wraps=False)[0].u[0, 0] == pytest.approx(bounds[side], abs=1e-6)
    assert descent(model, start, bounds, wraps=True)[0].u[0, 0] == pytest.approx(truth)


@pytest.mark.parametrize(("high", "most_trials"), [(360, 3), (300, 0)])
def test_a_true_bound_holds_and_takes_few_trials(high, most_trials):
    (_, plain), (ended, wrapping) = (descent(lambda p: p + T + 5, 100, (0, high), wraps) for wraps in (False, True))
    assert ended.u[0, 0] == 0 and wrapping - plain <= most_trials


def test_the_first_descent_of_the_default_search_fits_six_phases():
    """Some of them nearly always start on the wrong side, and a fresh start would again."""
    truth = np.array([3, -3, 2.8, -2.8, 2.9, -2.9])
    parameters = [en.Parameter(f"p{i}", -np.pi, np.pi, start=-phase) for i, phase in enumerate(truth)]
    problem = en.Problem(parameters, residuals=lambda p: (np.cos(T[:, None] + p) - np.cos(T[:, None] + truth)).ravel())
    result = en.solve(problem, seed=1, stop=en.Stop(evaluations=3000, target=1e-8))
    assert result.x == pytest.approx(truth, abs=1e-3) and result.evaluations < 250


@pytest.mark.parametrize("seed", [1, 2])
def test_a_phase_on_julian_dates_goes_round_as_often_as_its_valley_does(seed):
    """With a sine and a cosine of the days since the first, the best cost is a minimum in the period alone."""
    rng = np.random.default_rng(0)
    day = np.sort(rng.uniform(0, 300, 80))
    y = 3 * np.sin(2 * np.pi * day / 7.31 + 1) + rng.normal(0, 0.4, day.size)

    def cost(period):
        angle = 2 * np.pi * day / period
        return np.linalg.lstsq(np.column_stack([np.sin(angle), np.cos(angle)]), y)[1][0]

    best = minimize_scalar(cost, bounds=(7.28, 7.34), options={"xatol": 1e-9})
    bounds = {"P": (2, 30), "phi": (-np.pi, np.pi)}
    result = en.fit("a*sin(2*pi*x/P + phi)", 2459000 + day, y, bounds=bounds, seed=seed)
    assert result.cost == pytest.approx(best.fun, rel=1e-6) and result.reason == "confident" and not result.rivals
