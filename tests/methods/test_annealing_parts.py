"""Swaps, the ladder, the broadcast, the hybrid's step and the cycle, each by itself."""

import numpy as np
import pytest
from searching import advance, point, search_context, step_context
from support import box, rastrigin

import ensemble as en
from ensemble.engine.method import method_for
from ensemble.methods.annealing.exchange import Ladder, broadcast
from ensemble.numerics.tempering import swap
from ensemble.results.result import fit_of

BOWL = en.Problem(box(1, -99, 99), residuals=lambda p: p, vectorized=True)


def begin(settings, problem=BOWL, **fields):
    method = method_for(settings)
    search = search_context(problem, method=method, **fields)
    return method.strategy(search), search


def first_chains(settings, problem=BOWL):
    strategy, search = begin(settings, problem)
    return strategy.plan(search).chains


def at(costs, temperature):
    """Chains whose place is their cost."""
    chains = first_chains(en.Annealing(chains=len(costs), temperature=temperature, exchange=False))
    chains.cost[:] = chains.u[:, 0] = costs
    return chains


def swapped(cold, hot):
    rows = np.arange(len(cold.u))
    with np.errstate(all="ignore"):
        return swap(cold, rows, hot, rows, np.random.default_rng(0))


def test_a_swap_obeys_detailed_balance():
    there, back = swapped(at([3, 5], 1), at([5, 3], 4))[0]
    assert back == 1
    assert there * np.exp(-3 / 1 - 5 / 4) == pytest.approx(back * np.exp(-5 / 1 - 3 / 4))


def test_swaps_are_made_with_their_chance_and_carry_both_place_and_cost():
    cold, hot = at([3] * 500, 1), at([5] * 500, 4)
    chance, made = swapped(cold, hot)
    assert made.mean() == pytest.approx(chance[0], abs=0.07)
    assert cold.u[:, 0].tolist() == cold.cost.tolist() == np.where(made, 5, 3).tolist()
    assert hot.u[:, 0].tolist() == hot.cost.tolist() == np.where(made, 3, 5).tolist()


def test_at_zero_temperature_only_a_better_state_moves_down():
    assert swapped(at([3, 5, np.inf], 0), at([5, 3, 1], 0))[0].tolist() == [0, 1, 1]


def test_a_new_ladder_is_geometric():
    assert Ladder.geometric(4, 1000).rungs == pytest.approx([1, 10, 100, 1000])


def test_the_ladder_finds_the_gaps_of_equal_swap_rates_with_its_ends_held():
    ladder, hardness = Ladder.geometric(4, np.exp(7)), np.array([0.8, 0.4, 0.2])
    for turn in range(2000):
        pairs = np.arange(turn % 2, 3, 2)
        ladder.adapt(pairs, np.exp(-hardness * ladder.gaps)[pairs], turn)
    assert ladder.gaps == pytest.approx([1, 2, 4], rel=0.02)


def test_the_ladder_adapts_ever_more_gently():
    def moved(turn):
        ladder = Ladder.geometric(3, np.exp(2))
        ladder.adapt(np.array([0]), np.ones(1), turn)
        return ladder.gaps[0] - 1

    assert 0 < moved(10_000) < moved(0) / 10


def test_a_broadcast_restarts_only_chains_that_have_stalled_far_above_the_best():
    chains = at([50, 50, 1.1], 1)
    chains.idle[:] = 30, 2, 30
    assert broadcast(chains, point([1], 1.0), patience=20).tolist() == [0]
    assert chains.u[:, 0].tolist() == chains.cost.tolist() == [1, 50, 1.1]
    assert (chains.best_u[0, 0], chains.best_cost[0], chains.idle[0]) == (1, 1, 0)
    assert chains.best_heard.tolist() == [1, 1, 1]


RIPPLED = en.Problem(box(1, -5, 5), residuals=lambda p: np.hstack([p, 3 * np.sin(3 * p)]), vectorized=True)


def test_the_hybrids_first_step_is_a_marquardt_iteration_from_the_start():
    chains = first_chains(en.Hybrid(chains=20, temperature=1))
    before = chains.u[:, 0] ** 2
    advance(chains, step_context(BOWL))
    assert (chains.cost < before / 100).all()
    assert np.array_equal(chains.best_cost, chains.cost)


def test_each_move_of_the_hybrid_is_followed_by_an_iteration():
    chains = first_chains(en.Hybrid(chains=20, temperature=1e12, cooling="constant", shrink="constant"))
    assert advance(chains, step_context(BOWL), steps=3).cost.max() < 10  # A move alone reaches thousands.


def test_the_hybrid_judges_a_move_against_its_best_and_goes_back_there_if_it_fails():
    chains, context = first_chains(en.Hybrid(chains=50, temperature=0), RIPPLED), step_context(RIPPLED)
    best = advance(chains, context, steps=5).best_cost.copy()
    chains.u[:], chains.cost[:] = 5, 1e9
    advance(chains, context)
    assert (chains.cost <= best).all()
    assert np.array_equal(chains.u, chains.best_u)


def test_cycles_that_agree_make_annealing_sure_and_those_that_end_higher_less_so():
    def miss(*results):
        strategy, search = begin(en.Annealing(), best=point([0], 5.0))
        strategy.results = list(results)
        return strategy.miss_probability(search)

    assert miss() == miss(5) == miss(5, 9, 9, 9) == 1
    assert miss(5, 5, 5) > 0.01 > miss(5, 5, 5, 5.00001)
    assert miss(5, 5, 5, 5, 9, 9) == miss(5, 5, 5)


def solved(vectorized=False, budget=None, **settings):
    problem = en.Problem(box(2, -5, 5), cost=rastrigin, vectorized=vectorized)
    return en.solve(problem, en.Annealing(**settings), seed=1, stop=en.Stop(evaluations=budget))


@pytest.mark.parametrize("vectorized", [False, True])  # swaps between legs, and within one
def test_even_and_odd_neighbours_are_offered_a_swap_in_turn(vectorized):
    result = solved(vectorized, chains=5, steps=20, interval=5, broadcast=False, polish=False)
    swaps = fit_of(result).contents.table("exchanges")
    offers = sorted(zip(swaps["step"], swaps["chain"], swaps["partner"], strict=True))
    assert offers == [(5, 0, 1), (5, 2, 3), (10, 1, 2), (10, 3, 4), (15, 0, 1), (15, 2, 3)]


@pytest.mark.parametrize("wanted", [True, False])
def test_stalled_chains_are_restarted_only_with_the_broadcast(wanted):
    result = solved(True, steps=100, interval=5, temperature=0, exchange=False, broadcast=wanted, polish=False)
    assert ("broadcast" in fit_of(result).contents.table("exchanges").get("kind", ())) == wanted


def test_a_cycle_is_shortened_so_that_it_cools_within_the_budget():
    temperature = solved(True, 800, exchange=False, temperature=1).trace["temperature"]
    assert temperature.min() < 0.01


def test_the_quench_descends_from_several_chains_to_true_minima():
    minima = solved(True, steps=10, exchange=False, broadcast=False).minima
    assert len(minima) > 2
    assert max(np.abs(minimum.x - minimum.x.round()).max() for minimum in minima) < 0.03
