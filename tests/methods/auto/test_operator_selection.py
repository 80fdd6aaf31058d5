import numpy as np
import pytest
from searching import shares

from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders import Votes
from ensemble.methods.auto.operator_selection import OperatorSelection, OperatorStatistics

EVEN = {"hop": 1.0, "redraw": 1.0}


def share_of_a(selection, weights=EVEN):
    rng = np.random.default_rng(0)
    return shares(lambda: selection.choose(weights, 10, rng))["hop"]


def with_records(a, b):
    return OperatorSelection({"hop": OperatorStatistics(**a), "redraw": OperatorStatistics(**b)})


def test_untried_proposals_are_chosen_by_their_weights():
    assert share_of_a(OperatorSelection(), {"hop": 3.0, "redraw": 1.0}) == pytest.approx(0.75, abs=0.04)


def test_shares_match_the_rewards():
    alike = dict(tries=1000, evaluations=10_000)
    selection = with_records(alike | {"reward": 400}, alike | {"reward": 100})
    assert share_of_a(selection) == pytest.approx(0.8, abs=0.04)


def test_a_reward_that_took_more_evaluations_counts_for_less():
    selection = with_records(
        dict(tries=1000, evaluations=10_000, reward=100), dict(tries=4000, evaluations=40_000, reward=100)
    )
    assert share_of_a(selection) == pytest.approx(0.8, abs=0.04)


def test_it_is_evaluations_that_are_shared_and_not_tries():
    alike = dict(evaluations=90_000, reward=100)
    assert share_of_a(with_records(alike | {"tries": 9000}, alike | {"tries": 1000})) == pytest.approx(0.9, abs=0.03)


def test_a_proposal_that_never_gains_is_still_tried_now_and_then():
    alike = dict(tries=1000, evaluations=10_000)
    assert tuning.LEAST_SHARE / 3 < share_of_a(with_records(alike, alike | {"reward": 1e9})) < 3 * tuning.LEAST_SHARE


def ranked(ends):
    selection = OperatorSelection()
    for name, cost in ends:
        selection[name].tries += 1
        selection.rank_fresh(name, cost)
    return selection


def test_the_fresh_proposal_with_the_lower_ends_is_preferred():
    assert share_of_a(ranked([("hop", 1), ("redraw", 2)] * 30)) > 0.9


def test_an_average_fresh_proposal_scores_like_one_that_is_not_ranked():
    selection = ranked(("hop", cost) for cost in np.random.default_rng(0).standard_normal(500))
    assert selection["hop"].quality(10) == pytest.approx(selection["redraw"].quality(10), rel=0.15)


def test_ends_in_one_minimum_do_not_beat_each_other():
    assert ranked([("redraw", -5), ("hop", -5 - 1e-9)])["hop"].squared_ranks == 0


def test_old_ends_are_forgotten():
    assert (
        ranked([("redraw", 1)] * 100 + [("redraw", 9)] * (tuning.MEMORY + 1) + [("hop", 5)])["hop"].squared_ranks == 1
    )


def test_searches_under_way_count_as_begun():
    assert OperatorStatistics(tries=2, under_way=3).begun == 5


def test_windows_that_fare_badly_are_seldom_tried():
    selection = OperatorSelection()
    selection["growing_window"].tries = 3
    selection["growing_window"].squared_ranks = 0.0
    rng = np.random.default_rng(0)
    assert shares(lambda: selection.choose({"growing_window": 1, "hop": 1}, 100, rng))["growing_window"] < 0.1


@pytest.mark.parametrize(("votes", "least", "most"), [(1, 0.85, 1), (0, 0.4, 0.6), (-1, 0, 0.15)])
def test_windows_are_favoured_where_the_leading_residuals_are_smoother(votes, least, most):
    selection = OperatorSelection(votes=Votes(windows=votes))
    rng = np.random.default_rng(0)
    chosen = shares(lambda: selection.choose({"growing_window": 1, "hop": 1}, 100, rng))
    assert least < chosen["growing_window"] < most
