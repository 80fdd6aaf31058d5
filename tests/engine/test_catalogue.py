import numpy as np
import pytest
from searching import ended
from support import box

import ensemble as en
from ensemble.engine import catalogue as module
from ensemble.engine.catalogue import Catalogue, same_place
from ensemble.engine.descents import ABANDONED, CONVERGED, EXHAUSTED, FAILED, RUNNING
from ensemble.problem.space import Space

SPACE = Space(box(2, -10, 10))
FAR = [[1, 1], [1, 5]]


def listing(*batches, space=SPACE):
    catalogue = Catalogue()
    for descents in batches:
        catalogue.add(space, descents)
    return catalogue


def singly(descents):
    return [descents.subset(np.array([row])) for row in range(len(descents.u))]


@pytest.mark.parametrize("split", [lambda descents: [descents], singly], ids=["together", "singly"])
@pytest.mark.parametrize(
    ("u", "cost", "fields", "hits"),
    [
        pytest.param([[1, 1], [1, 1.01]], [5, 5.0001], {}, [2], id="level and near"),
        pytest.param([[1, 1], [1, 1.01]], [-5, -5.0001], {}, [2], id="level below zero"),
        pytest.param([[1, 1], [1, 1.01]], [5, 5.1], {}, [1, 1], id="near but not level"),
        pytest.param([[1, 1], [1, 1.01]], [5, 5.1], {"cost_noise": 0.2}, [2], id="level within the noise"),
        pytest.param(FAR, 5, {}, [1, 1], id="level but far"),
        pytest.param(FAR, 5, {"signature": [[1, 2, 3], [1, 2, 3.01]]}, [2], id="relabelled"),
        pytest.param(FAR, 5, {"signature": [[1, 2, 3], [1, 2, 4]]}, [1, 1], id="other residuals"),
        pytest.param(FAR, 5, {"flat": True}, [2], id="both flat"),
        pytest.param(FAR, 5, {"flat": [True, False]}, [1, 1], id="one flat"),
        pytest.param(FAR, [5, 6], {"flat": True}, [1, 1], id="flat but not level"),
        pytest.param([[1, 1], [1, 1 + 1e-7]], [1e-20, 1e-14], {}, [2], id="one zero"),
        pytest.param(FAR, [1e-20, 1e-14], {}, [1, 1], id="two zeros"),
    ],
)
def test_when_two_descents_have_found_one_minimum(u, cost, fields, hits, split):
    assert [minimum.hits for minimum in listing(*split(ended(u, cost, **fields))).minima] == hits


@pytest.mark.parametrize(("u", "count"), [([1000, 1001], 1), ([1, 2], 2), ([-1e-5, 1e-5], 1)])
def test_with_no_box_nearness_is_judged_by_the_value(u, count):
    assert listing(ended(np.c_[u], 5), space=Space([en.Parameter("x")])).distinct == count


def test_only_descents_that_converged_are_counted():
    status = [RUNNING, ABANDONED, CONVERGED, EXHAUSTED, FAILED]
    catalogue = listing(ended(np.arange(10).reshape(5, 2), np.arange(5), status=status))
    assert (catalogue.descents, catalogue.costs) == (1, [2])


