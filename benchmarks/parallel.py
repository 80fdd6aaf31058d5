"""Parallel efficiency on Dask and MPI, against serial in the same run. Times run from the first outcome to the end.

python parallel.py [computing] [sleeping] [jacobian] [waiting] [automatic]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ensemble as en

T = np.linspace(0, 6, 40)
BOX = [en.Parameter("a", -5, 5), en.Parameter("k", 0, 3), en.Parameter("w", 0, 15), en.Parameter("c", -5, 5)]


def wave(p):
    return p[0] * np.exp(-p[1] * T) * np.sin(p[2] * T) + p[3] - np.sin(3 * T) - 0.05 * np.cos(50 * T**2)


def computing(p):
    until = time.thread_time() + 0.005
    while time.thread_time() < until:
        pass
    return wave(p)


def sleeping(p):
    time.sleep(0.02 * np.random.default_rng(p.view(np.uint64)).lognormal(-0.125, 0.5))
    return wave(p)


def simulator(p):
    time.sleep(0.2)
    return np.concatenate([p**3 + p - np.linspace(1, 3, 12), 0.1 * np.sin(p - np.roll(p, 1))])


def idle(p):
    time.sleep(1.0)
    return wave(p)


def stop(evaluations):
    return en.Stop(evaluations, confidence=None)


JOBS = {
    "computing": (BOX, computing, en.Multistart(starts=50), en.Stop()),
    "auto": (BOX, sleeping, en.Auto(chains=128), stop(40_000)),
    "multistart": (BOX, sleeping, en.Multistart(starts=400), en.Stop()),
    "annealing": (BOX, sleeping, en.Annealing(chains=64, steps=150), en.Stop()),
    "jacobian": ([en.Parameter(f"p{i}", -5, 5, start=2) for i in range(12)], simulator, "marquardt", en.Stop()),
    "waiting": (BOX, idle, en.Multistart(starts=1), stop(12)),
}


def job(name, backend, workers):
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


def measure(name, backend, workers=1):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    line = [
        *([launcher, "-n", workers + 1] * (backend == "mpi")),
        sys.executable,
        __file__,
        "job",
        name,
        backend,
        workers,
    ]
    return json.loads(subprocess.run(list(map(str, line)), stdout=subprocess.PIPE, check=True).stdout)


def against_serial(name, workers):
    serial = measure(name, "serial")
    for backend in "dask", "mpi":
        found = measure(name, backend, workers)
        same = "the same" if found["bits"] == serial["bits"] else "DIFFERENT"
        print(f"{name}, {workers} workers on {backend}: {found['rate'] / serial['rate']:.2f}× serial, {same} bits")


def efficiency():
    points = np.random.default_rng(0).random((500, 4))
    began = time.perf_counter()
    for p in points:
        sleeping(p)
    serial = len(points) / (time.perf_counter() - began)
    for name in "auto", "multistart", "annealing":
        for backend in "dask", "mpi":
            print(f"{name}, 16 workers on {backend}: {measure(name, backend, 16)['rate'] / serial / 16:.0%} efficiency")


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
elif __name__ == "__main__":
    benchmarks = {
        "computing": lambda: against_serial("computing", 2),
        "sleeping": efficiency,
        "jacobian": lambda: against_serial("jacobian", 13),
        "waiting": waiting,
        "automatic": automatic,
    }
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
