import numpy as np
import pytest
from searching import leg

from ensemble.engine.probe import LinearityProbe
from ensemble.engine.state import CoordinatorState, Limits
from ensemble.numerics.evaluation import ModelProperties


def properties(linear=(True, False), undecided=(False, True), **fields):
    return ModelProperties(linear=np.array(linear), undecided=np.array(undecided), **fields)


def state(**known):
    limits = Limits(budget=1000, target=-np.inf, confidence=None)
    none = np.empty((0, 2))
    return CoordinatorState(seed=0, limits=limits, properties=properties(**known), starts=none, warm=none)


def learnt(known, *found, given=None, chains=None):
    coordinator = state(**known)
    for fields in found:
        coordinator.learn(leg(properties=properties(**given or {})), leg(chains, properties=properties(**fields)))
    return coordinator.properties


def test_the_counts_of_legs_add_up_and_the_first_failure_is_kept():
    counted = state()
    for failure in "", "first", "second":
        counted.count(leg(evaluations=7, failed=2, faults=1, first_failure=failure))
    assert (counted.absorbed, counted.spent, counted.failed, counted.faults) == (3, 21, 6, 3)
    assert counted.first_failure == "first"


def test_the_size_of_the_output_is_learnt_and_not_forgotten():
    assert learnt({}, {"output_size": 7}, {}).output_size == 7


def test_the_noise_measured_at_the_best_point_is_kept():
    measures = [{"difference_step": step, "remeasure_below": cost} for step, cost in [(0.1, 9), (0.2, 1), (0.3, 5)]]
    assert learnt({}, *measures).difference_step == 0.2


def test_only_a_probe_says_what_is_linear():
    found = {"linear": [True, True], "undecided": [False, False]}
    probed = learnt({}, found, chains=LinearityProbe.at(np.zeros(2)))
    assert (probed.linear.tolist(), probed.undecided.tolist()) == ([True, True], [False, False])
    assert learnt({}, found).linear.tolist() == [True, False]


def test_legs_planned_together_each_add_only_their_own_tally():
    before = {"confirmed": 100, "refuted": 2}
    known = learnt(before, {"confirmed": 110, "refuted": 3}, {"confirmed": 105, "refuted": 4}, given=before)
    assert (known.confirmed, known.refuted) == (115, 5)


@pytest.mark.parametrize(
    ("confirmed", "refuted", "kept"), [(0, 2, True), (0, 20, False), (300, 20, True), (300, 300, False)]
)
def test_linear_solves_are_given_up_when_the_model_often_refutes_them(confirmed, refuted, kept):
    known = learnt({}, {"confirmed": confirmed, "refuted": refuted})
    assert (known.linear.any(), known.undecided.any()) == (kept, kept)
