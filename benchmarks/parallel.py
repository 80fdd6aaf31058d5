"""Time to the answer on real Dask workers and MPI ranks, against one worker.

python parallel.py [computing] [whole] [jacobian] [waiting] [automatic]
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import seeds
from simulated import simulate
from suites import inverse

import ensemble as en
from ensemble.results.result import fit_of

WORKERS = 64
WHOLE = "ribbon", "plumes", "peaks", "planets", "predators"  # of the inverse problems
T = np.linspace(0, 6, 40)
BOX = [en.Parameter("a", -5, 5), en.Parameter("k", 0, 3), en.Parameter("w", 0, 15), en.Parameter("c", -5, 5)]


def wave(p):
    return p[0] * np.exp(-p[1] * T) * np.sin(p[2] * T) + p[3] - np.sin(3 * T) - 0.05 * np.cos(50 * T**2)


def computing(p):
    until = time.thread_time() + 0.005
    while time.thread_time() < until:
        pass
    return wave(p)


def simulator(p):
    time.sleep(0.2)
    return np.concatenate([p**3 + p - np.linspace(1, 3, 12), 0.1 * np.sin(p - np.roll(p, 1))])


def idle(p):
    time.sleep(1.0)
    return wave(p)


JOBS = {
    "computing": (BOX, computing, en.Multistart(starts=50), en.Stop()),
    "computing, auto": (BOX, computing, "auto", en.Stop()),
    "jacobian": ([en.Parameter(f"p{i}", -5, 5, start=2) for i in range(12)], simulator, "marquardt", en.Stop()),
    "waiting": (BOX, idle, en.Multistart(starts=1), en.Stop(12, confidence=None)),
}


def job(name, backend, workers):
    """It is timed from the first outcome to the end, which leaves out the workers' start."""
    parameters, model, method, limit = JOBS[name]
    marks = []
    result = en.solve(
        en.Problem(parameters, residuals=model),
        method,
        backend=backend,
        workers=workers if backend == "dask" else None,
        seed=1,
        stop=limit,
        progress=False,
        callback=lambda now: marks.append((time.perf_counter(), time.process_time(), now.evaluations)),
    )
    if marks:
        seconds, cpu, evaluations = np.subtract(marks[-1], marks[0])
        return {"rate": evaluations / seconds, "cpu": cpu / seconds, "bits": result.x.tobytes().hex()}


def command(backend, workers, *words):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [*map(str, [launcher, "-n", workers + 1] * (backend == "mpi")), sys.executable, __file__, *map(str, words)]


def measure(name, backend, workers=1):
    line = command(backend, workers, "job", name, backend, workers)
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


def against_serial(name, workers):
    serial = measure(name, "serial")
    for backend in "dask", "mpi":
        found = measure(name, backend, workers)
        same = "the same" if found["bits"] == serial["bits"] else "DIFFERENT"
        print(f"{name}, {workers} workers on {backend}: {found['rate'] / serial['rate']:.2f}× serial, {same} bits")


def whole_run(backend, name, seconds, seed):
    """A default run of an inverse problem whose model sleeps. One worker would sleep for each run that counts."""
    (case,) = (case for case in inverse.cases() if case.name == name)
    case.residuals(case.bounds.mean(axis=1))  # Some are compiled at their first run, which 64 ranks would wait for.

    def residuals(p):
        time.sleep(seconds)
        return case.residuals(p)

    problem = en.Problem([en.Parameter(f"p{i}", *ends) for i, ends in enumerate(case.bounds)], residuals=residuals)
    with contextlib.ExitStack() as stack:
        if backend == "dask":  # The model only sleeps, so threads serve as workers, and two cores can hold them.
            import distributed

            places = {"n_workers": 8, "threads_per_worker": WORKERS // 8, "dashboard_address": "127.0.0.1:0"}
            backend = stack.enter_context(distributed.Client(host="127.0.0.1", **places))
        output = Path(stack.enter_context(tempfile.TemporaryDirectory()), "run.h5")
        result = en.solve(problem, backend=backend, seed=seed, output=output)
    if backend != "mpi" or sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        speed_up = result.evaluations * seconds / fit_of(result).attributes["seconds"]
        expected = simulate(case, WORKERS, seed, spread=0)
        same = "the same" if expected.result.x.tolist() == result.x.tolist() else "DIFFERENT"
        simulated = expected.result.evaluations / expected.to_stop
        print(f"{result.evaluations:,} runs; {speed_up:.1f}× one worker; simulated, {simulated:.1f}×; {same} bits")


def whole_runs():
    (seed,) = seeds.of_commit(1)
    for backend, seconds, names in ("mpi", 0.2, WHOLE), ("dask", 1.0, ["predators"]):
        for name in names:
            print(f"{name}, {seconds} s a run, {WORKERS} workers on {backend}: ", end="", flush=True)
            subprocess.run(command(backend, WORKERS, "whole", backend, name, seconds, seed), check=True)


def waiting():
    for backend in "dask", "mpi":
        print(f"a waiting coordinator on {backend}: {measure('waiting', backend, 2)['cpu']:.1%} of a core")


def automatic():
    folder = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "c.toml").write_text(
            f"seed = 1\nmodel.residuals = '{folder}/parallel.py:computing'\nstop.confidence = false\n[parameters]\n"
            + "".join(f"{p.name} = {{ low = {p.low}, high = {p.high} }}\n" for p in BOX)
        )
        for evaluations in 200, 1500, 8000:
            seconds = {}
            for backend in "auto", "serial", "dask":
                words = ["run", "c.toml", "--backend", backend, "--evaluations", str(evaluations)]
                began = time.perf_counter()
                subprocess.run([sys.executable, "-m", "ensemble", *words], cwd=scratch, capture_output=True, check=True)
                seconds[backend] = time.perf_counter() - began
            ratio = seconds["auto"] / min(seconds["serial"], seconds["dask"])
            print(f"a run of {seconds['serial']:.0f} s: auto takes {ratio:.2f}× the better of serial and Dask")


if __name__ == "__main__" and sys.argv[1:2] == ["job"]:
    if found := job(sys.argv[2], sys.argv[3], int(sys.argv[4])):
        print(json.dumps(found))
elif __name__ == "__main__" and sys.argv[1:2] == ["whole"] and sys.argv[2:]:
    whole_run(sys.argv[2], sys.argv[3], float(sys.argv[4]), int(sys.argv[5]))
elif __name__ == "__main__":
    benchmarks = {
        "computing": lambda: [against_serial(name, 2) for name in ("computing", "computing, auto")],
        "whole": whole_runs,
        "jacobian": lambda: against_serial("jacobian", 13),
        "waiting": waiting,
        "automatic": automatic,
    }
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
