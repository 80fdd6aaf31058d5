"""Real signals, crashes and hangs. A stuck model stays stuck for far longer than a test will wait."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from distributed import Client
from support import ENSEMBLE, PATIENCE, WAVE_BOX, box, command, command_json, differing, mpirun, wait_until, wave, write

import ensemble as en
from ensemble.problem.problem import definition_of
from ensemble.results.result import fit_of

CAMPAIGN = """
    seed = 1
    model = {{ residuals = "model.py:r"{more} }}
    parameters = {{ x = {{ low = 0, high = 1 }}, y = {{ low = 0, high = 1 }} }}
    method = {{ name = "multistart", starts = {starts} }}
"""
MODEL = """
    import ctypes, os, signal, subprocess, sys, time
    calls = 0
    def r(p):
        global calls
        calls += 1
        if {when}:
            open(f"met-{{os.getpid()}}", "w").close()
            {fault}
        return [p[0] ** 2 - 0.09, p[1] ** 2 - 0.25, 0.1]
"""
SPIN = "sum(range(10**14))"  # compiled code that holds the interpreter's lock and sees no signal
BACKENDS = {"serial": (["--backend", "serial"], None), "dask": (["--workers", "2"], None), "mpi": ([], 3)}


def case(folder, when, fault, more="", starts=12):
    write(folder, model_py=MODEL.format(when=when, fault=fault), c_toml=CAMPAIGN.format(more=more, starts=starts))


def start(folder, backend, *more):
    words, ranks = BACKENDS.get(backend, ([], None))
    line = [*(mpirun(ranks) if ranks else []), *ENSEMBLE, "run", "c.toml", "--output", "run.h5", *words, *more]
    return subprocess.Popen(line, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True)


def assert_all_gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    wait_until(lambda: not any(map(alive, processes)))


def wait_until_stuck(folder, fault):
    """The model leaves its mark just before the fault. This waits until it is in it."""
    mark = wait_until(lambda: next(folder.glob("met-*"), None))
    model = psutil.Process(int(mark.name.removeprefix("met-")))
    if fault == SPIN:
        before = model.cpu_times().user
        wait_until(lambda: model.cpu_times().user > before + 0.1)
    elif fault.startswith("time.sleep"):
        wait_until(lambda: model.status() == psutil.STATUS_SLEEPING)
    else:
        wait_until(lambda: any(child.name() == "sleep" for child in model.children(recursive=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "number", "fault", "more"),
    [
        ("serial", signal.SIGINT, "time.sleep(9999)", ""),
        ("serial", signal.SIGTERM, SPIN, ""),
        ("serial", signal.SIGUSR1, "subprocess.run(['sleep', '9999'])", ", timeout = 5000"),
        ("serial", signal.SIGUSR2, "os.system('sleep 9999')", ""),
        ("serial", signal.SIGXCPU, "time.sleep(9999)", ""),
        ("dask", signal.SIGINT, SPIN, ""),
        ("dask", signal.SIGUSR1, "subprocess.run(['sleep', '9999'])", ", timeout = 5000"),
        ("mpi", signal.SIGTERM, SPIN, ""),
        ("mpi", signal.SIGUSR1, "time.sleep(9999)", ""),
    ],
)
def test_a_signal_ends_a_stuck_run_well(tmp_path, backend, number, fault, more):
    case(tmp_path, "calls > 40", fault, more)
    with start(tmp_path, backend) as run:
        wait_until_stuck(tmp_path, fault)
        family = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(number)
        told = run.communicate(timeout=PATIENCE)[1]
    assert run.returncode == 128 + number or (backend == "mpi" and run.returncode)
    assert told.count("--output run.h5") == 1 and "--resume" in told and "Traceback" not in told
    assert_all_gone(family)
    assert en.load(tmp_path / "run.h5").reason == "interrupted" and not list(tmp_path.glob("run.h5.*"))
    case(tmp_path, "False", "pass", more)
    assert command_json("run", "c.toml", "--output", "run.h5", "--resume", cwd=tmp_path)["reason"] == "finished"


def test_a_signal_that_meets_a_finaliser_ends_the_run_without_a_traceback(tmp_path):
    doomed = "type('Doomed', (), dict(__del__=lambda self: signal.raise_signal(signal.SIGUSR1)))()"
    case(tmp_path, "calls == 40", doomed)
    with start(tmp_path, "serial") as run:
        told = run.communicate(timeout=PATIENCE)[1]
    assert run.returncode == 128 + signal.SIGUSR1 and "--resume" in told and "Traceback" not in told


@pytest.mark.slow
def test_a_signal_does_not_break_into_dask(tmp_path, cluster, request):
    class Signalled(Client):
        """Signals this process from within a count of the workers, once the search is under way."""

        def sync(self, *arguments, **options):
            if seen == ["searching"] and sys._getframe(2).f_code.co_name == "_count":
                seen.append("signalled")
                signal.raise_signal(signal.SIGINT)
                seen.append("unbroken")
            return super().sync(*arguments, **options)

    def note(now):
        seen[:1] = ["searching"]
        return len(seen) > 1

    seen = []
    former = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs ignore it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, former))
    problem, stop = en.Problem(WAVE_BOX, residuals=wave), en.Stop(seconds=PATIENCE, confidence=None)
    with Signalled(cluster(1)) as client, pytest.raises(KeyboardInterrupt):
        en.solve(
            problem, en.Multistart(starts=10**6), stop=stop, backend=client, callback=note, output=tmp_path / "a.h5"
        )
    assert seen == ["searching", "signalled", "unbroken"] and en.load(tmp_path / "a.h5").reason == "interrupted"


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_with_a_timeout_every_fault_is_survived(tmp_path, backend):
    faults = f"[lambda: {SPIN}, lambda: ctypes.string_at(0), lambda: sys.exit(3), lambda: os.kill(os.getpid(), 9)]"
    case(tmp_path, "p[0] > 0.85", faults + "[int(p[1] * 1e6) % 4]()", ", timeout = 1", starts=90)
    words, ranks = BACKENDS[backend]
    result = command_json("run", "c.toml", *words, cwd=tmp_path, ranks=ranks)
    assert result["parameters"] == pytest.approx({"x": 0.3, "y": 0.5})
    messages = " ".join(fit_of(en.load(tmp_path / "c.h5")).contents.table("failures")["message"])
    assert all(cause in messages for cause in ("timed out after 1 s", "SIGSEGV", "status 3", "memory runs out"))


@pytest.mark.slow
def test_retries_get_past_a_passing_fault(tmp_path):
    def flaky(p):
        with open(tmp_path / "calls", "a") as log:
            log.write(".")
            crashed = tmp_path / p.tobytes().hex()
            if log.tell() % 7 == 0 and not crashed.exists():
                crashed.touch()
                log.close()
                os._exit(1)
        return wave(p)

    method = en.Multistart(starts=3)
    steady = en.solve(en.Problem(WAVE_BOX, residuals=wave), method, seed=1)
    result = en.solve(en.Problem(WAVE_BOX, residuals=flaky), method, seed=1, timeout=PATIENCE, retries=1)
    assert (result.failures, result.evaluations, result.x.tobytes()) == (0, steady.evaluations, steady.x.tobytes())


@pytest.mark.slow
def test_a_slow_batch_of_healthy_points_is_not_dropped(tmp_path):
    def slow(p):
        """The first batch outlasts any timeout, and all else is instant."""
        if len(p) > 1 and not (tmp_path / "met").exists():
            (tmp_path / "met").touch()
            time.sleep(9999)
        return p - 0.5

    problem = en.Problem(box(4, 0, 1, start=0.4), residuals=slow, vectorized=True)
    assert en.solve(problem, en.Marquardt(iterations=1), timeout=3, stop=en.Stop(evaluations=12)).failures == 0
    assert (tmp_path / "met").exists()


def test_a_model_that_always_hangs_fails_soon(capsys):
    result = en.solve(en.Problem(box(1, 0, 1), cost=lambda p: time.sleep(99)), timeout=0.05)
    assert (result.reason, result.failures) == ("failed", 20) and "timed out" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_without_a_timeout_a_crash_is_explained_and_resumable(tmp_path, backend):
    case(tmp_path, "p[0] > 0.9", "ctypes.string_at(0)", starts=60)
    with start(tmp_path, backend) as run:
        told = run.communicate(timeout=PATIENCE)[1]
    assert run.returncode and "timeout" in told and "--resume" in told and "Traceback" not in told
    result = command_json("run", "c.toml", "--output", "run.h5", "--resume", "--timeout", PATIENCE, cwd=tmp_path)
    assert result["reason"] == "finished" and result["failures"] > 0


@pytest.mark.slow
def test_dask_workers_that_die_and_join_change_nothing(tmp_path, cluster):
    def slow(p):
        time.sleep(0.002)
        return definition_of(problem).model(p)

    def meddle(now):
        if plan and now.evaluations > plan[0][0]:
            plan.pop(0)[1]()

    def kill():
        os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    namespace = {}
    exec(
        "import numpy as np\nt = np.arange(30) / 5\nr = lambda p: np.sin(p[0] * t) * p[1] ** 2 - np.sin(3 * t + 0.1)",
        namespace,
    )
    problem, stop = en.Problem(box(2, 0, 9), residuals=namespace["r"]), en.Stop(evaluations=4000, confidence=None)
    en.solve(problem, seed=1, stop=stop, output=tmp_path / "serial.h5")
    with Client(workers := cluster(2)) as client:
        plan = [(500, kill), (1000, lambda: workers.scale(3)), (2500, kill)]
        output = tmp_path / "dask.h5"
        en.solve(
            en.Problem(box(2, 0, 9), residuals=slow), seed=1, stop=stop, output=output, backend=client, callback=meddle
        )
    assert not plan and differing(tmp_path / "serial.h5", output) == []


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run(tmp_path):
    case(tmp_path, "True", "time.sleep(0.02)", starts=1000)
    script = """
        from distributed import Client, LocalCluster
        loopback = dict(protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
            print(cluster.scheduler_address, flush=True)
            input()
    """
    write(tmp_path, scheduler_py=script)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "scheduler.py"], cwd=tmp_path, **pipes) as scheduler:
        with start(tmp_path, None, "--scheduler", scheduler.stdout.readline().strip()) as run:
            wait_until(lambda: (tmp_path / "run.h5").exists() and en.load(tmp_path / "run.h5").evaluations > 50)
            scheduler.kill()
            told = run.communicate(timeout=PATIENCE)[1]
        assert run.returncode == 1 and "scheduler was lost" in told and "Traceback" not in told
    command("run", "c.toml", "--output", "run.h5", "--resume", "--seconds", 1, cwd=tmp_path)


@pytest.mark.slow
def test_a_dead_rank_ends_the_run(tmp_path):
    case(tmp_path, "True", "time.sleep(0.02)", starts=1000)
    with start(tmp_path, "mpi") as run:
        wait_until(lambda: (tmp_path / "run.h5").exists() and en.load(tmp_path / "run.h5").evaluations > 50)
        family = psutil.Process(run.pid).children(recursive=True)
        os.kill(int(next(tmp_path.glob("met-*")).name[4:]), signal.SIGKILL)
        run.communicate(timeout=PATIENCE)
    assert run.returncode
    assert_all_gone(family)
    assert (
        command_json("run", "c.toml", "--output", "run.h5", "--resume", "--seconds", 1, cwd=tmp_path)["evaluations"]
        > 50
    )


@pytest.mark.parametrize("backend", ["dask", "mpi"])
@pytest.mark.slow
def test_a_stuck_worker_does_not_outlast_the_time_limit(tmp_path, backend):
    case(tmp_path, "calls > 40", SPIN)
    words, ranks = BACKENDS[backend]
    # On a slow machine the time may be up before there is any fit, which changes the exit status.
    result = command_json("run", "c.toml", "--seconds", 5, *words, cwd=tmp_path, ranks=ranks, status=None)
    assert result["reason"] == "seconds"


def test_a_solver_that_gives_up_early_has_failed_at_that_point():
    x = np.linspace(0, 4, 20)
    result = en.fit(lambda x, k: np.exp(-k * x)[: 5 if k > 7 else None], x, np.exp(-x), bounds={"k": (0, 10)}, seed=1)
    assert result.x == pytest.approx([1]) and result.failures > 0
