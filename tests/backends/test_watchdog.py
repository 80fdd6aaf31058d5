"""The models here burn processor time, or loop for ever, so no result depends on the machine's speed."""

import contextlib
import math
import signal
import sys
import time

import numpy as np
import pytest
from support import command, launch, write

import ensemble as en
from ensemble.host import watchdog
from ensemble.host.watchdog import GivenUp, Watchdog
from ensemble.results.result import fit_of

NO_START = np.array([np.nan])
MODEL = """
    from ensemble.host import watchdog
    watchdog._PATIENCE = 1000, 1.0

    def r(p):
        while p[0] > 0.9:
            try:
                sum(range(100))
            except Exception:
                pass
        return [p[0] ** 2 - 0.09, 0.1]
"""


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(watchdog, "_PATIENCE", (10, 0.05))
    monkeypatch.setattr(watchdog, "_LOOK", 0.01)


def burn(p):
    until = time.thread_time() + p[0]
    while time.thread_time() < until:
        pass
    return p


def after(seconds, start=NO_START):
    """A watchdog that has seen one run."""
    dog = Watchdog(start)
    dog.start()
    dog.call("values", burn, np.array([seconds]))
    return dog


def test_a_run_is_given_up_and_the_next_is_not_harmed(impatient):
    dog = after(0.0)
    for _ in range(5):
        with pytest.raises(GivenUp, match="of processor time"):
            dog.call("values", burn, np.array([math.inf]))
        assert dog.call("values", burn, np.zeros(1)) == 0
    dog.close()


def test_what_a_model_gives_after_swallowing_the_exception_is_not_used(impatient):
    def model(p):
        with contextlib.suppress(BaseException):
            burn(p)
        return 1e6

    with contextlib.closing(after(0.0)) as dog, pytest.raises(GivenUp):
        dog.call("values", model, np.array([math.inf]))


def test_what_is_never_given_up(impatient, monkeypatch):
    long = np.array([0.3])
    after(0.3).close()  # the first run
    for dog, kind, model in [
        (after(0.0, start=long), "values", burn),
        (after(0.0), "jacobian", burn),
        (after(0.0), "values", lambda p: time.sleep(p[0]) or p),
        (after(0.05), "values", burn),
    ]:
        assert dog.call(kind, model, long) == long
        dog.close()
    monkeypatch.setattr(watchdog, "_SLOWEST_MEDIAN", 0.001)
    dog = after(0.002)
    assert dog.call("values", burn, long) == long
    dog.close()


@pytest.mark.parametrize("timeout", [None, math.inf])
def test_a_run_names_the_point_unless_the_timeout_is_infinite(impatient, timeout, capsys, tmp_path):
    def model(p):
        burn([0.4 * (p[0] == 0.95)])
        return [p[0] ** 2 - 0.09, 0.1]

    before = signal.getsignal(signal.SIGALRM)
    problem = en.Problem([en.Parameter("k", 0, 1, linear=False)], residuals=model)
    result = en.solve(problem, en.Multistart(starts=[[0.5], [0.95]]), timeout=timeout, output=tmp_path / "r.h5")
    assert result.x == pytest.approx([0.3]) and signal.getsignal(signal.SIGALRM) is before
    told = ["At k = 0.95: The model was given up" in text for text in (str(result), capsys.readouterr().err)]
    assert told == [timeout is None] * 2 and result.failures == (timeout is None)
    assert result.reason == ("unconfirmed" if timeout is None else "finished")
    assert en.profile(result).profiles["k"].high > 0.3


def test_a_model_that_is_slow_at_its_best_fit_loses_no_point():
    def model(p):
        burn([0.15 if p[0] > 9 else 0.03 * (6 < p[0] < 8)])
        return [min(abs(p[0] - 2) + 1, 3 * (p[0] - 7) ** 2), 0.1]

    problem = en.Problem([en.Parameter("k", 0, 10, linear=False)], residuals=model)
    result = en.solve(problem, en.Multistart(starts=[[1.0], [9.5], [6.5]]), seed=1, stop=en.Stop(target=0.0101))
    assert result.x == pytest.approx([7], abs=0.1) and not result.failures


def test_beside_a_slow_point_that_ended_there_is_patience_however_many_were_given_up(impatient):
    dog = after(0.0)
    with pytest.raises(GivenUp):
        dog.call("values", burn, np.array([math.inf]))
    dog.call("jacobian", burn, np.array([0.04]))  # A first run is never given up.
    for _ in range(300):
        dog.call("values", burn, np.zeros(1))
    assert dog.call("values", burn, np.array([0.1])) == 0.1
    dog.close()


@pytest.mark.parametrize(("frequency", "reason"), [(3, "finished"), (9, "unconfirmed")])
def test_points_that_were_given_up_cast_doubt_unless_the_fit_leaves_only_noise(impatient, frequency, reason):
    t = np.linspace(0, 3, 60)
    y = np.sin(frequency * t) + np.sin(2 * t) + 0.05 * np.random.default_rng(0).standard_normal(60)

    def model(t, w):
        burn([math.inf if w > 8 else 0])
        return np.sin(w * t) + np.sin(2 * t)

    starts = en.Multistart(starts=[[1.0], [3.1], [9.0]])
    result = en.fit(model, t, y, bounds={"w": (0, 10)}, method=starts, seed=1)
    assert result.failures and result.reason == reason
    assert ("was given up at some points" in str(result)) == (reason == "unconfirmed")


@pytest.mark.slow
def test_by_default_an_endless_run_is_given_up_on_mpi_ranks_and_dask_workers(tmp_path):
    campaign = '[model]\nresiduals = "model.py:r"\n[parameters]\nk = { low = 0, high = 1, linear = false }\n'
    write(tmp_path, model_py=MODEL, c_toml=campaign + '[method]\nname = "multistart"\nstarts = [[0.5], [0.95]]\n')
    command("run", "c.toml", "--output", "mpi.h5", cwd=tmp_path, ranks=2)
    launch(sys.executable, "-m", "ensemble", "run", "c.toml", "--output", "dask.h5", "--workers", "1", cwd=tmp_path)
    for name in "mpi.h5", "dask.h5":
        fit = fit_of(en.load(tmp_path / name))
        assert fit.x == pytest.approx([0.3]) and fit.contents.table("failures")["x"].tolist() == [[0.95]]
