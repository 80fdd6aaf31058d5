import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from support import ENSEMBLE, WAVE_BOX, Counted, T, command, differing, launch, mpirun, wait_until, wave, write

import ensemble as en
from ensemble.run import same_model
from ensemble.run.recording import recorder
from ensemble.run.scheduling import dispatch

PROBLEM = en.Problem(WAVE_BOX, residuals=wave)
METHODS = ["auto", en.Multistart(starts=30), en.Annealing(chains=3, steps=80), en.Hybrid(steps=15), "marquardt"]
METHODS += [
    "nelder-mead",
    "descent",
    "random",
    "two-stage",
    en.Subspaces(size=2),
    en.Multistart(starts=9, design="latin"),
]


class Stopping(Counted):
    def __init__(self, after):
        super().__init__(wave)
        self.after = after

    def __call__(self, p):
        if len(self.points) >= self.after:
            raise KeyboardInterrupt
        return super().__call__(p)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"constraints": "a + c <= 2", "preference": {"w": 3}}])
@pytest.mark.parametrize("method", METHODS)
def test_pausing_at_every_step_and_interrupting_change_no_bit(tmp_path, monkeypatch, method, terms):
    settings = {"method": method, "seed": 5, "stop": en.Stop(evaluations=700)}
    steady = en.Problem(WAVE_BOX, residuals=wave, **terms)
    whole = en.solve(steady, output=tmp_path / "whole.h5", **settings)
    monkeypatch.setattr(dispatch, "SLICE", 0.0)
    monkeypatch.setattr(recorder, "_FLUSH", 0.0)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            problem = en.Problem(WAVE_BOX, residuals=Stopping(whole.evaluations // 5), **terms)
            en.solve(problem, output=tmp_path / "parts.h5", resume=True, **settings)
        assert en.load(tmp_path / "parts.h5").reason == "interrupted"
    en.solve(steady, output=tmp_path / "parts.h5", resume=True, **settings | {"seed": None})
    assert differing(tmp_path / "whole.h5", tmp_path / "parts.h5") == []


# Each life is a fork, to spare the imports. It spends most of its time writing, so that many kills land in a write.
KILLER = """
    import os, random, signal, sys, time
    import ensemble as en, ensemble.api, ensemble.store.files
    from ensemble.run.scheduling import dispatch
    from ensemble.run.recording import recorder
    from support import WAVE_BOX, wave

    sized = {"annealing": en.Annealing(chains=3, steps=400), "multistart": en.Multistart(starts=60)}
    method, stop = sized.get(sys.argv[1], "auto"), en.Stop(evaluations=5000, confidence=None)

    def solve(output):
        return en.solve(en.Problem(WAVE_BOX, residuals=wave), method, seed=3, stop=stop, output=output, resume=True)

    def has_ended(child):
        return os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT) is not None

    began = time.monotonic()
    solve("whole.h5")
    longest_life = (time.monotonic() - began) / 3
    dispatch.SLICE, recorder._FLUSH = 0.002, 0.0
    random.seed(1)
    kills = torn = done = 0
    while kills < 25 or not torn:
        if not (child := os.fork()):
            solve(f"killed-{done}.h5")
            os._exit(0)
        # Either at a random moment, or as soon as a file is half written.
        if random.random() < 0.7:
            time.sleep(random.uniform(0.0, longest_life))
        else:
            while not (os.path.exists(f"killed-{done}.h5.part") or has_ended(child)):
                pass
        os.kill(child, signal.SIGKILL)
        status = os.waitpid(child, 0)[1]
        assert status in (0, signal.SIGKILL), status
        kills, done, torn = kills + bool(status), done + (not status), torn + os.path.exists(f"killed-{done}.h5.part")
        if status and os.path.exists(f"killed-{done}.h5"):
            en.load(f"killed-{done}.h5")
    solve(f"killed-{done}.h5")
    print(torn)
"""


@pytest.mark.parametrize("method", ["auto", "annealing", "multistart"])
@pytest.mark.slow
def test_random_kills(tmp_path, method):
    write(tmp_path, killer_py=KILLER)
    done = launch(
        sys.executable, "killer.py", method, cwd=tmp_path, env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    )
    assert int(done.stdout) > 0
    for path in tmp_path.glob("killed-*"):
        assert differing(tmp_path / "whole.h5", path) == []


MODEL = """
    import os, time
    import numpy as np
    t = np.linspace(0, 6, 30)
    def r(p):
        with open("calls", "a") as log:
            log.write(".")
        time.sleep(float(os.environ.get("NAP", 0)))
        return p[0] * np.sin(p[1] * t) * np.exp(-p[2] * t) - np.sin(3 * t) - 0.01 * np.cos(40 * t)
"""
CAMPAIGN = """
    seed = 2
    model.residuals = "model.py:r"
    parameters = { a = { low = 0, high = 3 }, w = { low = 0, high = 12 }, k = { low = -1, high = 1 } }
    stop = { evaluations = 2500, confidence = false }
"""


def calls(folder):
    return (folder / "calls").stat().st_size if (folder / "calls").exists() else 0


def recorded(path):
    return en.load(path).evaluations if path.exists() else 0


@pytest.mark.slow
def test_killed_on_each_back_end_and_resumed_on_the_next(tmp_path):
    write(tmp_path, model_py=MODEL, c_toml=CAMPAIGN)
    command("run", "c.toml", "--output", "whole.h5", cwd=tmp_path)
    words = [*ENSEMBLE, "run", "c.toml", "--output", "parts.h5", "--resume"]
    for start in [*words, "--workers", "2"], [*mpirun(3), *words], [*words, "--backend", "serial"]:
        goal = recorded(tmp_path / "parts.h5") + 200
        with subprocess.Popen(start, cwd=tmp_path, env=os.environ | {"NAP": "0.01"}, start_new_session=True) as run:
            wait_until(lambda goal=goal: recorded(tmp_path / "parts.h5") > goal)
            os.killpg(run.pid, signal.SIGKILL)
        wait_until(lambda: en.load(tmp_path / "parts.h5").reason == "interrupted")
        assert recorded(tmp_path / "parts.h5") > goal
    command(*words[3:], cwd=tmp_path, ranks=2)
    assert differing(tmp_path / "whole.h5", tmp_path / "parts.h5") == []
    assert not list(tmp_path.glob("parts.h5.*"))


@pytest.mark.slow
def test_work_that_finished_out_of_order_is_kept(tmp_path):
    """The first start hangs, so no later one can be taken in before the kill."""
    model = """
        import os, time
        def r(p):
            while 0.5000000001 < p[0] < 0.5000001 and os.path.exists("hang"):
                time.sleep(0.1)
            with open("calls", "a") as log:
                log.write(".")
            return [(p[0] - 0.2) ** 3 + p[0], 1]
    """
    campaign = """
        model.residuals = "model.py:r"
        parameters.x = { low = 0, high = 1, start = 0.5 }
        method = { name = "multistart", starts = 120 }
    """
    write(tmp_path, model_py=model, c_toml=campaign)
    (tmp_path / "hang").touch()
    words = ["run", "c.toml", "--output", "run.h5", "--resume", "--workers", "2"]
    with subprocess.Popen([*ENSEMBLE, *words], cwd=tmp_path) as run:
        wait_until(lambda: recorded(tmp_path / "run.h5") > 200)
        run.kill()
    wait_until(lambda: en.load(tmp_path / "run.h5").reason == "interrupted")
    kept = recorded(tmp_path / "run.h5")
    (tmp_path / "hang").unlink()
    before = calls(tmp_path)
    command(*words, cwd=tmp_path)
    repeated = calls(tmp_path) - before - (recorded(tmp_path / "run.h5") - kept)
    assert repeated < kept / 2
    assert en.load(tmp_path / "run.h5").minima[0].hits == 120


@pytest.mark.parametrize("method", ["auto", "multistart", "annealing", en.Multistart(starts=200)])
def test_a_larger_budget_extends_a_run_reproducibly(tmp_path, method):
    def solve(name, budget, problem=PROBLEM):
        return en.solve(
            problem, method, seed=1, stop=en.Stop(budget, confidence=None), output=tmp_path / name, resume=True
        )

    first = solve("a.h5", 600)
    shutil.copy(tmp_path / "a.h5", tmp_path / "b.h5")
    assert solve("a.h5", 600).evaluations == first.evaluations
    model = Counted(wave)
    longer, _ = solve("a.h5", 2000, en.Problem(WAVE_BOX, residuals=model)), solve("b.h5", 2000)
    assert 1800 < longer.evaluations <= 2000 and longer.cost <= first.cost
    assert 1 < len(model.points) - (longer.evaluations - first.evaluations) <= 33  # Those compare the model.
    assert differing(tmp_path / "a.h5", tmp_path / "b.h5") == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 2}, "seed was 1, not 2"),
        ({"method": "annealing"}, "method was multistart, not annealing"),
        ({"method": en.Multistart(starts=2)}, "it had 3 starts. Give so many, or more"),
        ({"method": en.Multistart(starts=3, design="sobol")}, "design = uniform, not sobol"),
        ({"bounds": {"k": (0, 8)}}, "'k' had high = 9.0, not 8.0"),
        ({"y": np.r_[7, np.exp(-T)[1:]]}, "data observations had 1.0 at index 0, not 7.0"),
        ({"x": T + 1}, "data columns x"),
        ({"sigma": 2}, "data sigma"),
        ({"model": lambda x, q, k: q}, "parameters were a, k, not q, k"),
        ({"model": lambda x, a, k: a * np.exp(-k * x) + 1e-3}, "model has changed"),
    ],
)
def test_another_run_is_refused(tmp_path, change, words):
    settings = dict(model=lambda x, a, k: a * np.exp(-k * x), x=T, y=np.exp(-T), bounds={"k": (0, 9)}, seed=1)
    settings |= dict(method=en.Multistart(starts=3), output=tmp_path / "run.h5", resume=True)
    en.fit(**settings)
    before = (tmp_path / "run.h5").read_bytes()
    with pytest.raises(en.InputError, match=words):
        en.fit(**settings | change)
    assert (tmp_path / "run.h5").read_bytes() == before and os.listdir(tmp_path) == ["run.h5"]


