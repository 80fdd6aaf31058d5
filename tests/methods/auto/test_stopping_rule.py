import numpy as np
import pytest

from ensemble.diagnostics import findings
from ensemble.engine.descents import DEGENERATE, EXHAUSTED
from ensemble.methods.auto import tuning
from ensemble.methods.auto.stopping_rule import StoppingRule


def after(*costs):
    """Fresh starts that have ended at these costs."""
    rule = StoppingRule()
    for cost in costs:
        rule.note(cost, 0.01, fresh=True, independent=False, spent=0)
    return rule


def wait(rule, n=1, rugged_minima=None):
    """The evaluations without a gain that bring the miss probability down to 1%."""
    return 100 * np.log(0.01) / np.log(rule.miss_probability(n, rule.found_at + 100, rugged_minima))


def test_only_a_gain_beyond_the_margin_is_a_new_best():
    rule = StoppingRule()
    news = [rule.note(cost, 0.1, True, False, spent) for spent, cost in enumerate([5, 7, 3, 2.95, 3.01])]
    assert news == [True, False, True, False, False]
    assert (rule.lowest, rule.found_at, rule.fresh, rule.fresh_hits) == (2.95, 2, 5, 3)


def test_a_new_best_wipes_out_the_evidence_for_the_old_one():
    rule = after(5, 5, 5)
    rule.note(5, 0.01, fresh=False, independent=True, spent=0)
    rule.note(1, 0.01, fresh=False, independent=True, spent=700)
    assert (rule.fresh_hits, rule.derived_hits) == (0, 0)
    assert rule.miss_probability(1, 700, None) == 1


def test_the_miss_probability_falls_geometrically():
    miss = [after(1, 1, 2).miss_probability(3, spent, None) for spent in (500, 1000, 1500)]
    assert miss[0] < 1
    assert miss[1:] == pytest.approx([miss[0] ** 2, miss[0] ** 3])


def test_the_wait_is_inversely_proportional_to_the_share_of_starts_that_find_the_best():
    assert wait(after(*[1] * 400)) == pytest.approx(2 * tuning.LEAST_PATIENCE, rel=0.02)
    assert wait(after(*[1, 2, 3, 4] * 400)) == pytest.approx(4 * 2 * tuning.LEAST_PATIENCE, rel=0.02)


def test_a_best_that_was_found_once_is_waited_on_longest():
    assert wait(after(1)) == pytest.approx(2 * tuning.PATIENCE_IF_FOUND_ONCE)
    assert wait(after(1, 1, 1, *[2] * 1000)) < wait(after(1))


def test_the_wait_grows_with_the_parameters():
    assert wait(after(1, 1), n=9) == pytest.approx(5 * wait(after(1, 1), n=1))


def test_a_best_that_came_late_is_waited_on_for_longer_than_it_took():
    rule = after(1, 1, 1)
    rule.found_at = 10**6
    assert wait(rule) > 10**6


def test_another_chain_counts_for_less_than_a_fresh_start_and_only_if_it_came_by_itself():
    def with_chains(cost, independent):
        rule = after(*[1, 1, 2, 2, 2] * 2)
        for _ in range(2):
            rule.note(cost, 0.01, fresh=False, independent=independent, spent=0)
        return wait(rule)

    assert wait(after(*[1, 1, 1, 2, 2] * 2)) < with_chains(1, True) < wait(after(*[1, 1, 2, 2, 2] * 2))
    assert with_chains(1, False) == with_chains(2, True) == wait(after(*[1, 1, 2, 2, 2] * 2))


def test_confidence_takes_three_finds_among_eight_searches():
    assert after(1, 2).doubt() == after(1, 1, 1).doubt() == after(1, 1, *[2] * 20).doubt() == findings.SELDOM_FOUND
    assert not after(1, 1, 1, *[2] * 5).doubt()


def test_after_many_searches_a_second_find_will_do_or_residuals_that_are_only_noise():
    once = after(1, *[2] * 60)
    assert once.doubt() == findings.SELDOM_FOUND and not after(1, 1, *[2] * 60).doubt()
    longest = wait(once)
    once.codes = ()
    assert not once.doubt() and wait(once) < longest


def test_ends_on_a_plateau_or_out_of_iterations_are_no_evidence():
    for status, doubt in (DEGENERATE, findings.DEGENERATE), (EXHAUSTED, findings.SELDOM_FOUND):
        rule = StoppingRule()
        for _ in range(100):
            rule.note(1, 0.01, fresh=True, independent=False, spent=0, status=status)
        assert rule.doubt() == doubt and rule.miss_probability(1, 10**5, None) < 0.01


def test_hits_from_before_the_model_showed_its_full_rank_do_not_count():
    rule = after(*[1] * 10)
    rule.note_rank(2)
    assert rule.doubt() == findings.SELDOM_FOUND


def test_a_pattern_in_the_residuals_lengthens_the_wait_and_a_suspect_fit_waits_for_size_searches():
    rule = after(*[1] * 10)
    plain = wait(rule)
    rule.codes = (findings.PATTERNED.code,)
    rule.sizes_wanted = tuning.SIZE_SEARCHES
    assert rule.miss_probability(1, 10**6, None) == 1
    rule.size_searches = tuning.SIZE_SEARCHES
    assert wait(rule) == pytest.approx(tuning.PATTERNED_PATIENCE * plain)


def test_a_plain_cost_is_waited_on_longer_the_more_rugged_it_is_up_to_a_limit():
    smooth, few, more, countless = (wait(after(*[1] * 20), rugged_minima=count) for count in (None, 1, 5, 10**6))
    assert smooth < few < more < countless
    assert countless == pytest.approx(wait(after(1)))


def test_a_plain_cost_whose_descents_are_costly_is_waited_on_for_enough_of_them():
    """Two parameters, and 400 evaluations for each descent, as on a surface with kinks."""
    early, late = (after(*[1] * searches).miss_probability(2, 400 * searches, 1) for searches in (20, 31))
    assert late < 0.01 < early


@pytest.mark.parametrize("lowest", [1, -300])
def test_the_unseen_probability_is_the_share_of_starts_that_ended_alone(lowest):
    rule = after(*lowest + np.array([0] * 50 + [3] * 40 + [2**i for i in range(10)]))
    assert rule.unseen_probability() == pytest.approx(0.1, abs=0.008)


def test_the_unseen_probability_is_never_zero():
    assert 0 < after(*[1] * 100).unseen_probability() < 0.01
