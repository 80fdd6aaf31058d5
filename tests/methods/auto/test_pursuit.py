"""Matching pursuit, on sums of peaks whose places are known."""

import numpy as np
import pytest
from searching import finish, step_context

import ensemble as en
from ensemble.methods.auto.components import Component
from ensemble.methods.auto.finders.pursuit import Pursuit

X = np.linspace(0, 100, 300)
TRUTH = np.array([[5.0, 12, 1.5], [2, 40, 2], [8, 47, 3], [3, 85, 1]])  # height, centre, width
LOW, HIGH = np.array([0, 0, 0.5]), np.array([20, 100, 10])
FAMILY = [Component(np.array([j + 1, j + 2]), np.array([j]), 0) for j in range(0, 12, 3)]


def peaks(p):
    height, centre, width = np.reshape(p, (-1, 3)).T
    return np.exp(-(((X[:, None] - centre) / width) ** 2) / 2) @ height


def parameters(count):
    return [en.Parameter(f"p{j}", LOW[j % 3], HIGH[j % 3]) for j in range(3 * count)]


def centres_after(start, dropped, added, remaining=10**6):
    problem = en.Problem(parameters(4), residuals=lambda p: peaks(p) - peaks(TRUTH))
    context = step_context(problem, linear=range(0, 12, 3), remaining=remaining)
    shapes = np.random.default_rng(0).uniform(LOW[1:], HIGH[1:], (150, 2))
    pursuit = Pursuit(start.reshape(1, -1).copy(), np.full(1, np.inf), FAMILY, dropped, added, shapes, 10)
    finish(pursuit, context)
    assert context.remaining >= 0
    return np.sort(pursuit.u[0, 1::3])


def test_all_the_terms_are_placed_from_nothing():
    assert centres_after(np.tile([1.0, 60, 5], (4, 1)), (0, 1, 2, 3), 4) == pytest.approx(TRUTH[:, 1], abs=1)


@pytest.mark.parametrize("remaining", [10**6, 150])
def test_a_new_term_takes_the_place_of_the_one_that_is_least_missed(remaining):
    start = TRUTH.copy()
    start[0] = 1, 65, 2
    assert centres_after(start, (), 1, remaining) == pytest.approx(TRUTH[:, 1], abs=1)


def test_with_no_budget_the_start_stays():
    assert centres_after(TRUTH + 1, (0,), 1, remaining=5).tolist() == (TRUTH[:, 1] + 1).tolist()


def test_eight_peaks_that_share_a_shape_take_few_evaluations():
    """The shared parameter comes first, and is linear too, but not together with the heights."""
    rng = np.random.default_rng(1)
    truth = np.column_stack([rng.uniform(3, 10, 8), np.linspace(8, 92, 8) + rng.uniform(-3, 3, 8), np.full(8, 1.2)])

    def model(p):
        return (1 - p[0]) * peaks(p[1:]) + p[0] * peaks(p[1:] * np.tile([1, 1, 2], 8))

    noise = 0.05 * rng.standard_normal(X.size)
    y = model(np.append(0.3, truth)) + noise
    problem = en.Problem([en.Parameter("share", 0, 1), *parameters(8)], residuals=lambda p: model(p) - y)
    result = en.solve(problem, seed=0, stop=en.Stop(evaluations=8000, target=noise @ noise), progress=False)
    assert result.reason == "target"
