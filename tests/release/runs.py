"""Runs of every method on a few problems. Only public names are used, so that a release can run this file too.

`python runs.py FOLDER` leaves each there three times: finished, interrupted and killed.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

import numpy as np

import ensemble as en

T = np.linspace(0, 6, 40)
NOISE = np.random.default_rng(0).standard_normal(T.size)
WAVE = 2 * np.exp(-0.3 * T) * np.sin(3.1 * T) + 0.5 + 0.05 * NOISE
PEAKS = sum(a * np.exp(-(((T - c) / 0.3) ** 2)) for a, c in [(2, 1), (1, 2.2), (1.5, 4.5)]) + 0.02 * NOISE
P = en.Parameter
WAVE_BOX = [P("a", -5, 5), P("k", 0.01, 10, log=True), P("w", 0, 15), P("c", -5, 5)]


def wave(p):
    a, k, w, c = np.asarray(p).T[..., None]
    return a * np.exp(-k * T) * np.sin(w * T) + c - WAVE


def failing_wave(p):
    if p[2] > 7 or p[0] == 0:
        raise ValueError("outside the model's range")
    return wave(p)


def peaks(p):
    return sum(a * np.exp(-(((T - c) / s) ** 2)) for a, c, s in p.reshape(3, 3)) - PEAKS


def rastrigin(p):
    return np.sum((p - 1.2) ** 2 + 10 - 10 * np.cos(2 * np.pi * (p - 1.2)), axis=-1)


def slow(p):
    time.sleep(0.02)
    return (np.tanh(np.cos(np.outer(T, np.arange(6))) @ p / 3) - 0.5 * np.cos(T) + 0.05 * NOISE) / 0.05


def box(n, low, high):
    return [P(f"p{i}", low, high) for i in range(n)]


PEAK_BOX = [P(f"{name}{i}", *ends) for i in range(3) for name, ends in (("a", (0, 5)), ("c", (0, 6)), ("s", (0.1, 1)))]

# By name: the parameters, the kind of model, the model, and the problem's other settings.
PROBLEMS = {
    "wave": (WAVE_BOX, "residuals", wave, {}),
    "failing": (WAVE_BOX, "residuals", failing_wave, {}),
    "constrained": (WAVE_BOX, "residuals", wave, {"constraints": ["a + c <= 2", "k == 0.3"], "preference": {"w": 3}}),
    "peaks": (PEAK_BOX, "residuals", peaks, {}),
    "rugged": (box(3, -5, 5), "cost", rastrigin, {}),
    "slow": ([P(f"p{i}", prior=(0, 1)) for i in range(6)], "residuals", slow, {"absolute_sigma": True}),
}
FEW = ["wave", "constrained", "rugged"]
# By name: the method, and the problems that it is run on.
METHODS = {
    "auto": (en.Auto(), [*FEW, "peaks"]),
    "subspaces": (en.Subspaces(size=2), ["failing"]),
    "marquardt": (en.Marquardt(), ["peaks"]),
    "nelder-mead": (en.NelderMead(), ["wave"]),
    "descent": (en.Descent(), ["rugged"]),
    "multistart": (en.Multistart(starts=12), FEW),
    "batched": (en.Multistart(starts=20, batch=5, design="latin"), ["wave"]),
    "random": (en.RandomSearch(samples=400), ["wave", "rugged"]),
    "two-stage": (en.TwoStage(), ["wave"]),
    "annealing": (en.Annealing(chains=3, steps=300), ["wave", "rugged"]),
    "hybrid": (en.Hybrid(steps=20), ["wave"]),
}
if hasattr(en, "Smoother"):
    METHODS["smoother"] = en.Smoother(realizations=40, iterations=3), ["slow"]
    METHODS["regularized"] = en.Regularized(), ["slow"]
BUDGET = 2500
BROKEN_AT = 0.6  # of the model runs


class Watched:
    """A model that notes its points, and may be interrupted."""

    def __init__(self, model, most):
        self.model = model
        self.most = most
        self.points = []

    def end(self):
        raise KeyboardInterrupt

    def __call__(self, p):
        if len(self.points) >= self.most:
            self.end()
        self.points.append(p.copy())
        return self.model(p)


def problem_of(name, most=np.inf):
    parameters, kind, model, settings = PROBLEMS[name]
    watched = Watched(model, most)
    return en.Problem(parameters, **{kind: watched}, **settings), watched


def solve(path, method, problem):
    stop = en.Stop(BUDGET, confidence=None)
    return en.solve(problem, method, seed=1, stop=stop, output=path, resume=True, progress=False)


def runs(folder):
    for label, (method, problems) in METHODS.items():
        for name in problems:
            yield folder / f"{label} on {name}", method, name


def leave(folder):
    """A killed run leaves all its legs in the journal, and an interrupted one leaves them in the file."""
    from ensemble.run import dispatch, recorder

    dispatch.SLICE = 0.0
    recorder._FLUSH = 0.0
    recorder._SHARE = np.inf
    for stem, method, name in runs(folder):
        whole = solve(f"{stem}, finished.h5", method, problem_of(name)[0])
        for how in "interrupted", "killed":
            if child := os.fork():
                os.waitpid(child, 0)
                continue
            problem, watched = problem_of(name, BROKEN_AT * whole.evaluations)

            def end(how=how, stem=stem, watched=watched):
                np.save(f"{stem}, {how}.npy", watched.points)
                if how == "killed":
                    os._exit(0)
                raise KeyboardInterrupt

            watched.end = end
            with contextlib.suppress(KeyboardInterrupt):
                solve(f"{stem}, {how}.h5", method, problem)
            os._exit(0)
    with contextlib.suppress(KeyboardInterrupt):
        en.profile(folder / "auto on wave, finished.h5", problem_of("wave", 40)[0], progress=False)


if __name__ == "__main__":
    leave(Path(sys.argv[1]))