def test_many_descents_are_sorted_into_their_minima_best_first():
    rng = np.random.default_rng(0)
    places, costs, which = rng.uniform(-9, 9, (20, 2)), rng.permutation(20) + 1.0, rng.integers(20, size=300)
    descents = ended(places[which] + rng.normal(0, 1e-3, (300, 2)), costs[which] + rng.uniform(0, 1e-5, 300))
    catalogue = listing(*(descents.subset(rows) for rows in np.split(np.arange(300), 10)))
    assert (catalogue.descents, catalogue.distinct) == (300, 20)
    assert [minimum.hits for minimum in catalogue.minima] == np.bincount(which)[np.argsort(costs)].tolist()
    assert catalogue.costs == [descents.cost[which == i].min() for i in np.argsort(costs)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_minimum_is_that_of_its_lowest_descent(order):
    descents = ended(FAR, [5.0001, 5], signature=[[1, 2, 3], [1, 2, 3.01]])
    (minimum,) = listing(*singly(descents)[::order]).minima
    assert (minimum.u.tolist(), minimum.cost, minimum.signature[2]) == ([1, 5], 5, 3.01)


def test_an_improved_minimum_moves_up_the_list():
    catalogue = listing(ended(FAR, [1, 2]))
    catalogue.improve(catalogue.minima[1], np.array([1, 5.1]), 0.5)
    assert catalogue.costs == [0.5, 1]
    assert [minimum.u[1] for minimum in catalogue.minima] == [5.1, 1]


def test_a_full_catalogue_drops_the_worst_but_goes_on_counting(monkeypatch):
    monkeypatch.setattr(module, "MOST_MINIMA", 3)
    catalogue = listing(*singly(ended(np.arange(10).reshape(5, 2), [4, 2, 5, 1, 3])))
    assert [minimum.cost for minimum in catalogue.minima] == catalogue.costs == [1, 2, 3]
    assert catalogue.distinct == 5


def test_the_home_of_a_point_is_the_nearest_level_minimum():
    catalogue = listing(ended([[1, 1], [5, 5], [6, 6]], [2, 2, 3]))
    assert catalogue.home(SPACE, np.array([5.9, 5.9]), 2).u.tolist() == [5, 5]
    assert catalogue.home(SPACE, np.array([5.9, 5.9]), 1) is None
    assert catalogue.home(SPACE, np.array([6.0, 6]), 1).u.tolist() == [6, 6]


def test_the_margin_is_a_share_of_the_cost_and_its_noise():
    assert Catalogue().margin(SPACE, ended([[1, 1]], -200, cost_noise=0.5), -300, 0.01) == pytest.approx(2.5)


def test_at_the_place_of_the_best_minimum_the_margin_covers_any_difference_in_cost():
    catalogue = listing(ended([[1, 1]], 1e-12))
    assert catalogue.margin(SPACE, ended([[1, 1]], 1e-20), 1e-12, 0.01) > 1e-12
    assert catalogue.margin(SPACE, ended([[1, 5]], 1e-20), 1e-12, 0.01) < 1e-20


def test_small_values_in_a_wide_box_are_not_all_at_one_place():
    assert not same_place(Space(box(1, -1e6, 1e6)), np.array([1.0]), np.array([2.0]))


@pytest.mark.parametrize("split", [lambda descents: [descents], singly], ids=["together", "singly"])
@pytest.mark.parametrize(
    ("other", "count"),
    [
        pytest.param([0.5, 2, 1.5, 7], 2, id="the scale makes up for the exchange"),
        pytest.param([0.5, 2, 6, 7], 1, id="only exchanged"),
        pytest.param([0.5, 2, 6 + np.pi / 2, 7], 1, id="the axes of an ellipse"),
        pytest.param([0.5, 2, 7, 6], 1, id="two terms"),
    ],
)
def test_a_twin_is_another_minimum_and_a_relabelled_copy_is_not(other, count, split):
    descents = ended([[2, 0.5, 6, 7], other], 5, signature=[[1, 2, 3], [1, 2, 3]])
    assert len(listing(*split(descents), space=Space(box(4, -10, 10))).minima) == count


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("log", [(), ("ka", "ke", "V")])
def test_the_flip_flop_of_a_dose_is_told_as_a_rival_whether_or_not_the_search_meets_it(log, seed):
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24])
    y = 100 * 1.2 / (20 * 1.05) * (np.exp(-0.15 * t) - np.exp(-1.2 * t)) + np.random.default_rng(4).normal(0, 0.08, 11)
    result = en.fit("100*ka/(V*(ka - ke))*(exp(-ke*x) - exp(-ka*x))", t, y, log=log, seed=seed)
    ka, volume, ke = result.x
    (rival,) = result.rivals
    assert rival.x == pytest.approx([ke, volume * ke / ka, ka], rel=1e-3)
    assert result.errors["V"] / volume < 0.1 > result.errors["ka"] / ka  # They are not the twin's.
