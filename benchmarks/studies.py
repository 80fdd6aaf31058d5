"""Sweeps, sensitivity, forecasts, and ask and tell.

python studies.py memory      a sweep of 100,000 runs of 1,000 outputs, to a file
python studies.py workers     a sweep of one-minute runs on 64 simulated workers, and of short ones on 64 real MPI ranks
python studies.py indices     the error of Sobol's indices against their closed forms, beside SALib's at equal runs
python studies.py coverage    how often the 90% interval of a forecast holds the truth
python studies.py told        ask and tell beside `solve`, with a user who is careful and with careless ones
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
import suites
from simulated import RUN, SPREAD, Clock, cluster
from speed import apart

import ensemble as en

SEEDS = seeds.of_commit()
WORKERS = 64
NAP = 0.5  # seconds, for a model run on real ranks
TRIALS = 200
T = np.linspace(0, 1, 1000)
BOX = [en.Parameter("a", 0, 5), en.Parameter("k", 0, 3)]


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def _swept(count):
    with tempfile.TemporaryDirectory() as folder:
        runs = en.sweep(en.Problem(BOX, residuals=decay), count, seed=1, output=f"{folder}/runs.h5", progress=False)
        assert np.array_equal(runs.outputs[-1], decay(runs.x[-1]))
        return os.path.getsize(f"{folder}/runs.h5") / 1e6


def memory():
    (tenth, _, _), (whole, megabytes, size) = apart(_swept, 10_000), apart(_swept, 100_000)
    print(f"{size:.0f} MB of file in {megabytes:.0f} MB of memory; {whole:.0f} s, {whole / tenth:.1f}× a tenth's")


def sleeping(p):
    time.sleep(NAP * np.random.default_rng(en.worker().seed).lognormal(-(SPREAD**2) / 2, SPREAD))
    return decay(p)


def workers():
    """The efficiency is the time that one worker would take, over that of all the workers from the call to its end."""
    with tempfile.TemporaryDirectory() as folder:
        for count in (20 * WORKERS, 100 * WORKERS) if "mpi" not in sys.argv else ():
            clock = Clock(SEEDS[0])
            with cluster(WORKERS, clock):
                en.sweep(en.Problem(BOX, residuals=clock.slowed(decay)), count, seed=1, progress=False)
            print(
                f"{count:,} runs on {WORKERS} simulated workers: {count * RUN / (WORKERS * clock.now):.1%}", flush=True
            )
        if "mpi" not in sys.argv:
            launcher = Path(sys.executable).with_name("mpirun")
            subprocess.run([launcher, "-n", str(WORKERS + 1), sys.executable, __file__, "workers", "mpi"], check=True)
            return
        from mpi4py import MPI

        count = 100 * WORKERS
        MPI.COMM_WORLD.barrier()
        began = time.monotonic()
        en.sweep(en.Problem(BOX, residuals=sleeping), count, backend="mpi", output=f"{folder}/runs.h5", progress=False)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{count:,} runs on {WORKERS} MPI ranks: {count * NAP / (WORKERS * (time.monotonic() - began)):.1%}")


def ishigami(p):
    return np.sin(p[..., 0]) * (1 + 0.1 * p[..., 2] ** 4) + 7 * np.sin(p[..., 1]) ** 2


A = np.array([0, 0.5, 3, 9, 99, 99])


def sobols_g(p):
    return np.prod((np.abs(4 * p - 2) + A) / (1 + A), axis=-1)


def closed_forms():
    """Each function, its box, and its first-order and total indices."""
    alone = np.array([(1 + 0.02 * np.pi**4) ** 2 / 2, 49 / 8, 0])
    together = 8 * 0.01 * np.pi**8 / 225
    variance = alone.sum() + together
    yield ishigami, (-np.pi, np.pi), np.array([alone, alone + together * np.array([1, 0, 1])]) / variance
    alone = 1 / (3 * (1 + A) ** 2)
    yield sobols_g, (0, 1), np.array([alone, alone * np.prod(1 + alone) / (1 + alone)]) / (np.prod(1 + alone) - 1)


def _ours(function, ends, n, runs, seed, failing):
    def model(p):
        by_chance = np.random.default_rng(en.worker().seed).random(len(p))
        fails = {
            "none": False,
            "by chance": by_chance < 0.03,
            "in a corner": (p[:, :2] > ends[1] - 0.17 * np.ptp(ends)).all(1),
        }
        return np.where(fails[failing], np.nan, function(p))

    problem = en.Problem([en.Parameter(f"x{j}", *ends) for j in range(n)], cost=model, vectorized=True)
    found = en.sensitivity(problem, evaluations=runs, seed=seed).cost
    ends = [[list(end) for end in found.intervals[index].values()] for index in ("first", "total")]
    return [list(found.first.values()), list(found.total.values())], np.array(ends)


def _salib(function, ends, n, runs, seed):
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    problem = {"num_vars": n, "names": [f"x{j}" for j in range(n)], "bounds": [ends] * n}
    x = design.sample(problem, runs // (n + 2), calc_second_order=False, seed=seed)
    found = analysis.analyze(problem, function(x), calc_second_order=False, num_resamples=2, seed=seed)
    return [found["S1"], found["ST"]]


def indices():
    print("rms error of all the indices, and how often an interval holds the closed form; 3% of runs fail, or none")
    for function, ends, exact in closed_forms():
        n = exact.shape[1]
        for runs in 128 * (n + 2), 1024 * (n + 2), 10_000:
            with warnings.catch_warnings(action="ignore"):
                peer = np.array([_salib(function, ends, n, runs, seed) for seed in SEEDS])
            cells = [f"SALib {np.sqrt(np.mean((peer - exact) ** 2)):.4f}"]
            for failing in "none", "by chance", "in a corner":
                values, intervals = map(
                    np.array, zip(*(_ours(function, ends, n, runs, s, failing) for s in SEEDS), strict=True)
                )
                holds = np.mean((intervals[..., 0] <= exact) & (exact <= intervals[..., 1]))
                cells.append(f"{failing} {np.sqrt(np.mean((values - exact) ** 2)):.4f} ({holds:.0%})")
            print(f"{function.__name__:9} {runs:6,} runs: {'; '.join(cells)}", flush=True)


X = np.linspace(0.2, 3, 12)
# The formula, its bounds, the true values, σ, and what is forecast.
FORECASTS = {
    "line": ("y = a + b*x", None, {"a": 1, "b": 2}, 0.3, "a + 10*b"),
    "curved forecast": ("y = a + b*x", None, {"a": 1, "b": 2}, 0.8, "exp(2*b)"),
    "decay": ("y = a*exp(-k*x)", {"a": (0, 20), "k": (0, 5)}, {"a": 2, "k": 0.6}, 0.15, "a*exp(-8*k)"),
    "saturation": ("y = v*x/(k + x)", {"v": (0, 30), "k": (0, 30)}, {"v": 5, "k": 3}, 0.12, "v*20/(k + 20)"),
    "product": ("y = a*b*x + c", None, {"a": 1, "b": 2, "c": 1}, 0.3, "10*a*b + c"),
}


def coverage(trials=TRIALS):
    for name, (formula, bounds, truth, sigma, quantity) in FORECASTS.items():
        clean, true = (eval(text, {"exp": np.exp, "x": X} | truth) for text in (formula[4:], quantity))
        holds, methods = 0, Counter()
        for seed in seeds.of_commit(int(trials)):
            y = clean + sigma * np.random.default_rng(seed).standard_normal(X.size)
            found = en.forecast(en.fit(formula, X, y, bounds=bounds, seed=seed), {"f": quantity}, progress=False)["f"]
            holds += found.low <= true <= found.high
            methods[found.method if np.isfinite(found.error) else "not determined"] += 1
        print(f"{name:16} {holds / int(trials):.1%}  {dict(methods)}", flush=True)


def _told(case, seed, batch, form=".17g", shuffled=False, lost=0.0, runs_rounded=True):
    search = en.AskTell([en.Parameter(f"p{j}", *ends) for j, ends in enumerate(case.bounds)], seed=seed)
    rng = np.random.default_rng(seed)
    held = []
    while not search.done:
        for x in search.ask(batch):
            written = np.array([float(format(value, form)) for value in x])
            with np.errstate(all="ignore"):
                held += [(written, case.residuals(written if runs_rounded else x))] * (rng.random() >= lost)
        rng.shuffle(held) if shuffled else None
        late = len(held) // 3 if shuffled else 0
        now, held = held[late:], held[:late]
        search.tell([x for x, _ in now], [values for _, values in now])
    return search.result


USERS = {
    "in order, one at a time": {"batch": 1},
    "in order, 16 at a time": {"batch": 16},
    "in order, all there are": {"batch": 10_000},
    "shuffled, a third late": {"batch": 16, "shuffled": True},
    "a tenth lost": {"batch": 16, "lost": 0.1},
    "run at 6 digits": {"batch": 16, "form": ".6g"},
    "told at 6 digits, shuffled": {"batch": 16, "form": ".6g", "shuffled": True, "runs_rounded": False},
}


def told(names="everyday,unseen", count=3):
    trials = [(case, seed) for case in suites.load(names) for seed in SEEDS[: int(count)]]
    problems = (
        en.Problem([en.Parameter(f"p{j}", *e) for j, e in enumerate(c.bounds)], residuals=c.residuals)
        for c, _ in trials
    )
    alone = [en.solve(problem, seed=seed, progress=False) for problem, (_, seed) in zip(problems, trials, strict=True)]
    print(f"{len(trials)} fits; evaluations over those of solve: geometric mean, and most")
    for user, habits in {"solve": None, **USERS}.items():
        results = alone if habits is None else [_told(case, seed, **habits) for case, seed in trials]
        ratios = np.array([one.evaluations / other.evaluations for one, other in zip(results, alone, strict=True)])
        is_right = np.array([one.cost <= case.target for one, (case, _) in zip(results, trials, strict=True)])
        is_sure = np.array([one.reason == "confident" for one in results])
        verdicts = (
            f"best fit {is_right.sum()}, confident {is_sure.sum()}, confident and wrong {(is_sure & ~is_right).sum()}"
        )
        print(f"{user:28} {np.exp(np.log(ratios).mean()):.2f}, {ratios.max():.2f}; {verdicts}", flush=True)


if __name__ == "__main__":
    chosen = {"memory": memory, "workers": workers, "indices": indices, "coverage": coverage, "told": told}[sys.argv[1]]
    chosen(*[word for word in sys.argv[2:] if word != "mpi"])
