"""What Ensemble itself costs on small fits, as ratios to SciPy in the same run.

python overhead.py

The runs are short, so all are timed in turn several times, and the quickest of each counts.
"""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from numba import njit
from scipy.optimize import curve_fit, least_squares

import ensemble as en

X = np.linspace(0, 4, 25)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(X.size)
P0 = 1, 1, 1
BOX = np.array([(0, 20), (0, 10), (0.3, 6), (-5, 5)], float)
T = np.linspace(0, 10, 30)
PEAK = 5 * np.exp(-(((T - 4) / 1.5) ** 2)) + 1 + 0.1 * np.random.default_rng(0).standard_normal(T.size)
STARTS = 200
ROUNDS = 5


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


@njit
def peak(p):
    return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2)) + p[3] - PEAK


@njit
def peak_slopes(p):
    z = (T - p[1]) / p[2]
    shape = np.exp(-z * z)
    return np.column_stack((shape, 2 * p[0] * shape * z / p[2], 2 * p[0] * shape * z * z / p[2], np.ones(T.size)))


def scipy_starts(seed):
    for start in np.random.default_rng(seed).uniform(*BOX.T, (STARTS, len(BOX))):
        least_squares(peak, start, peak_slopes, bounds=BOX.T)


def our_starts(seed):
    parameters = [en.Parameter(f"p{i}", *pair) for i, pair in enumerate(BOX)]
    problem = en.Problem(parameters, residuals=peak, jacobian=peak_slopes)
    en.solve(problem, en.Multistart(starts=STARTS), seed=seed, progress=False)


def by_curve_fit(seed):
    curve_fit(decay, X, Y, P0)


def by_marquardt(seed):
    en.fit(decay, X, Y, p0=P0, method="marquardt", seed=seed, progress=False)


def until_confident(seed):
    assert en.fit(decay, X, Y, p0=P0, seed=seed, progress=False).reason == "confident"


# What is measured, ours and the peer, and the number of seeds.
RACES = [
    ("3 parameters and 25 points by marquardt, over curve_fit", by_marquardt, by_curve_fit, seeds.PUBLISHED),
    ("the same by the default search, until confident", until_confident, by_curve_fit, seeds.PUBLISHED),
    (f"{STARTS} starts of a numba model with its Jacobian, over a least_squares loop", our_starts, scipy_starts, 2),
]


def seconds(run, chosen):
    began = time.process_time()
    for seed in chosen:
        run(seed)
    return (time.process_time() - began) / len(chosen)


def main():
    for what, ours, peer, count in RACES:
        chosen = seeds.of_commit(count)
        own, theirs = np.min([[seconds(run, chosen) for run in (ours, peer)] for _ in range(ROUNDS)], axis=0)
        print(f"{what}: {own / theirs:.3g}× ({1000 * own:.1f} ms)")


if __name__ == "__main__":
    main()
