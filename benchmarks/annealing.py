"""Cooling schedules, moves and whole methods, at equal evaluations: the share of runs that reach the best fit.

python annealing.py --seeds 6
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from suites import inverse, other

import ensemble as en
from ensemble.methods.annealing.cooling import SCHEDULES
from ensemble.methods.annealing.moves import MOVES

BUDGET = 500  # evaluations for each parameter, and as many again


def solved(case, method, seed):
    """Parameters are shifted to be positive, for the log-normal move."""
    low, high = case.bounds.T
    shift = np.where(low < 0, low - 0.1 * (high - low), 0)
    parameters = [en.Parameter(f"p{i}", *pair) for i, pair in enumerate(case.bounds - shift[:, None])]
    problem = en.Problem(parameters, residuals=lambda p: case.residuals(p + shift))
    stop = en.Stop(BUDGET * (case.n + 1), target=case.target, confidence=None)
    return en.solve(problem, method, seed=seed, stop=stop, progress=False).cost <= case.target


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    cases = [inverse.ribbon(), inverse.tones(), inverse.decays(), inverse.predators(), *other.cases()]
    methods = {f"cooling {name}": en.Annealing(cooling=name) for name in [*SCHEDULES, "self-regulated"]}
    methods |= {f"move {name}": en.Annealing(move=name) for name in MOVES if name != "gaussian"}
    methods |= {"independent chains": en.Annealing(exchange=False, broadcast=False)}
    methods |= {name: name for name in ("hybrid", "multistart", "subspaces", "two-stage", "auto")}
    for name, method in methods.items():
        print(f"{name:24}{np.mean([solved(case, method, seed) for case in cases for seed in seeds]):.0%}", flush=True)


if __name__ == "__main__":
    main()