def sine(fault=None):
    """Its best fit is at w = 3, and the `fault` is what it does above 2."""
    y = 2 * np.sin(3 * T) + 0.05 * np.random.default_rng(0).standard_normal(T.size)
    box = [en.Parameter("a", 0, 5), en.Parameter("w", 0, 6)]
    return en.Problem(box, residuals=lambda p: fault(y) if fault and p[1] > 2 else p[0] * np.sin(p[1] * T) - y)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", en.Multistart(starts=20)])
@pytest.mark.parametrize(
    ("fault", "words"),
    [(lambda y: 1 / 0, "now works"), (lambda y: y * np.nan, "now works"), (np.negative, "gives cost")],
)
def test_a_model_that_was_mended_away_from_its_best_point_is_refused(tmp_path, method, fault, words):
    settings = {"method": method, "seed": 1, "output": tmp_path / "run.h5", "resume": True}
    wrong = en.solve(sine(fault), **settings)
    assert en.solve(sine(fault), **settings).cost == wrong.cost > 50
    with pytest.raises(en.InputError, match=f"model has changed.*{words}.*--from"):
        en.solve(sine(), **settings)
    assert en.solve(sine(), method, seed=1, from_run=tmp_path / "run.h5").x == pytest.approx([2, 3], rel=0.02)


