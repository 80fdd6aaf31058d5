"""The peer of `cluster.py`: SciPy's `least_squares` from uniform starts, on many workers.

Either each worker has a descent of its own, or each n workers share one and spread its Jacobians. The quicker is taken.
A pool of real descents is made once, and a cluster's first success is found by drawing from it.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from simulated import Found

from peers.solvers import _finite

POOL = 250  # descents
MOST_TRIALS = 100  # of one descent; giving up early is the peer's best setting
REPEATS = 200  # of a cluster's search, to average over
# The slowest of a Jacobian's log-normal runs takes about 1.4 times the mean, and half of the rounds are Jacobians.
SLOWEST = 1.2


class Descent(NamedTuple):
    runs: int  # of the model
    rounds: int  # if a Jacobian takes one
    solved: bool


def descend(case, rng):
    runs = 0
    jacobians = 1
    residuals = _finite(case.residuals)

    def counted(p):
        nonlocal runs
        runs += 1
        r = residuals(p)
        if r @ r <= case.target:
            raise Found
        return r

    def iterated(_):
        nonlocal jacobians
        jacobians += 1

    solved = False
    start = rng.uniform(*case.bounds.T)
    try:
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            least_squares(counted, start, bounds=case.bounds.T, x_scale="jac", max_nfev=MOST_TRIALS, callback=iterated)
    except Found:
        solved = True
    return Descent(runs, max(runs - (case.n - 1) * jacobians, 1), solved)


def first_success(lengths, solved, lanes, rng):
    """The mean time, when each lane makes one descent after another."""
    enough = 40 + 8 * len(solved) // (lanes * solved.sum())  # descents in a lane, for a success to be all but certain
    times = []
    for _ in range(REPEATS):
        drawn = rng.integers(len(solved), size=(lanes, enough))
        times.append(np.where(solved[drawn], lengths[drawn].cumsum(axis=1), np.inf).min())
    return float(np.mean([time for time in times if np.isfinite(time)]))


def rounds_to_best(case, sizes):
    """By the number of workers. If no descent succeeds, a typical one is taken to, which flatters the peer."""
    rng = np.random.default_rng(0)
    runs, rounds, solved = map(np.array, zip(*(descend(case, rng) for _ in range(POOL)), strict=True))
    if not solved.any():
        solved[np.argsort(runs)[POOL // 2]] = True
    times = {}
    for workers in sizes:
        times[workers] = first_success(runs, solved, workers, rng)
        if workers >= case.n:
            times[workers] = min(times[workers], SLOWEST * first_success(rounds, solved, workers // case.n, rng))
    return times
