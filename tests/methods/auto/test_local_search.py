import numpy as np
import pytest
from searching import PLENTY, advance, finish, step_context
from support import box, rastrigin, rosenbrock

import ensemble as en
from ensemble.engine.descents import ABANDONED
from ensemble.methods.auto.finders.cma_es import CmaEs
from ensemble.methods.auto.local_search import LocalSearch
from ensemble.problem.transforms.penalties import Penalty

T = np.linspace(0, 20, 200)
SINE = en.Problem(box(1, 0, 10), residuals=lambda p: np.sin(p[0] * T) - np.sin(3 * T))
WINDOWS = 6, 12, 25, 50, 100


def search(problem, candidates, **fields):
    return finish(LocalSearch.among(np.array(candidates, float), **fields), step_context(problem))


@pytest.mark.parametrize(
    "model", [{"residuals": lambda p: [p[0] ** 2 - 4, 1]}, {"cost": lambda p: (p[0] ** 2 - 4) ** 2 + 1}]
)
def test_it_descends_from_the_best_candidate(model):
    ended = search(en.Problem(box(1, -9, 9), **model), [[5], [-2.5], [0.5]])
    assert ended.u[0] == pytest.approx([-2], abs=1e-3)
    assert ended.cost[0] == pytest.approx(1, abs=1e-5)


def test_it_ends_with_no_cost_if_no_candidate_will_do():
    assert search(en.Problem(box(1, 0, 9), cost=lambda p: np.nan), [[1], [2], [3]]).cost[0] == np.inf


@pytest.mark.parametrize("start", [1, 2, 4, 5])
def test_a_growing_window_finds_a_frequency_that_a_plain_descent_misses(start):
    assert search(SINE, [[start]]).cost[0] > 100
    assert search(SINE, [[start]], windows=WINDOWS).cost[0] < 1e-6


def test_the_windows_are_fitted_in_turn_and_their_costs_are_not_the_searchs():
    local_search, context = LocalSearch.among(np.array([[2.0]]), windows=WINDOWS), step_context(SINE)
    while local_search.windows and not local_search.done:
        assert local_search.cost[0] == np.inf
        advance(local_search, context)
    assert not local_search.done


def test_candidates_are_screened_on_the_first_window():
    problem = en.Problem(box(1, -9, 9), residuals=lambda p: [p[0] - 1, 0, 10 * (p[0] - 5)])
    assert search(problem, [[5], [1]], windows=(2, 3)).candidates.tolist() == [[1]]


def test_a_descent_in_some_columns_holds_the_rest():
    ended = search(en.Problem(box(3, -9, 9), residuals=lambda p: p - 1), [[5, 5, 5]], columns=np.array([0, 2]))
    assert ended.u[0] == pytest.approx([1, 5, 1], abs=1e-2)


def test_linear_parameters_are_solved_for_from_the_first_step():
    problem = en.Problem(box(2, -1e4, 1e4), residuals=lambda p: (p[0] - 500) * np.exp(-T) + np.sin(p[1]) * T * 1e-9)
    context = step_context(problem, linear=[0])
    assert advance(advance(LocalSearch.among(np.ones((1, 2))), context), context).cost[0] < 1e-9


def test_a_descent_that_cannot_beat_its_bar_is_given_up_sooner():
    def run(**fields):
        context = step_context(en.Problem(box(2, -5, 5), residuals=lambda p: [*rosenbrock(p), 10]))
        return finish(LocalSearch.among(np.array([[-1.2, 1]]), **fields), context), PLENTY - context.remaining

    given_up, spent = run(abandon_above=1.0)
    assert given_up.descent.status[0] == ABANDONED
    assert spent < run()[1]


@pytest.mark.parametrize("limit", [np.inf, 0.0])
def test_constraints_are_obeyed_and_a_penalised_cost_is_not_held_against_a_limit(limit):
    problem = en.Problem(box(1, -9, 9), residuals=lambda p: [p[0] - 5, 1], constraints="p0 <= 2")
    context = step_context(problem, penalty=Penalty("exterior", np.ones(1), 1.0))
    assert finish(LocalSearch.among(np.zeros((1, 1)), abandon_above=limit), context).u[0] == pytest.approx(
        [2], abs=1e-3
    )


def test_the_descent_goes_on_from_where_cma_es_ends():
    problem = en.Problem(box(2, -5, 5), cost=lambda p: rastrigin(p - 1), vectorized=True)
    start = np.array([-3.0, -3])
    fields = {"finder": CmaEs.around(start, np.full(2, 10.0), 0.3, 200)}
    assert LocalSearch.among(start[None], **fields).evaluations_needed(step_context(problem)) == 200
    assert search(problem, [start]).cost[0] > 10
    assert search(problem, [start], **fields).cost[0] < 1e-8
