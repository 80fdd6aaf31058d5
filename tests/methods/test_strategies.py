"""The plans of multistart, random search and subspaces, one leg at a time."""

import numpy as np
import pytest
from searching import ended, finish, leg, point, search_context, shares, step_context
from support import box

import ensemble as en
from ensemble.engine.course import Course
from ensemble.engine.descents import CONVERGED, RUNNING
from ensemble.engine.method import method_for
from ensemble.methods.multistart.strategy import unseen_share
from ensemble.methods.subspaces import Grouping

BOWL = en.Problem(box(2, 0, 10), residuals=lambda p: [*(p - 3), 1])


def begin(settings, problem=BOWL, **fields):
    method = method_for(settings)
    search = search_context(problem, method=method, **fields)
    return method.strategy(search), search


def all_plans(strategy, search):
    return list(iter(lambda: strategy.plan(search), None))


def starts_of(plans):
    return np.concatenate([plan.chains.u for plan in plans])


def test_the_unseen_share_is_the_mean_over_boxes_with_random_basins():
    """Boender and Rinnooy Kan's prior: any number of minima is as likely, and so are any shares of the box."""
    rng, unseen = np.random.default_rng(0), []
    for minima in rng.integers(1, 25, 12_000):
        basins = rng.dirichlet(np.ones(minima))
        hits = rng.multinomial(12, basins)
        if np.count_nonzero(hits) == 3:
            unseen.append(basins[hits == 0].sum())
    assert unseen_share(12, 3) == pytest.approx(np.mean(unseen), rel=0.12)


@pytest.mark.parametrize(("starts", "minima"), [(0, 0), (1, 1), (2, 1), (9, 9)])
def test_while_nearly_every_start_finds_a_new_minimum_nothing_is_known(starts, minima):
    assert unseen_share(starts, minima) == 1


def test_multistart_is_as_sure_as_its_catalogue_allows():
    strategy, search = begin(en.Multistart())
    descents = ended([[1, 1]] * 9 + [[5, 5]] * 3, 1)
    descents.course = Course.at(np.arange(12), descents.u)
    strategy.absorb(leg(descents, numbers=np.arange(12)), search)
    assert strategy.miss_probability(search) == unseen_share(12, 2)


def test_multistart_plans_each_start_once_and_the_users_first():
    given = np.array([[1.0, 1], [2, 2], [3, 3]])
    plans = all_plans(*begin(en.Multistart(starts=7, batch=2), starts=given))
    assert [plan.numbers.tolist() for plan in plans] == [[0, 1], [2, 3], [4, 5], [6]]
    assert np.array_equal(starts_of(plans)[:3], given)
    assert len(np.unique(starts_of(plans), axis=0)) == 7


def test_starts_given_to_multistart_are_not_displaced_by_the_problems_own():
    plans = all_plans(*begin(en.Multistart(starts=[[4, 5], [6, 7]]), starts=np.ones((1, 2))))
    assert starts_of(plans).tolist() == [[4, 5], [6, 7]]


def test_descents_that_outran_their_leg_go_on_even_one_at_a_time():
    strategy, search = begin(en.Multistart(starts=4, batch=4))
    plan = strategy.plan(search)
    plan.chains.status[1], plan.chains.cost[1] = CONVERGED, 1
    strategy.absorb(leg(plan.chains, numbers=plan.numbers), search)
    assert not strategy.exhausted
    search.unreserved = 20
    later = all_plans(strategy, search)
    assert [one.numbers.tolist() for one in later] == [[0], [2], [3]]
    assert np.array_equal(starts_of(later), plan.chains.u[plan.chains.status == RUNNING])
    assert not strategy.exhausted


def test_under_constraints_each_descent_has_its_own_leg():
    problem = en.Problem(box(2, 0, 10), residuals=lambda p: p - 3, constraints="p0 <= 2")
    result = en.solve(problem, en.Multistart(starts=3, batch=3), seed=1)
    assert result.minima[0].hits == 3


def test_preferred_draws_have_their_share_from_the_beginning():
    u = starts_of(all_plans(*begin(en.RandomSearch(samples=40, preferred={"p1": (2, 2.001)}, preferred_share=0.25))))
    assert ((u[:, 1] >= 2) & (u[:, 1] <= 2.001)).reshape(10, 4).sum(axis=1).tolist() == [1] * 10


def test_preferred_draws_do_not_count_toward_covering_the_box():
    strategy, search = begin(en.RandomSearch(samples=40, preferred={"p1": (2, 3)}, preferred_share=0.25))
    for plan in all_plans(strategy, search):
        strategy.absorb(leg(finish(plan.chains, step_context(BOWL)), numbers=plan.numbers), search)
    assert (1 - strategy.figures(search)["covered_share"]) ** 30 == pytest.approx(0.05)


def test_draws_that_were_cut_off_are_made_again():
    strategy, search = begin(en.RandomSearch(samples=1))
    plan = strategy.plan(search)
    strategy.absorb(leg(plan.chains, numbers=plan.numbers), search)
    assert not strategy.exhausted
    assert strategy.plan(search) is not None


