"""The share of Moré and Wild's 53 problems that are solved in a few model runs, against DFO-LS.

    python few_runs.py --seeds 30

Each begins at its standard start, with no bounds. Noise is drawn anew for each residual of each run. A problem is
solved once the point of the lowest cost seen, which is all that a user could pick, has made 99.9% of the true gain.
"""

import argparse
import contextlib
import os
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # Compiling the problems takes longer than running them.

import dfols
import numpy as np
import seeds
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from race import Finished

import ensemble as en

PROBLEMS = [problem for problem in MORE_WILD_PROBLEMS.values() if len(problem["start_x"]) <= 12]
LEFT = 1e-3  # of the possible gain
MARKS = 5, 10  # times n + 1 runs
BUDGET = 100  # the same, as the solvers are told it
NOISES = {
    "none": lambda r, rng: r,
    "relative": lambda r, rng: r * (1 + 1e-3 * rng.standard_normal(r.size)),
    "added": lambda r, rng: r + 1e-2 * rng.standard_normal(r.size),
}


def ours(method):
    def solve(residuals, start, budget, seed):
        problem = en.Problem([en.Parameter(f"p{i}", start=one) for i, one in enumerate(start)], residuals=residuals)
        en.solve(problem, method, seed=seed, stop=en.Stop(evaluations=budget), progress=False)

    return solve


def peer(has_noise):
    def solve(residuals, start, budget, seed):
        def finite(p):
            return np.clip(np.nan_to_num(residuals(p), nan=1e50), -1e50, 1e50)

        np.random.seed(seed)
        restarts = {"restarts.use_restarts": True}
        dfols.solve(finite, start, maxfun=budget, objfun_has_noise=has_noise, user_params=restarts, do_logging=False)

    return solve


SOLVERS = {"marquardt": ours("marquardt"), "auto": ours("auto"), "dfols": peer(False), "dfols-noise": peer(True)}


def runs_to_solve(problem, solver, noise, seed) -> float:
    """Over n + 1. Infinite if that is beyond the last mark."""
    start = np.array(problem["start_x"], float)
    first, least = np.sum(problem["fun"](start) ** 2), problem["solution_criterion"]
    rng = np.random.default_rng(seed)
    used, lowest, solved = 0, np.inf, False

    def residuals(p):
        nonlocal used, lowest, solved
        used += 1
        true = problem["fun"](np.array(p))
        seen = noise(true, rng)
        if seen @ seen < lowest:
            lowest = seen @ seen
            solved = true @ true - least <= LEFT * (first - least)
        if solved or used >= MARKS[-1] * (start.size + 1):
            raise Finished
        return seen

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), contextlib.suppress(Finished):
        solver(residuals, start, BUDGET * (start.size + 1), seed)
    return used / (start.size + 1) if solved else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--solvers", nargs="*", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--noises", nargs="*", default=list(NOISES), choices=NOISES)
    seeds.add_options(parser)
    args = parser.parse_args()
    for name in args.solvers:
        for noise in args.noises:
            runs = [runs_to_solve(one, SOLVERS[name], NOISES[noise], s) for s in seeds.chosen(args) for one in PROBLEMS]
            cells = (f"{np.mean(np.less_equal(runs, mark)):.0%} in {mark}(n + 1)" for mark in MARKS)
            print(f"{name:12}{noise:10}", *cells, sep="   ", flush=True)


if __name__ == "__main__":
    main()
