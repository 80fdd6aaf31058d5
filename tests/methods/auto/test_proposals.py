"""Each proposal against what it says it changes, and the distribution that it draws from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from searching import point, search_context
from support import box

import ensemble as en
from ensemble.methods.auto import proposals, tuning
from ensemble.methods.auto.components import Component
from ensemble.methods.auto.population import Member
from ensemble.methods.auto.proposals import PROPOSALS, Situation
from ensemble.methods.auto.stopping_rule import StoppingRule
from ensemble.methods.auto.strategy import AutoStrategy

# Three terms, each an amplitude and two parameters of shape.
LINEAR = [0, 3, 6]
SHAPES = [1, 2], [4, 5], [7, 8]
TERMS = [Component(np.array(shape), np.array([amplitude]), 0) for amplitude, shape in zip(LINEAR, SHAPES, strict=True)]
U = np.array([50.0, 10, 15, 50, 20, 25, 50, 40, 45])
FRESH = {name for name, one in PROPOSALS.items() if one.is_fresh}
BY_COMPONENT = {"redraw_component", "pursuit", "build"}
WINDOWED = {"growing_window"}


def fit(n=9, low=0, high=100, output_size=300, terms=None, **settings):
    problem = en.Problem(box(n, low, high), residuals=abs, **terms or {})
    return search_context(problem, output_size=output_size, **settings)


def plain_cost(n=9, low=0, high=100, **settings):
    return search_context(en.Problem(box(n, low, high), cost=sum), output_size=1, **settings)


def member(u, uncertainty=0.0):
    return Member(0, u, 1.0, uncertainty + np.zeros(len(u)), True)


def parent(u=U, uncertain=(), others=(), components=TERMS):
    own = member(u, np.isin(np.arange(len(u)), uncertain))
    return Situation(None, components, [own, *map(member, others)], member=own)


def made(name, search, begun=0):
    return PROPOSALS[name].make(Situation(search, [], [], begun=begun))


def fresh(name, search, times=100):
    return [made(name, search) for _ in range(times)]


def derived(name, of, search=None, times=300):
    now = replace(of, search=search or fit(linear=LINEAR))
    return [PROPOSALS[name].make(now) for _ in range(times)]


def weights_of(search, has_parents=True, components=()):
    return proposals.weights(Situation(search, list(components), [member(U)] * has_parents))


def opening(search):
    return [one.name for one in proposals.opening(search)]


def pooled(searches):
    return np.concatenate([one.candidates for one in searches])


def changed(local_search):
    return np.flatnonzero((local_search.candidates != U).any(axis=0)).tolist()


def is_uniform(values):
    return stats.kstest(values, stats.uniform(0, 100).cdf).pvalue > 1e-4


def test_the_users_starts_are_taken_in_turn():
    search = fit(2, starts=np.array([[1.0, 2], [3, 4]]))
    assert [made("start", search, begun).candidates.tolist() for begun in (0, 1)] == [[[1, 2]], [[3, 4]]]


@pytest.mark.parametrize("name", ["uniform", "unscreened"])
def test_uniform_starts_are_uniform(name):
    assert is_uniform(pooled(fresh(name, fit())).ravel())


def test_starts_by_magnitude_reach_many_decades_below_the_box():
    assert (pooled(fresh("magnitude", fit())) < 0.1).mean() > 0.1


def test_screening_grows_with_the_run_up_to_a_limit_and_shrinks_with_the_linear_terms():
    def count(**settings):
        return len(pooled(fresh("uniform", fit(**settings))))

    assert count(spent=10**6) / count() == pytest.approx(tuning.FRESH.most, rel=0.2)
    assert count(linear=range(5)) < count() / 2


def test_an_unscreened_start_is_one_point_but_for_every_other_on_a_plain_cost():
    def sweeps(search):
        return [len(made("unscreened", search, begun).candidates) > 1 for begun in range(4)]

    assert sweeps(fit()) == [False] * 4
    assert sweeps(plain_cost()) == [False, True] * 2


def test_the_population_of_cma_es_doubles_and_then_begins_again():
    sizes = np.array([made("cma_es", plain_cost(), i).finder.population for i in range(tuning.CMA_ES_DOUBLINGS + 1)])
    assert sizes[1:-1] / sizes[:-2] == pytest.approx(2, rel=0.1)
    assert sizes[-1] == sizes[0]


def test_cma_es_begins_toward_the_middle_of_a_box_and_spans_it():
    strategies = [one.finder for one in fresh("cma_es", plain_cost())]
    assert 5 < np.std([one.mean for one in strategies]) < 22  # A uniform draw has 29.
    assert 10 <= strategies[0].sigma * strategies[0].span[0] <= 50


def test_with_no_box_cma_es_begins_at_the_best_point():
    assert made("cma_es", plain_cost(2, -np.inf, np.inf, best=point([7, -3], 1)), 0).finder.mean.tolist() == [7, -3]


def test_windows_grow_by_a_fixed_factor_toward_all_the_residuals():
    for one in fresh("growing_window", fit(2, output_size=3000), 10):
        sizes = np.array([*one.windows, 3000])
        assert len(sizes) > 3
        assert sizes[1:] / sizes[:-1] == pytest.approx(tuning.WINDOW_GROWTH, rel=0.01)


def test_no_window_is_too_short_to_determine_the_parameters():
    assert min(made("growing_window", fit(output_size=40)).windows) > 9


def test_middle_starts_keep_away_from_the_bounds():
    values = pooled(fresh("middle", fit()))
    assert (values.min(), values.max()) == pytest.approx((30, 70), abs=0.1)


def test_some_starts_by_magnitude_are_tiny_in_every_parameter():
    assert (pooled(fresh("magnitude", fit())).max(axis=1) < 0.01).mean() > 0.08


def network():
    parameters = [en.Parameter(f"k{i}", 1e-5, 1e5, log=True) for i in range(6)]
    return search_context(en.Problem(parameters, residuals=abs), output_size=300)


def test_rates_over_many_decades_begin_in_the_middle():
    weights = weights_of(network())
    assert opening(network())[0] == max(weights, key=weights.get) == "middle"


def test_rates_over_many_decades_are_searched_for_longer_however_many_starts_agree():
    strategy = AutoStrategy(rule=StoppingRule(lowest=1.0, fresh=10, fresh_hits=10, searches=10))
    assert strategy.miss_probability(fit(6, spent=2000)) < 0.01
    assert strategy.miss_probability(replace(network(), spent=2000)) > 0.1


def test_a_rate_that_has_run_off_is_revived_most():
    u = np.array([0.0, 0, -5, 0, 5, 0])
    candidates = pooled(derived("revive", parent(u, uncertain=[0, 2]), network()))
    moved = (candidates != u).mean(axis=0)
    assert moved[2] > 0.9 > 0.4 > np.delete(moved, 2).max()
    assert np.abs(candidates[candidates != u]).max() <= 2


def test_a_stack_is_turned_over_or_has_two_layers_merged_and_a_new_one_put_in():
    layers = [Component(np.array([j, j + 1]), np.array([], int)) for j in (0, 2, 4)]
    u = np.array([11.0, 1, 22, 2, 40, 3])  # thickness and density
    of = Situation(None, layers, [], member=member(u, np.tile([0.01, 0.5], 3)))
    stacks = [set(map(tuple, row.reshape(3, 2))) for row in pooled(derived("restack", of, fit(6), times=30))]
    assert any(one.candidates.tolist() == [[40, 3, 22, 2, 11, 1]] for one in derived("restack", of, fit(6), times=30))
    assert any({(33, 2), (40, 3)} < stack for stack in stacks) and any({(11, 1), (62, 3)} < stack for stack in stacks)


@pytest.mark.parametrize("name", sorted(PROPOSALS.keys() - FRESH - {"revive"}))
def test_a_derived_proposal_stays_in_the_box_and_leaves_its_parent_alone(name):
    u = np.array([0.0, 100, 99, 100, 1, 100, 50, 100, 0])
    of = parent(u.copy(), others=[100 - u])
    candidates = pooled(derived(name, of, times=60))
    assert 0 <= candidates.min() <= candidates.max() <= 100
    assert np.array_equal(of.parent.u, u)


def test_a_redraw_changes_a_few_neighbouring_nonlinear_parameters():
    nonlinear = [1, 2, 4, 5, 7, 8]
    runs = {tuple(nonlinear[i : i + k]) for k in range(1, tuning.CHANGED + 1) for i in range(7 - k)}
    assert {tuple(changed(one)) for one in derived("redraw", parent())} == runs


def test_a_redraw_keeps_something_of_its_parent():
    searches = derived("redraw", parent(U[:2]), fit(2), 30)
    assert all((one.candidates == U[:2]).all(axis=0).sum() == 1 for one in searches)


def test_redrawn_values_are_mostly_uniform_and_at_times_by_magnitude():
    searches = derived("redraw", parent(), times=600)
    tiny = np.mean([(one.candidates[:, changed(one)] < 1).mean() for one in searches])
    assert 0.04 < tiny < 0.25  # Uniform draws alone give 0.01, and those by magnitude 0.45.


def test_parameters_are_still_changed_when_all_are_linear():
    assert all(changed(one) for one in derived("redraw", parent(), fit(linear=range(9)), 5))


def test_hops_are_centred_on_the_parent_and_of_many_sizes():
    steps = pooled(derived("hop", parent(np.full(40, 50.0)), fit(40))) - 50
    assert steps.mean() == pytest.approx(0, abs=0.6)
    assert np.quantile(steps.std(axis=1), [0.02, 0.98]) == pytest.approx(
        100 * 10.0 ** np.array(tuning.HOP_DECADES), rel=0.3
    )


def test_one_component_is_redrawn_and_the_weakest_most_often():
    columns = [changed(one) for one in derived("redraw_component", parent(uncertain=[3]))]
    assert all(shape in SHAPES for shape in columns)
    assert columns.count([4, 5]) / len(columns) > 0.5


def test_components_with_no_amplitudes_are_redrawn_equally_often():
    layers = [Component(np.array(shape), np.zeros(0, int)) for shape in SHAPES]
    columns = [changed(one) for one in derived("redraw_component", parent(components=layers), fit())]
    assert [columns.count(shape) / len(columns) for shape in SHAPES] == pytest.approx([1 / 3] * 3, abs=0.1)


def offered(search, has_parents=True, components=()):
    return set(weights_of(search, has_parents, components))


def test_with_no_parents_only_fresh_proposals_are_offered():
    assert offered(fit(), has_parents=False, components=TERMS) <= FRESH


def test_proposals_on_components_need_components():
    assert offered(fit(), components=TERMS) >= BY_COMPONENT
    assert not offered(fit()) & BY_COMPONENT


def test_a_sum_of_components_spends_most_on_them():
    weights = weights_of(fit(), True, TERMS)
    assert max(weights, key=weights.get) in {"pursuit", *BY_COMPONENT}


def test_windows_need_many_residuals_and_no_penalty():
    assert offered(fit()) >= WINDOWED
    assert not offered(fit(output_size=12)) & WINDOWED
    assert not offered(fit(terms={"constraints": "p0 <= 2"})) & WINDOWED


def test_cma_es_is_for_plain_costs():
    assert "cma_es" in offered(plain_cost()) & set(opening(plain_cost()))
    assert "cma_es" not in offered(fit()) | set(opening(fit()))


def test_a_search_opens_with_each_of_the_users_starts():
    first = opening(fit(starts=np.ones((3, 9))))
    assert first[:3] == ["start"] * 3
    assert "start" not in first[3:]
