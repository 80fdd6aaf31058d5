"""Count the evaluations that each solver needs on a plain cost, with no residuals to go by.

    rugged   six standard functions, shifted and rotated, in 2, 5 and 10 dimensions
    bbob     COCO's 24 noiseless functions in 5, 10 and 20 dimensions; each seed is another instance
    decades  the negative log-likelihoods of four models, whose parameters have `log` bounds many decades apart
    odes     the same, of two PEtab problems; set ENSEMBLE_PETAB to the folder that `petab_race.py` takes

python plain_costs.py bbob ensemble cma_es --seeds 5
"""

import argparse
import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from race import BUDGET, Finished, show
from scipy import optimize, stats

CLOSE = 1e-4  # to the minimum of a test function
CLOSE_LIKELIHOOD = 0.05  # to that of a negative log-likelihood


class Cost(NamedTuple):
    function: Callable[[np.ndarray], float]
    bounds: np.ndarray  # (n, 2)
    target: float
    log: bool = False  # Its coordinates are the log10 of the parameters.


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


def shifted(function, reach, n, seed) -> Cost:
    rng = np.random.default_rng([n, seed])
    shift = rng.uniform(-0.5, 0.5, n) * reach
    rotation = stats.ortho_group.rvs(n, random_state=rng)
    return Cost(lambda p: function(rotation @ (p - shift)), np.array([(-reach, reach)] * n), CLOSE)


def coco(number, n, seed) -> Cost:
    import cocoex

    function = cocoex.BareProblem("bbob", number, n, seed + 1)
    return Cost(function, np.array([(-5.0, 5.0)] * n), function.best_value() + CLOSE)


def likelihood(case, seed) -> Cost:
    """The noise is unknown too, and is the last parameter."""
    m = case.residuals(case.bounds.mean(axis=1)).size

    def function(p):
        r = case.residuals(p[:-1])
        return m * np.log(10) * p[-1] + r @ r / (2 * 100 ** p[-1])

    lowest = m / 2 * (np.log(case.best / m) + 1)
    return Cost(function, np.vstack([case.bounds, (-5, 5)]), lowest + CLOSE_LIKELIHOOD, log=True)


def rugged():
    return {f"{f.__name__}-{n}": partial(shifted, f, reach, n) for f, reach in FUNCTIONS for n in (2, 5, 10)}


def bbob():
    return {f"f{number}-{n}": partial(coco, number, n) for n in (5, 10, 20) for number in range(1, 25)}


def decades():
    from suites import inverse, practice

    makers = inverse.aquifer, inverse.predators, practice.compartments, practice.sounding
    return {make.__name__: partial(likelihood, make()) for make in makers}


def bare_cost(folder: Path, name: str, seed) -> Cost:
    import ensemble as en
    from ensemble.problem.objective import Objective

    (path,) = (folder / "benchmarks" / name).glob("*.yaml")
    objective = Objective(en.petab(path))
    space = objective.space

    def function(u):
        try:
            output = objective.functions["values"](space.natural(u[None])[0])
        except Exception:
            return np.inf
        return objective.likelihood.reported(objective.values(u[None], np.atleast_2d(output)).cost[0]) / 2

    lowest = json.loads((folder / "best.json").read_text())[name]["best_nllh"]
    return Cost(function, np.column_stack([space.low, space.high]), lowest + CLOSE_LIKELIHOOD, log=True)


def odes():
    folder = Path(os.environ["ENSEMBLE_PETAB"])
    return {name[:5]: partial(bare_cost, folder, name) for name in ("Boehm_JProteomeRes2014", "Bruno_JExpBot2016")}


def ensemble(cost, seed, budget):
    import ensemble as en

    bounds = 10.0**cost.bounds if cost.log else cost.bounds
    parameters = [en.Parameter(f"p{i}", *pair, log=cost.log) for i, pair in enumerate(bounds)]
    problem = en.Problem(parameters, cost=(lambda p: cost.function(np.log10(p))) if cost.log else cost.function)
    en.solve(problem, seed=seed, stop=en.Stop(evaluations=budget, confidence=None), progress=False)


def cma_es(cost, seed, budget):
    """With restarts that double the population, and the first step that its authors use on BBOB."""
    import cma

    rng = np.random.default_rng(seed)
    low, high = cost.bounds.T
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "verb_log": 0}
    start = partial(rng.uniform, 0.1, 0.9, len(low))
    cma.fmin2(lambda u: cost.function(low + u * (high - low)), start, 0.2, options, restarts=20)


def lbfgsb_multistart(cost, seed, budget):
    rng = np.random.default_rng(seed)
    while True:
        optimize.minimize(cost.function, rng.uniform(*cost.bounds.T), method="L-BFGS-B", bounds=cost.bounds)


def dual_annealing(cost, seed, budget):
    rng = np.random.default_rng(seed)
    while True:
        optimize.dual_annealing(cost.function, cost.bounds, seed=rng)


def differential_evolution(cost, seed, budget):
    rng = np.random.default_rng(seed)
    while True:
        optimize.differential_evolution(cost.function, cost.bounds, seed=rng)


SUITES = {suite.__name__: suite for suite in (rugged, bbob, decades, odes)}
SOLVERS = {s.__name__: s for s in (ensemble, cma_es, lbfgsb_multistart, dual_annealing, differential_evolution)}


def attempt(cost: Cost, solver, seed: int) -> dict:
    budget, used, lowest = BUDGET * (len(cost.bounds) + 1), 0, np.inf

    def counted(p):
        nonlocal used, lowest
        value = float(np.fmin(cost.function(np.asarray(p)), 1e100))
        used += 1
        lowest = min(lowest, value)
        if lowest <= cost.target or used >= budget:
            raise Finished
        return value

    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), contextlib.suppress(Finished):
        solver(cost._replace(function=counted), seed, budget)
    solved = bool(lowest <= cost.target)
    seconds = time.perf_counter() - began
    return {"solved": solved, "used": used if solved else budget, "seconds": seconds, "gap": lowest - cost.target}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    seeds.add_options(parser)
    parser.add_argument("--save", type=Path)
    args = parser.parse_args()
    cases = SUITES[args.suite]()
    chosen = seeds.chosen(args)
    results = {
        name: {case: [attempt(make(seed), SOLVERS[name], seed) for seed in chosen] for case, make in cases.items()}
        for name in args.solvers
    }
    show(results)
    if args.save:
        args.save.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
