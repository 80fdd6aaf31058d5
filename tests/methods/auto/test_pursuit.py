"""Matching pursuit, on sums of peaks and of waves whose places are known."""

import numpy as np
import pytest
from searching import finish, step_context

import ensemble as en
from ensemble.methods.auto.components import Component
from ensemble.methods.auto.finders.pursuit import Pursuit, Stage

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
    stage = Stage(FAMILY, dropped, added, shapes, np.empty(0, int))
    pursuit = Pursuit(start.reshape(1, -1).copy(), np.full(1, np.inf), (stage,))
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


def evaluations_to_the_truth(model, truth, box, noise, seed=0):
    """The truth's own cost is the target, so no search can reach it by a false minimum."""
    error = noise * np.random.default_rng(3).standard_normal(model(truth).size)
    y = model(truth) + error
    problem = en.Problem([en.Parameter(f"p{j}", *ends) for j, ends in enumerate(box)], residuals=lambda p: model(p) - y)
    result = en.solve(problem, seed=seed, stop=en.Stop(evaluations=6000, target=error @ error), progress=False)
    return result.evaluations if result.reason == "target" else np.inf


def test_twelve_narrow_peaks_on_an_uneven_axis_are_found_though_some_are_fifty_times_weaker():
    x = np.geomspace(100, 10, 2000)  # It falls, as wavenumbers often do.
    truth = np.column_stack([np.tile([10, 0.2, 3], 4), np.linspace(14, 95, 12), np.full(12, 0.2)]).ravel()

    def model(p):
        height, centre, width = np.reshape(p, (-1, 3)).T
        return 1 / (1 + ((x[:, None] - centre) / width) ** 2) @ height

    assert evaluations_to_the_truth(model, truth, [(0, 20), (10, 100), (0.05, 3)] * 12, 0.02) < 6000


NIGHTS = np.random.default_rng(5).permutation(np.random.default_rng(4).uniform(0, 3000, 150))
PERIOD = 0.7312  # There are 4,000 cycles, and the rows are in no order.


@pytest.mark.parametrize(
    ("frequency", "value", "ends"),
    [
        (lambda u: u, 1 / PERIOD, (0.01, 4)),
        (lambda u: -u / (2 * np.pi), -2 * np.pi / PERIOD, (-20, -0.1)),
        (lambda u: 1 / u, PERIOD, (0.3, 50)),
        (lambda u: 10**-u, np.log10(PERIOD), (-0.5, 2)),
        (np.exp, -np.log(PERIOD), (-4, 1.2)),
    ],
)
def test_a_wave_with_harmonics_is_found_however_its_frequency_is_given(frequency, value, ends):
    order = np.arange(1, 4)[:, None]

    def model(p):
        return p[1] + p[2:5] @ np.cos(order * 2 * np.pi * frequency(p[0]) * NIGHTS + p[5:, None])

    truth = np.array([value, 5, 1, 0.5, 0.3, 4, 1, 2.5])
    assert evaluations_to_the_truth(model, truth, [ends, (0, 9)] + [(0, 3)] * 3 + [(0, 2 * np.pi)] * 3, 0.1) < 2000


def test_three_waves_that_are_no_sines_are_found_among_thousands_of_aliases():
    def model(p):
        height, period, epoch = np.reshape(p, (-1, 3)).T
        angle = 2 * np.pi * (NIGHTS[:, None] / period + epoch)
        return np.sin(angle + 0.7 * np.sin(angle)) @ height

    truth = np.array([5, 3.217, 0.3, 2, 14.65, 0.8, 0.8, 44.3, 0.5])
    assert evaluations_to_the_truth(model, truth, [(0, 10), (1, 100), (0, 1)] * 3, 0.1) < 2000


@pytest.mark.parametrize("seed", [1, 2])
def test_without_bounds_a_wave_is_found_above_the_mean_rate_of_uneven_samples(seed):
    rng = np.random.default_rng(1046)
    x = rng.uniform(0, 300, 150)
    y = 0.15 * np.sin(2 * np.pi * x / 1.9 + 1) + 3 + 0.1 * x + 0.1 * rng.standard_normal(150)
    assert en.fit("a*sin(2*pi*x/P+p)+c+b*x", x, y, seed=seed).parameters["P"] == pytest.approx(1.9, abs=0.01)
