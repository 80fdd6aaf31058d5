import numpy as np
import pytest
from searching import answer, step_context
from support import Counted, box

import ensemble as en
from ensemble.methods.auto.screening import best_of

X = np.linspace(0, 10, 60)
PEAKS = [en.Parameter(name, -50, 50) for name in "abc"] + box(3, 0, 10)


def basis(centres):
    return np.exp(-((X[:, None] - centres) ** 2))


Y = basis(np.array([2, 5, 8])) @ [3, 1, 2]


def screened(problem, candidates, window=None, **settings):
    context = step_context(problem, **settings).leading(window)
    best = answer(best_of(context, np.array(candidates, float)), context)
    return np.empty((0, 1)) if best is None else best.u


def along_a_line(costs, **settings):
    problem = en.Problem(box(1, 0, 99), cost=lambda p: costs[int(p[0])])
    return screened(problem, np.arange(len(costs))[:, None], **settings)[:, 0].tolist()


def test_the_candidate_of_least_cost_is_chosen_among_those_that_work():
    assert along_a_line([3, np.nan, -2, 1]) == [2]


def test_none_is_chosen_if_all_fail():
    assert along_a_line([np.nan, np.inf]) == []


def test_a_candidate_with_failed_residuals_does_not_hide_the_rest():
    problem = en.Problem(box(1, -9, 9), residuals=lambda p: [np.sqrt(p[0]), 1])
    assert screened(problem, [[4], [-1], [1]], window=1).tolist() == [[1]]


def test_some_of_the_budget_is_kept_for_the_descent():
    assert along_a_line(-np.arange(50.0), remaining=20) == [9]


def test_a_window_judges_only_the_leading_residuals():
    problem = en.Problem(box(1, 0, 9), residuals=lambda p: [p[0] - 1, 10 * (p[0] - 5)])
    assert screened(problem, [[5], [1]], window=1).tolist() == [[1]]
    assert screened(problem, [[1], [5]]).tolist() == [[5]]


def test_within_a_window_the_linear_parameters_are_fitted_to_it_alone():
    problem = en.Problem(box(2, -99, 99), residuals=lambda p: p[0] * np.array([1, p[1], 1]) - [1, 1, 50])
    assert screened(problem, [[0, 0], [0, 1]], window=2, linear=[0])[0, 1] == 1


@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize("moved", [[4], [3, 4, 5]])
def test_the_choice_is_that_of_linear_least_squares_at_every_candidate(moved, background):
    def fixed_part(p):
        return background * np.sin(p[4] * X / 5) - Y

    def misfit(p):
        return np.linalg.lstsq(basis(p[3:]), -fixed_part(p))[1][0]

    problem = en.Problem(PEAKS, residuals=lambda p: basis(p[3:]) @ p[:3] + fixed_part(p))
    for seed in range(6):
        candidates = np.tile([40.0, -40, 40, 2, 5, 8], (12, 1))
        candidates[:, moved] += np.random.default_rng(seed).uniform(-1.5, 1.5, (12, len(moved)))
        assert np.array_equal(screened(problem, candidates, linear=[0, 1, 2])[0, 3:], min(candidates, key=misfit)[3:])


def test_moving_one_peak_of_a_sum_takes_one_evaluation_for_each_further_candidate():
    def evaluations(k):
        model = Counted(lambda p: basis(p[3:]) @ p[:3] - Y)
        screened(
            en.Problem(PEAKS, residuals=model), [[1, 1, 1, 2, x, 8] for x in np.linspace(3, 7, k)], linear=[0, 1, 2]
        )
        return len(model.points)

    assert evaluations(30) - evaluations(10) == 20


def test_tall_data_are_screened_in_parts_with_the_same_choice(monkeypatch):
    sizes = []

    def residuals(p):
        sizes.append(len(p))
        return np.array([basis(row[3:]) @ row[:3] - Y for row in p])

    problem = en.Problem(PEAKS, residuals=residuals, vectorized=True)
    line = [[0, 0, 0, centre, 9.5, 8] for centre in range(10)]
    whole = screened(problem, line, linear=range(3), output_size=X.size)
    monkeypatch.setattr("ensemble.methods.auto.screening._MOST_VALUES", 3 * 4 * X.size)
    sizes.clear()
    assert screened(problem, line, linear=range(3), output_size=X.size) == pytest.approx(whole)
    assert whole[0, 3] == 2 and max(sizes) <= 12
