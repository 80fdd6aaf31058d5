"""The search for aliases, on waves that were sampled in two seasons, whose aliases are a known distance apart."""

import numpy as np
import pytest
from searching import finish, step_context

import ensemble as en
from ensemble.methods.auto.finders.aliases import Aliases

GAP = 200
T = np.append(np.linspace(-10, 10, 60), GAP + np.linspace(-3, 3, 12))
ALIAS = 2 * np.pi / GAP  # in angular frequency
TRUTH = np.array([3.0, 1.1, 2, 2.3])  # amplitude, frequency
BOX = [en.Parameter(name, 0, 5) for name in ("a", "v", "b", "w")]


def waves(p, t=T):
    return p[0] * np.sin(p[1] * t) + p[2] * np.sin(p[3] * t)


def searched(model, u, t=T, known=(), remaining=10**6):
    problem = en.Problem(BOX, residuals=lambda p: model(p, t) - model(TRUTH, t))
    context = step_context(problem, linear=[0, 2], output_size=t.size, remaining=remaining)
    aliases = Aliases(u[None].copy(), np.full(1, np.inf), np.array([1, 3]), np.full(4, 1e-5), 80, np.array([u, *known]))
    finish(aliases, context)
    return aliases, remaining - context.remaining


def has_truth(aliases):
    return (np.abs(aliases.candidates - TRUTH)[:, [1, 3]].max(axis=1) < ALIAS / 20).any()


def test_two_frequencies_leave_their_aliases_at_once_for_the_price_of_two_lines():
    aliases, evaluations = searched(waves, TRUTH + ALIAS * np.array([0, 4, 0, -3]))
    assert has_truth(aliases) and evaluations < 2 * 80 + 20


def test_a_known_minimum_is_not_offered_again():
    aliases, _ = searched(waves, TRUTH + ALIAS * np.array([0, 4, 0, -3]), known=[TRUTH])
    assert len(aliases.candidates) and not has_truth(aliases)


def test_a_smooth_model_has_no_aliases_and_takes_few_evaluations():
    aliases, evaluations = searched(lambda p, t: p[0] * np.log(3 + p[1] + t) + p[2] / (3 + p[3] + t), TRUTH, abs(T))
    assert (len(aliases.candidates), evaluations, aliases.votes.windows) == (0, 5, -1)


def test_points_where_the_model_fails_are_passed_over():
    def failing(p, t):
        return waves(p, t) + np.where(p[1] > TRUTH[1] + 5 * ALIAS, np.nan, 0)

    assert has_truth(searched(failing, TRUTH + ALIAS * np.array([0, 4, 0, -3]))[0])


@pytest.mark.parametrize("remaining", [10, 70, 200])
def test_it_keeps_to_its_budget(remaining):
    assert searched(waves, TRUTH, remaining=remaining)[1] <= remaining


@pytest.mark.parametrize(("order", "smoother"), [(1, True), (-1, False)])
def test_it_tells_whether_the_leading_residuals_turn_less(order, smoother):
    assert searched(waves, TRUTH, np.linspace(0, 30, 100)[::order])[0].votes.windows == (1 if smoother else -1)
