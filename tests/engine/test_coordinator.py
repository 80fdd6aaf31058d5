import numpy as np
import pytest
from support import WAVE_BOX, Counted, box, wave

import ensemble as en
from ensemble.results.result import fit_of

METHODS = ["auto", "multistart", "annealing", "hybrid", "marquardt"]


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", [*METHODS, "random", "subspaces", "nelder-mead", "descent", "two-stage"])
def test_the_budget_is_never_exceeded(method, vectorized):
    for budget in 1, 2, 7, 30, 111, 1000:
        model = Counted(wave)
        problem = en.Problem(WAVE_BOX, residuals=model, vectorized=vectorized)
        result = en.solve(problem, method, seed=budget, stop=en.Stop(evaluations=budget, confidence=None))
        assert 0 < result.evaluations == len(model.points) <= budget
        assert result.reason == "evaluations" or (result.reason == "finished" and budget > 30)
    assert result.evaluations >= 850 or result.reason == "finished"  # less the polish's share, and a step
    assert np.isfinite(result.errors["c"])


@pytest.mark.parametrize("method", METHODS[:-1])
def test_each_global_method_ends_by_itself_at_the_best_fit(method):
    result = en.solve(en.Problem(WAVE_BOX, residuals=wave, vectorized=True), method, seed=3)
    assert result.x == pytest.approx([2, 0.3, 3.1, 0.5], abs=0.05)
    assert result.reason in ("confident", "evaluations")


def test_a_target_a_callback_and_the_clock_each_stop_a_run():
    problem = en.Problem(WAVE_BOX, residuals=wave)
    hit = en.solve(problem, seed=1, stop=en.Stop(target=1.0))
    assert hit.reason == "target" and hit.cost <= 1
    called = en.solve(problem, seed=1, callback=lambda now: now.evaluations > 200, stop=en.Stop(confidence=None))
    assert called.reason == "callback" and 200 < called.evaluations < 1000
    timed = en.solve(problem, seed=1, stop=en.Stop(seconds=0.3, confidence=None))
    assert timed.reason == "seconds" and np.isfinite(timed.cost)


def test_a_drawn_seed_repeats_the_run():
    problem, method = en.Problem(WAVE_BOX, residuals=wave), en.Multistart(starts=5)
    first = en.solve(problem, method)
    assert 0 <= first.seed < 2**53 and first.reason == "finished"
    assert en.solve(problem, method, seed=first.seed).x.tobytes() == first.x.tobytes()


@pytest.mark.parametrize("kind", ["residuals", "cost"])
def test_the_catalogue_has_himmelblaus_four_minima(kind):
    def residuals(p):
        return np.array([p[0] ** 2 + p[1] - 11, p[0] + p[1] ** 2 - 7])

    model = {"residuals": residuals, "cost": lambda p: residuals(p) @ residuals(p)}[kind]
    result = en.solve(en.Problem(box(2, -5, 5), **{kind: model}), en.Multistart(starts=60), seed=1)
    known = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    assert np.array(sorted(tuple(m.x) for m in result.minima)) == pytest.approx(np.array(known), abs=1e-4)
    assert sum(m.hits for m in result.minima) == 60


def test_relabelled_copies_are_one_minimum():
    x = np.linspace(0, 8, 50)
    y = 3 * np.exp(-2 * x) + np.exp(-0.3 * x) + 0.01 * np.random.default_rng(0).standard_normal(50)
    bounds = dict.fromkeys("abcd", (0, 5))
    result = en.fit("a*exp(-b*x) + c*exp(-d*x)", x, y, bounds=bounds, method=en.Multistart(starts=40), seed=1)
    assert result.minima[0].hits > 20
    assert all(other.cost > 2 * result.cost for other in result.minima[1:])


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", METHODS[:-1])
def test_failures_in_part_of_the_box_do_not_stop_the_run(method, vectorized):
    def model(p):
        if np.any(p[..., 2] > 9):
            raise ZeroDivisionError("too fast")
        return np.where(p[..., 1:2] > 2, np.nan, wave(p))

    problem = en.Problem(WAVE_BOX, residuals=model, vectorized=vectorized)
    result = en.solve(problem, method, seed=2, stop=en.Stop(evaluations=6000))
    assert result.parameters["w"] == pytest.approx(3.1, abs=0.05)
    failures = fit_of(result).contents.table("failures")
    assert 0 < result.failures == len(failures["x"])
    raised = failures["message"] == "ZeroDivisionError: too fast"
    assert raised.any() and np.array_equal(raised, failures["x"][:, 2] > 9)


def test_a_model_that_always_fails_stops_soon_with_its_traceback_once(capsys):
    def broken(p):
        return {}["missing"]

    result = en.solve(en.Problem(WAVE_BOX, residuals=broken), progress=False)
    told = capsys.readouterr().err
    assert result.reason == "failed" and result.failures == result.evaluations <= 300
    assert told.count("Traceback") == 1 and 'return {}["missing"]' in told and "w = 7.5" in told
