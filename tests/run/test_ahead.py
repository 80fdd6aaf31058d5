"""Runs made ahead, on a cluster with a virtual clock: so the times are the same on every machine.

`tests/backends/test_same_bits.py` and `test_slow_models.py` have the same on real workers.
"""

import sys

import numpy as np
import pytest
from support import ROOT, WAVE_BOX, Counted, T, box, differing, rastrigin, rosenbrock, wave

import ensemble as en
from ensemble.results.result import fit_of
from ensemble.run.scheduling import model_runs

sys.path.insert(0, str(ROOT / "benchmarks"))
import simulated

BUMPS = sum(a * np.exp(-(((T - c) / 0.4) ** 2)) for a, c in [(2, 1), (1, 3), (1.5, 4.5)]) + 0.02 * np.cos(50 * T**2)
BUMP_BOX = [en.Parameter(f"{x}{i}", *ends) for i in range(3) for x, ends in (("a", (0, 5)), ("c", (0, 6)))]


def bumps(p):
    return sum(a * np.exp(-(((T - c) / 0.4) ** 2)) for a, c in p.reshape(3, 2)) - BUMPS


def failing_wave(p):
    if p[2] > 9:
        raise ValueError("too fast")
    return wave(p) if p[1] < 5 else np.nan


def wave_jacobian(p):
    a, k, w, _ = p
    decay = np.exp(-k * T)
    return np.column_stack([decay * np.sin(w * T), -a * T * decay * np.sin(w * T), a * T * decay * np.cos(w * T), T**0])


# By name: the parameters, the problem's functions, and its other settings.
PROBLEMS = {
    "sum": (BUMP_BOX, {"residuals": bumps}, {}),
    "failing": (WAVE_BOX, {"residuals": failing_wave}, {}),
    "jacobian": (WAVE_BOX, {"residuals": wave, "jacobian": wave_jacobian}, {}),
    "vectorized": (WAVE_BOX, {"residuals": wave}, {"vectorized": True}),
    "constrained": (WAVE_BOX, {"residuals": wave}, {"constraints": "a + c <= 2", "preference": {"w": 3}}),
    "cost": (box(2, -5, 5), {"cost": rastrigin}, {}),
    "valley": (
        [en.Parameter("x", -2, 2, start=-1.2), en.Parameter("y", -2, 2, start=1)],
        {"residuals": rosenbrock},
        {},
    ),
}
BRIEF = en.Stop(confidence=0.5)


def solve(name, workers, method="auto", stop=BRIEF, spread=simulated.SPREAD, wrap=lambda model: model, **more):
    parameters, functions, settings = PROBLEMS[name]
    clock = simulated.Clock(workers, spread)
    slowed = {kind: wrap(clock.slowed(function)) for kind, function in functions.items()}
    with simulated.cluster(workers, clock):
        result = en.solve(
            en.Problem(parameters, **slowed, **settings), method, seed=2, stop=stop, progress=False, **more
        )
    return result, clock


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_bits_on_any_number_of_workers_and_for_a_quick_model(tmp_path, name):
    parameters, functions, settings = PROBLEMS[name]
    en.solve(en.Problem(parameters, **functions, **settings), seed=2, stop=BRIEF, output=tmp_path / "quick.h5")
    for workers in 1, 24:
        result, clock = solve(name, workers, output=tmp_path / f"{workers}.h5")
        assert differing(tmp_path / "quick.h5", tmp_path / f"{workers}.h5") == []
        assert fit_of(result).model_runs == clock.runs
        assert (clock.runs > result.evaluations) == (workers > 1)


def test_more_workers_finish_sooner():
    for workers, least in (8, 6), (64, 15):
        result, clock = solve("sum", workers, stop=en.Stop(confidence=0.9999))
        assert result.evaluations / clock.rounds > least


def test_with_no_runs_made_ahead_every_run_counts_and_the_bits_are_the_same(tmp_path):
    solve("sum", 1, output=tmp_path / "usual.h5")
    result, clock = solve("sum", 64, stop=en.Stop(confidence=0.5, ahead=False), output=tmp_path / "none.h5")
    assert clock.runs == result.evaluations > 2 * clock.rounds
    assert differing(tmp_path / "usual.h5", tmp_path / "none.h5") == []


@pytest.mark.parametrize(("name", "most"), [("valley", 2.0), ("jacobian", 3.2), ("sum", 2.5)])
def test_a_lone_marquardt_fit_takes_fewer_rounds_with_runs_made_ahead(name, most):
    """The rounds of the probe and the polish are counted too, which is much for so short a fit."""
    result, ahead = solve(name, 100, "marquardt", en.Stop(), spread=0)
    same, without = solve(name, 100, "marquardt", en.Stop(ahead=False), spread=0)
    assert ahead.rounds <= 0.8 * without.rounds and ahead.rounds < most * len(result.trace["cost"])
    assert same.x.tolist() == result.x.tolist() and without.runs == same.evaluations


