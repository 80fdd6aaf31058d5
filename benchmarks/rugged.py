"""Standard rugged functions, shifted and rotated, given to each solver as a plain cost.

python rugged.py --seeds 10
"""

import argparse
import contextlib
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from race import Finished, show
from scipy import optimize, stats

BUDGET = 5000  # evaluations for each parameter
TARGET = 1e-4  # every minimum is 0


def rastrigin(z):
    return np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z))


def ackley(z):
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))


def griewank(z):
    return 1 + z @ z / 4000 - np.prod(np.cos(z / np.sqrt(np.arange(1, z.size + 1))))


def levy(z):
    w = 1 + z / 4
    inner = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2))
    return np.sin(np.pi * w[0]) ** 2 + inner + (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)


def rosenbrock(z):
    return optimize.rosen(z + 1)


def styblinski(z):
    x = z - 2.903534027771178
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2 + 39.16616570377142 * z.size


FUNCTIONS = [(rastrigin, 5.12), (ackley, 32), (griewank, 600), (levy, 10), (rosenbrock, 5), (styblinski, 5)]


def ensemble(cost, bounds, seed, budget):
    import ensemble as en

    problem = en.Problem([en.Parameter(f"p{i}", *pair) for i, pair in enumerate(bounds)], cost=cost)
    en.solve(problem, seed=seed, stop=en.Stop(evaluations=budget, confidence=None), progress=False)


def dual_annealing(cost, bounds, seed, budget):
    rng = np.random.default_rng(seed)
    while True:
        optimize.dual_annealing(cost, bounds, seed=rng)


def differential_evolution(cost, bounds, seed, budget):
    rng = np.random.default_rng(seed)
    while True:
        optimize.differential_evolution(cost, bounds, seed=rng)


def attempt(function, reach, n, solver, seed):
    rng = np.random.default_rng([n, seed])
    shift, rotation = rng.uniform(-0.5, 0.5, n) * reach, stats.ortho_group.rvs(n, random_state=rng)
    budget, used, solved, began = BUDGET * n, 0, False, time.perf_counter()

    def cost(p):
        nonlocal used, solved
        value = function(rotation @ (p - shift))
        used, solved = used + 1, value <= TARGET
        if solved or used >= budget:
            raise Finished
        return value

    with contextlib.suppress(Finished):
        solver(cost, [(-reach, reach)] * n, seed, budget)
    return {"solved": bool(solved), "used": used if solved else budget, "seconds": time.perf_counter() - began}


def main():
    solvers = {solver.__name__: solver for solver in (ensemble, dual_annealing, differential_evolution)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=list(solvers))
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    show(
        {
            name: {
                f"{function.__name__}-{n}": [attempt(function, reach, n, solvers[name], s) for s in range(args.seeds)]
                for function, reach in FUNCTIONS
                for n in (2, 5, 10)
            }
            for name in args.solvers
        }
    )


if __name__ == "__main__":
    main()
