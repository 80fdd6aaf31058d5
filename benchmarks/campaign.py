"""Campaigns at scale.

python campaign.py merge       1,000 files of 1,000 starts, against 100 such files
python campaign.py workers     a multistart of one-minute model runs on 10,000 simulated workers
python campaign.py ranks       the same simulation for 64 workers, against so many real MPI ranks

`busy` is the share of all the workers' time, from the first model run to the result, that went on runs which count.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from simulated import RUN, SPREAD, Clock, cluster
from speed import apart

import ensemble as en
from ensemble.results.result import fit_of

T = np.linspace(0, 6, 40)
Y = np.exp(-0.2 * T) * np.sin(3 * T) + 0.05 * np.cos(50 * T**2)
BOX = [en.Parameter("a", -5, 5), en.Parameter("k", 0, 3), en.Parameter("w", 0, 15), en.Parameter("c", -5, 5)]
(SEED,) = seeds.of_commit(1)
FILES = 1000
RANKS = 64
NAP = 0.25  # seconds, for a model run on real ranks
STARTS_ON_RANKS = 640


def wave(p):
    return p[0] * np.exp(-p[1] * T) * np.sin(p[2] * T) + p[3] - Y


def waves(p):
    return wave(p.T[..., None])


def _merged(paths):
    return len(en.merge(paths, "all.h5", overwrite=True).starts["cost"])


def merge():
    problem = en.Problem(BOX, residuals=waves, vectorized=True)
    paths = [f"{k}.h5" for k in range(1, 1 + FILES)]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for k, path in enumerate(paths, 1):
            method = en.Multistart(starts=1000 * FILES, shard=(k, FILES), batch=1000)
            en.solve(problem, method, seed=SEED, output=path, progress=False)
        (tenth, _, _), (whole, megabytes, starts) = apart(_merged, paths[: FILES // 10]), apart(_merged, paths)
    print(f"{starts:,} starts of {FILES:,} files: {whole:.0f} s, {whole / tenth:.1f}× a tenth's; {megabytes:.0f} MB")


def simulated_busy(workers, starts):
    clock = Clock(SEED)
    with cluster(workers, clock):
        problem = en.Problem(BOX, residuals=clock.slowed(wave))
        result = en.solve(problem, en.Multistart(starts=starts), seed=SEED, progress=False)
    return result.evaluations * RUN / (workers * clock.now), result


def workers(count=10_000, starts=200_000):
    busy, result = simulated_busy(int(count), int(starts))
    print(f"{int(starts):,} starts, {result.evaluations:,} model runs, {int(count):,} workers: {busy:.1%} busy")


def sleeping(p):
    time.sleep(NAP * np.random.default_rng(en.worker().seed).lognormal(-(SPREAD**2) / 2, SPREAD))
    return wave(p)


def ranks():
    if "mpi" not in sys.argv:
        launcher = Path(sys.executable).with_name("mpirun")
        subprocess.run([launcher, "-n", str(RANKS + 1), sys.executable, __file__, "ranks", "mpi"], check=True)
        return
    from mpi4py import MPI

    problem = en.Problem(BOX, residuals=sleeping)
    result = en.solve(problem, en.Multistart(starts=STARTS_ON_RANKS), seed=SEED, backend="mpi", progress=False)
    if MPI.COMM_WORLD.rank == 0:
        busy = result.evaluations * NAP / (RANKS * fit_of(result).attributes["seconds"])
        expected, simulated = simulated_busy(RANKS, STARTS_ON_RANKS)
        same = "the same" if np.array_equal(simulated.starts["x"], result.starts["x"]) else "DIFFERENT"
        print(f"{STARTS_ON_RANKS} starts on {RANKS} ranks: {busy:.1%} busy; simulated, {expected:.1%}; {same} bits")


if __name__ == "__main__":
    {"merge": merge, "workers": lambda: workers(*sys.argv[2:]), "ranks": ranks}[sys.argv[1]]()