def test_random_search_tries_the_starts_that_the_probe_has_not():
    plans = all_plans(*begin(en.RandomSearch(samples=3), starts=np.array([[1.0, 1], [2, 2]])))
    assert starts_of(plans)[0].tolist() == [2, 2]


def test_a_preferred_range_outside_the_bounds_is_refused():
    with pytest.raises(en.InputError, match="'p1' reaches outside"):
        begin(en.RandomSearch(preferred={"p1": (9, 11)}))


@pytest.mark.parametrize(("best", "low"), [([5, 4], [2.5, 1.5]), ([1, 9.5], [0, 5])])
def test_the_second_stage_has_its_volume_around_the_best_point_and_slides_at_a_bound(best, low):
    strategy, search = begin(en.TwoStage(samples=1, volume=0.25), best=point(best, 1))
    (plan,) = all_plans(strategy, search)
    strategy.absorb(leg(finish(plan.chains, step_context(BOWL)), numbers=plan.numbers), search)
    second = strategy.plan(search).chains.descent
    assert second.low == pytest.approx(low)
    assert second.high - second.low == pytest.approx([5, 5])


def grouped(residuals, n, size):
    context = step_context(en.Problem(box(n, 1, 2), residuals=residuals))
    return [group.tolist() for group in finish(Grouping(np.ones((1, n)), np.zeros(1), size), context).groups]


def test_parameters_that_change_the_same_residuals_are_grouped_even_if_orthogonal():
    assert grouped(lambda p: [p[0] + p[3], p[0] - p[3], p[1] * p[4], p[2]], 5, 5) == [[0, 3], [1, 4], [2]]


def test_the_strongest_couplings_are_joined_first_within_the_size():
    assert grouped(lambda p: [p[0] + p[2], p[1] + p[3], 0.1 * (p[0] + p[1])], 4, 2) == [[0, 2], [1, 3]]


def test_a_coupling_that_is_hidden_at_the_best_point_is_found():
    assert grouped(lambda p: [p[0], p[1], max(p[0] + p[1] - 2.01, 0)], 2, 2) == [[0, 1]]


def test_parameters_left_out_of_the_named_groups_form_further_ones():
    strategy, _ = begin(en.Subspaces(groups=[["p1", "p4"]], size=2), en.Problem(box(5, 0, 1), residuals=abs))
    assert [group.tolist() for group in strategy.groups] == [[1, 4], [0, 2], [3]]


def subspaces():
    """Past the first whole descent, with the best point at (5, 5, 5), where the cost is 100."""
    strategy, search = begin(en.Subspaces(size=1), en.Problem(box(3, 0, 10), cost=sum), best=point([5, 5, 5], 100))
    strategy.plan(search)
    return strategy, search


def conclude(strategy, search, plan, u, cost):
    plan.chains.descent = ended([u], cost)
    plan.chains.u, plan.chains.cost = plan.chains.descent.u, plan.chains.descent.cost
    strategy.absorb(leg(plan.chains, note=plan.note), search)


def plan_for(group, strategy, search):
    return next(plan for plan in (strategy.plan(search) for _ in range(500)) if plan.numbers[0] == group)


def test_the_search_of_a_group_moves_that_group_alone():
    local_search = plan_for(1, *subspaces()).chains
    assert (local_search.candidates != 5).any(axis=0).tolist() == [False, True, False]
    assert local_search.columns.tolist() == [1]


def test_the_gains_of_several_groups_are_put_together_in_one_whole_descent():
    strategy, search = subspaces()
    first, last = plan_for(0, strategy, search), plan_for(2, strategy, search)
    conclude(strategy, search, first, [1, 5, 5], 60)
    conclude(strategy, search, last, [5, 5, 2], 70)
    whole = strategy.plan(search).chains
    assert (whole.candidates.tolist(), whole.columns) == ([[5, 5, 5], [1, 5, 2]], None)
    assert strategy.plan(search).chains.columns is not None


def test_the_group_that_has_gained_is_searched_most_until_its_gain_fades():
    strategy, search = subspaces()
    for group, cost in (0, 100), (2, 100), (1, 10):
        conclude(strategy, search, plan_for(group, strategy, search), [5, 5, 5], cost)
    assert 0.6 < shares(lambda: strategy.plan(search).numbers[0], 200)[1] < 0.95
    for _ in range(15):
        conclude(strategy, search, plan_for(1, strategy, search), [5, 5, 5], 100)
    assert 0 < shares(lambda: strategy.plan(search).numbers[0], 200)[1] < 0.25


def test_subspaces_grow_sure_only_while_nothing_is_gained():
    strategy, search = subspaces()
    plans = [plan_for(0, strategy, search) for _ in range(2)]
    search.spent = 10_000
    conclude(strategy, search, plans[0], [1, 5, 5], 60)
    assert strategy.miss_probability(search) == 1
    search.spent = 30_000
    conclude(strategy, search, plans[1], [1, 5, 5], 60)
    assert strategy.miss_probability(search) < 0.01


def test_a_search_of_a_group_that_outran_its_leg_goes_on():
    strategy, search = subspaces()
    plan = strategy.plan(search)
    strategy.absorb(leg(plan.chains, note=plan.note), search)
    assert strategy.plan(search).chains is plan.chains
