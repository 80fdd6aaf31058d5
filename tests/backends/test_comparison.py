"""The verdicts of the comparison. Here its rounds are answered by functions; `test_same_model.py` has real workers."""

import re

import numpy as np
import pytest

from ensemble.backends.comparing.comparison import HOME, Mismatch, Round, Seen, Trial, WorkerComparison
from ensemble.backends.roster import Roster
from ensemble.backends.side_effects import SideEffects
from ensemble.backends.worker import WorkerId
from ensemble.errors import InputError

CREW = [WorkerId(i, "node") for i in range(4)]


def truth(point, size=5):
    return np.cos(point + np.arange(size)) + 2


def compare(model, crew=CREW[:2], late=(), home=False, side_effects=lambda trial: SideEffects()):
    """`model` is given the trial, and those that run beside it. The number of model runs is returned."""
    comparison = WorkerComparison(str, lambda: [*crew, *late])
    stages = [lambda: comparison.opening(crew, lambda seen: Round([Trial(HOME, seen.point)]) if home else None)]
    stages += [lambda: comparison.joining(list(late))] * bool(late)
    runs = 0
    for stage in stages:
        rounds, seen = stage(), None
        while True:
            try:
                trials = rounds.send(seen).trials
            except StopIteration:
                break
            seen = [
                Seen(t.member, f"on {t.member.number}", t.point, model(t, trials), "no", 0.1, side_effects(t))
                for t in trials
            ]
            runs += len(seen)
    return runs


def test_alike_workers_cost_two_runs_each_and_a_latecomer_one():
    assert compare(lambda t, _: truth(t.point), CREW[:3], late=CREW[3:], home=True) == 3 + 3 + 1 + 1


@pytest.mark.parametrize(("rounding", "processors"), [(1e-11, lambda m: ""), (1e-6, lambda m: str(m.number))])
def test_rounding_is_let_pass(rounding, processors):
    def side_effects(trial):
        return SideEffects(arithmetic=processors(trial.member))

    assert compare(lambda t, _: truth(t.point) * (1 + rounding * t.member.number), side_effects=side_effects) == 4


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, y: y + 1e-3 * rng.normal(size=y.size),
        lambda rng, y: y * (1 + 0.1 * rng.normal()),
        lambda rng, y: y + 1e-3 * rng.standard_t(3, y.size),
        lambda rng, y: rng.poisson(y).astype(float),
        lambda rng, y: y + (rng.random() < 0.5),
        lambda rng, y: y + (rng.random() < 0.05),
        lambda rng, y: None if rng.random() < 0.1 else y,
        lambda rng, y: None if rng.random() < 0.4 else y + rng.normal(size=y.size),
    ],
    ids=["normal", "common factor", "heavy tails", "counts", "coin", "glitch", "flaky", "flaky and noisy"],
)
def test_a_stochastic_model_is_let_pass(noise, size):
    rng = np.random.default_rng(0)
    assert all(compare(lambda t, _: noise(rng, truth(t.point, size)), CREW) >= 4 for _ in range(100))


def test_a_solver_that_starts_from_its_last_solution_is_let_pass():
    last = {}

    def model(trial, _):
        before = last.get(trial.member, -1)
        last[trial.member] = trial.point
        return truth(trial.point) + 1e-6 * (before - trial.point)

    assert compare(model) > 4


def test_a_plateau_is_let_pass():
    assert compare(lambda *_: truth(0)) == 6


@pytest.mark.parametrize(
    ("odd", "how"), [(CREW[1], {}), (CREW[3], {"late": CREW[2:]}), (HOME, {"home": True, "crew": CREW[:1]})]
)
@pytest.mark.parametrize(
    "change",
    [lambda y: y + 1, lambda y: y.astype(np.float32).astype(float), lambda y: y[1:]],
    ids=["data", "precision", "length"],
)
def test_one_other_model_is_caught(odd, how, change):
    with pytest.raises(Mismatch, match=f"not all run the same model.* on {odd.number}"):
        compare(lambda t, _: change(truth(t.point)) if t.member == odd else truth(t.point), **how)


def test_another_model_is_caught_through_noise():
    rng = np.random.default_rng(0)
    with pytest.raises(Mismatch, match="not all run the same model"):
        compare(lambda t, _: truth(t.point) + t.member.number + 1e-3 * rng.normal(size=5))


def test_a_worker_that_always_fails_is_caught_but_the_users_process_may():
    with pytest.raises(Mismatch, match=r"fails \(no\) on 1"):
        compare(lambda t, _: None if t.member == CREW[1] else truth(t.point))
    assert compare(lambda t, _: None if t.member == HOME else truth(t.point), home=True) == 5


def test_a_model_that_works_only_in_the_users_process_is_caught():
    with pytest.raises(Mismatch, match=r"fails \(no\) on 0"):
        compare(lambda t, _: truth(t.point) if t.member == HOME else None, home=True)
    assert compare(lambda *_: None, home=True) == 3


@pytest.mark.parametrize(
    "model",
    [
        lambda t, beside: truth(max(beside).point),  # The last worker's parameters reach all.
        lambda t, beside: truth(max(other.point for other in beside)),  # So do one point's, and the swap shows no gap.
        lambda t, beside: truth(t.point) if t == min(beside) else None,  # There is one licence.
    ],
)
def test_workers_that_disturb_each_other_are_caught(model):
    with pytest.raises(Mismatch, match="disturb each other"):
        compare(model)


def test_bursts_that_miss_each_other_are_lengthened_until_they_meet():
    """Each worker begins five runs after the one before."""

    def side_effects(trial):
        return SideEffects({"in.txt"}, began=5 * trial.member.number, ended=5 * trial.member.number + trial.runs)

    with pytest.raises(Mismatch, match=r"disturb each other.* rewrite in\.txt"):
        compare(lambda t, beside: truth(max(beside).point if t.runs > 5 else t.point), side_effects=side_effects)


def test_a_shared_file_is_named_with_an_error_that_the_search_meets():
    comparison = WorkerComparison(str, list)
    error = InputError("The residuals changed length.")
    assert comparison.explained(error) is error
    comparison.shared_file = "in.txt"
    assert re.search(r"changed length.*disturb each other.*in\.txt", str(comparison.explained(error)))


def test_a_new_worker_takes_the_lowest_free_numbers():
    roster = Roster()
    roster.update({"tcp://a:1": 1, "tcp://a:2": 1, "tcp://b:1": 2})
    roster.update({"tcp://a:2": 1, "tcp://b:1": 2, "tcp://b:2": 1, "tcp://c:1": 1})
    numbers = {at: [(who.index, who.local_index) for who in some] for at, some in roster.identities.items()}
    assert numbers == {
        "tcp://a:2": [(1, 1)],
        "tcp://b:1": [(2, 0), (3, 1)],
        "tcp://b:2": [(0, 2)],
        "tcp://c:1": [(4, 0)],
    }
