import numpy as np
import pytest
from searching import finish, step_context
from support import Counted, box

import ensemble as en
from ensemble.methods.auto.components import ComponentDetection, components_from_bounds, looks_like_a_sum
from ensemble.problem.space import Space

X = np.linspace(0, 5, 40)


def detected(model, n, linear, **properties):
    context = step_context(en.Problem(box(n, 0.5, 4), residuals=model), linear=linear, **properties)
    detection = finish(ComponentDetection(np.full((1, n), 2.0), np.zeros(1)), context)
    return [(one.shape.tolist(), one.amplitudes.tolist()) for one in detection.components]


def two_peaks(p):
    return p[0] * np.exp(-(((X - p[1]) / p[2]) ** 2)) + p[3] * np.exp(-(((X - p[4]) / p[5]) ** 2)) + p[6]


def test_each_peak_is_a_component_and_the_background_is_none():
    assert detected(two_peaks, 7, [0, 3, 6]) == [([1, 2], [0]), ([4, 5], [3])]


def test_a_frequency_owns_both_its_amplitudes_and_an_idle_parameter_none():
    def model(p):
        return p[0] * np.sin(p[2] * X) + p[1] * np.cos(p[2] * X) + p[3] * np.exp(-p[4] * X)

    assert detected(model, 6, [0, 1, 3]) == [([2], [0, 1]), ([4], [3])]


def test_a_shared_width_belongs_to_neither_peak():
    found = detected(lambda p: two_peaks([*p, p[2], 0]), 5, [0, 3])
    assert sorted(found) == [([1], [0]), ([2], [0, 3]), ([4], [3])]


def test_known_noise_does_not_join_components():
    rng = np.random.default_rng(0)
    found = detected(lambda p: two_peaks(p) + 1e-6 * rng.standard_normal(X.size), 7, [0, 3, 6], difference_step=1e-3)
    assert found == [([1, 2], [0]), ([4, 5], [3])]


def test_detection_takes_no_more_evaluations_than_it_announces():
    model = Counted(lambda p: p[0] * np.sin(p[4] * X) + p[1] * np.cos(p[4] * X) + (p[2] + p[3] * X) * np.exp(-p[5] * X))
    assert detected(model, 6, [0, 1, 2, 3]) == [([4], [0, 1]), ([5], [2, 3])]
    assert len(model.points) <= ComponentDetection.evaluations(np.arange(6) < 4)


def test_many_terms_take_a_few_evaluations_each():
    model = Counted(lambda p: np.exp(-np.outer(X, p[20:])) @ p[:20])
    assert detected(model, 40, range(20)) == [([20 + j], [j]) for j in range(20)]
    assert len(model.points) < 5 * 20


def test_only_terms_that_can_take_each_others_places_are_a_family():
    def model(p):
        return two_peaks([*p[:6], 0]) + p[6] / (1 + ((X - p[7]) / p[8]) ** 2)

    context = step_context(en.Problem(box(9, 0.5, 4), residuals=model), linear=[0, 3, 6])
    detection = finish(ComponentDetection(np.array([[2.0, 2, 1] * 3]), np.zeros(1)), context)
    assert [one.family for one in detection.components] == [0, 0, None]


@pytest.mark.parametrize(("highs", "several"), [([9, 1, 2] * 3, True), ([9, 1] * 4, False), (range(1, 10), False)])
def test_bounds_that_repeat_for_several_terms_suggest_a_sum(highs, several):
    space = Space([en.Parameter(f"p{i}", 0, high) for i, high in enumerate(highs)])
    assert looks_like_a_sum(space, np.isin(highs, [9, 8, 7])) == several


def test_bounds_that_are_all_decades_apart_show_no_components():
    space = Space([en.Parameter(f"p{i}", low, 1e3, log=True) for i, low in enumerate([1e-5, 1e-9] * 3)])
    assert components_from_bounds(space, np.zeros(6, bool)) == []


@pytest.mark.parametrize(
    ("highs", "linear", "shapes"),
    [
        ([1, 2, 3, 4], [], []),
        ([1, 2, 3, 1], [], []),
        ([1, 2, 1, 3], [], []),
        ([1, 1, 1, 1], [], []),
        ([1, 2, 1, 2, 1], [], [[0, 1], [2, 3]]),
        ([9, 9, 1, 2, 3, 1, 2, 3], [], [[2, 3, 4], [5, 6, 7]]),
        ([1, 1, 1, 1, 1, 2, 3, 2, 3], [], [[5, 6], [7, 8]]),
        ([7, 1, 2, 8, 1, 2], [0, 3], [[1, 2], [4, 5]]),
    ],
)
def test_the_longest_run_of_repeating_bounds_is_cut_at_its_period(highs, linear, shapes):
    space = Space([en.Parameter(f"p{i}", 0, high) for i, high in enumerate(highs)])
    assert [one.shape.tolist() for one in components_from_bounds(space, np.isin(range(space.n), linear))] == shapes