def test_an_unfinished_run_goes_on_where_its_failures_have_passed_and_its_verdict_allows_for_them(tmp_path):
    starts = en.Multistart(starts=[[1, 3], *[[0.1, 0.6]] * 3], batch=1)
    settings = {"method": starts, "seed": 1, "output": tmp_path / "run.h5", "resume": True}
    assert en.solve(sine(lambda y: 1 / 0), callback=lambda now: now.minima, **settings).reason == "callback"
    result = en.solve(sine(), **settings)
    assert result.reason == "unconfirmed" and "where it now works" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "failing"), [(1e-3, 0), (0, 0.2)])
def test_a_model_that_is_noisy_or_fails_by_chance_is_still_the_same(tmp_path, monkeypatch, noise, failing):
    monkeypatch.setattr(same_model, "_QUICK_SECONDS", 1e6)
    rng = np.random.default_rng(0)
    y = np.exp(-T) + 0.01 * np.sin(3 * T)  # More than noise is left, so a passing failure could matter.

    def model(x, k):
        return np.exp(-k * x) * (np.nan if rng.random() < failing else 1 + noise * rng.standard_normal(x.size))

    fit = partial(en.fit, model, T, y, bounds={"k": (0, 5)}, seed=1, output=tmp_path / "run.h5", resume=True)
    for budget in range(10, 100, 10):
        fit(stop=en.Stop(evaluations=budget))
    assert fit().cost == fit().cost and fit().x == pytest.approx([1], rel=0.03)


def test_a_model_that_gave_too_few_values_at_some_points_resumes(tmp_path):
    def model(x, k):
        return np.exp(-k * x)[: 5 if k > 3 else None]

    given = {"bounds": {"k": (0, 5)}, "start": {"k": 2}, "seed": 1, "output": tmp_path / "run.h5", "resume": True}
    first, again = (en.fit(model, T, np.exp(-T), **given) for _ in range(2))
    assert first.failures and again.cost == first.cost