@pytest.mark.parametrize(("name", "budget"), [("sum", 300), ("sum", 3000), ("vectorized", 2500)])
@pytest.mark.slow
def test_runs_made_ahead_stay_within_the_users_budget(tmp_path, name, budget):
    stop = en.Stop(budget, confidence=None)
    solve(name, 1, stop=stop, output=tmp_path / "1.h5")
    result, clock = solve(name, 64, stop=stop, output=tmp_path / "64.h5")
    assert 0.85 * budget < result.evaluations <= clock.runs <= budget
    assert (clock.runs > result.evaluations) == (budget > 2000)
    assert differing(tmp_path / "1.h5", tmp_path / "64.h5") == []


def test_the_summary_gives_the_runs_and_the_speed_up():
    result, clock = solve("sum", 16)
    text = " ".join(str(result).split())
    unused = clock.runs - result.evaluations
    assert f"Of {clock.runs:,} model runs, {result.evaluations:,} counted, and {unused:,} were made ahead" in text
    speed_up = float(text.partition("The speed-up over one worker was ")[2].partition("×")[0])
    assert speed_up == pytest.approx(result.evaluations / clock.rounds, rel=0.05)
    assert "speed-up" not in str(solve("sum", 1)[0])


class Interrupted(Counted):
    def __init__(self, function, after):
        super().__init__(function)
        self.after = after

    def __call__(self, p):
        if len(self.points) == self.after:
            raise KeyboardInterrupt
        return super().__call__(p)


@pytest.mark.slow
def test_a_user_who_stops_gets_the_best_point_met_ahead_and_a_resume_ends_with_the_same_bits(tmp_path):
    solve("sum", 1, output=tmp_path / "whole.h5")
    gained = 0
    for after in 500, 700, 900:
        with pytest.raises(KeyboardInterrupt):
            solve("sum", 64, wrap=lambda model, n=after: Interrupted(model, n), output=tmp_path / "a.h5", resume=True)
        stopped = fit_of(en.load(tmp_path / "a.h5"))
        assert stopped.cost == pytest.approx(bumps(stopped.x) @ bumps(stopped.x))
        gained += stopped.cost < stopped.contents.table("history")["cost"][-1]
    assert gained
    solve("sum", 5, output=tmp_path / "a.h5", resume=True)
    assert differing(tmp_path / "whole.h5", tmp_path / "a.h5") == []


def test_a_better_point_whose_turn_never_came_is_told_of():
    serial, _ = solve("sum", 1, stop=en.Stop(target=10.0))
    result, _ = solve("sum", 200, stop=en.Stop(target=10.0))
    assert result.cost == serial.cost and serial.better is None
    assert result.better.cost == pytest.approx(bumps(result.better.x) @ bumps(result.better.x))
    assert result.better.cost < result.cost and "run made ahead" in result.warnings[0]


def test_an_error_at_a_point_that_never_counts_ends_no_run():
    """An output of the wrong length ends a run. Here only the points that a serial run never asks for give one."""
    asked = Counted(bumps)
    serial = en.solve(en.Problem(BUMP_BOX, residuals=asked), "marquardt", seed=2)
    wanted = {p.tobytes() for p in asked.points}

    def short_elsewhere(model):
        return lambda p: model(p)[: None if p.tobytes() in wanted else 5]

    result, clock = solve("sum", 30, "marquardt", wrap=short_elsewhere)
    assert result.x.tolist() == serial.x.tolist() and clock.runs > result.evaluations


@pytest.mark.slow
def test_with_no_room_for_spare_outputs_the_bits_are_the_same(monkeypatch):
    usual, _ = solve("failing", 16)
    monkeypatch.setattr(model_runs, "_MOST_SPARE_BYTES", 0)
    result, _ = solve("failing", 16)
    assert (result.x.tolist(), result.evaluations) == (usual.x.tolist(), usual.evaluations)


@pytest.mark.parametrize("workers", [1, 16])
@pytest.mark.parametrize("method", ["auto", "marquardt", "multistart", "subspaces"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 5), (3, 3), (3, 8)])
def test_a_problem_that_is_all_linear(n, m, method, workers):
    rng = np.random.default_rng(n + m)
    A, b = rng.normal(size=(m, n)), rng.normal(size=m)
    clock = simulated.Clock()
    with simulated.cluster(workers, clock):
        problem = en.Problem(box(n, -99, 99), residuals=clock.slowed(lambda p: A @ p - b))
        result = en.solve(problem, method, seed=1, stop=en.Stop(confidence=0.5), progress=False)
    assert result.x == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-6)


@pytest.mark.slow
def test_the_polish_is_made_ahead_of_the_stop():
    """So the run ends as soon as its search has, unless one of the last descents has ended a little lower."""
    parameters, functions, _ = PROBLEMS["sum"]

    def rounds_after_the_search(seed):
        clock = simulated.Clock(spread=0)
        marks = []
        with simulated.cluster(64, clock):
            problem = en.Problem(parameters, residuals=clock.slowed(functions["residuals"]))
            en.solve(problem, seed=seed, progress=False, callback=lambda now: marks.append(clock.rounds))
        return marks[-1] - marks[-2]

    assert sum(rounds_after_the_search(seed) == 0 for seed in range(5)) >= 2
