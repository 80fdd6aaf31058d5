import numpy as np
import pytest
from searching import shares

from ensemble.methods.auto import tuning
from ensemble.methods.auto.population import Member, Population


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def member(chain, cost, tries=0, converged=True):
    return Member(chain, np.array([cost]), cost, np.ones(1), converged, tries)


def holding(*costs):
    return Population([member(chain, cost) for chain, cost in enumerate(costs)])


def full():
    return holding(*range(10, 10 + tuning.POPULATION))


def chains(population):
    return [one.chain for one in population.members]


def test_better_members_are_chosen_more_often(rng):
    chosen = shares(lambda: holding(1, 2, 3).choose(rng).chain, 4000)
    assert [chosen[1] / chosen[0], chosen[2] / chosen[1]] == pytest.approx([tuning.RANK_DECAY] * 2, rel=0.15)


def test_a_member_tried_in_vain_is_chosen_half_as_often(rng):
    chosen = shares(lambda: Population([member(0, 1, tuning.STALE_TRIES), member(1, 2)]).choose(rng).chain, 4000)
    assert chosen[0] / chosen[1] == pytest.approx(0.5 / tuning.RANK_DECAY, rel=0.15)


def test_each_choice_counts_as_a_try(rng):
    population = holding(1, 2)
    chosen = [population.choose(rng).chain for _ in range(9)]
    assert [one.tries for one in population.members] == [chosen.count(0), chosen.count(1)]


def test_a_worse_child_leaves_its_parent_in_place():
    assert not holding(100, 200).admit(member(1, 200.01), 0)


def test_a_better_child_replaces_its_parent_and_takes_its_rank():
    population = holding(1, 2, 3)
    assert population.admit(member(2, 0.5), 0)
    assert chains(population) == [2, 0, 1]


@pytest.mark.parametrize(("cost", "tries"), [(50, 0), (99.999, 7)])
def test_only_a_clear_gain_clears_the_tries(cost, tries):
    population = Population([member(0, 100, tries=7)])
    population.admit(member(0, cost), 0)
    assert population.members[0].tries == tries


@pytest.mark.parametrize(("cost", "kept"), [(1.95, 1.95), (2.05, 2)])
def test_a_minimum_found_again_is_held_once_at_its_lower_point(cost, kept):
    population = holding(1, 2)
    assert not population.admit(member(9, cost), 0.1)
    assert [(one.cost, one.u[0]) for one in population.members] == [(1, 1), (kept, kept)]


@pytest.mark.parametrize(("chain", "cost", "left"), [(1, 1, [0]), (0, 2, [0, 1]), (0, 1, [0, 1])])
def test_a_chain_ends_only_when_it_meets_a_better_one(chain, cost, left):
    population = holding(1, 2)
    population.admit(member(chain, cost), 0.1)
    assert chains(population) == left


def test_fresh_minima_fill_the_population_with_the_best(rng):
    population = Population()
    for cost in rng.permutation(50):
        population.admit(member(cost, cost), 0)
    assert chains(population) == list(range(tuning.POPULATION))


def test_a_stale_member_gives_way_to_any_fresh_minimum():
    population = full()
    population.members[2].tries = tuning.STALE_TRIES + 1
    assert population.admit(member(99, 1000), 0)
    assert population.find(2) is None


def test_the_best_member_is_never_stale():
    population = full()
    population.members[0].tries = 1000
    assert not population.admit(member(99, 1000), 0)


def test_only_the_leading_members_are_offered_for_convergence():
    population = holding(*range(tuning.MOST_CONVERGED + 1))
    population.members[-1].converged = False
    assert population.unconverged() is None
    population.members[1].converged = population.members[2].converged = False
    assert population.unconverged().chain == 1


def test_the_loser_of_a_step_begins_a_chain_in_place_of_the_worst_member():
    population = full()
    assert population.branch(member(0, 10.5), 99, 0.01)
    assert chains(population) == [0, 99, *range(1, tuning.POPULATION - 1)]
    assert [population.is_independent(one) for one in population.members[:3]] == [False, False, True]


@pytest.mark.parametrize("cost", [11.001, 100])
def test_a_loser_that_is_known_or_worse_than_all_begins_none(cost):
    population = full()
    assert not population.branch(member(0, cost), 99, 0.01) and chains(population) == chains(full())
