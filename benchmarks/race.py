"""Count the model evaluations that each solver needs to reach the best known fit, with no start.

python race.py inverse ensemble scipy_multistart --seeds 10 --save race.json
"""

import argparse
import contextlib
import json
import os
import time
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
import suites
from peers.solvers import SOLVERS
from suites.case import Case

BUDGET = 2000  # evaluations per (parameter + 1): that many finite-difference Jacobians


class Finished(BaseException):
    """Not an Exception, so that it passes through a solver's handling of failed evaluations."""


def attempt(case: Case, solver, seed: int) -> dict:
    budget, used, solved = BUDGET * (case.n + 1), 0, False
    low, high = case.bounds.T
    slack = 1e-7 * (high - low)

    def counted(p):
        nonlocal used, solved
        used += 1
        r = case.residuals(np.asarray(p))
        solved = bool(r @ r <= case.target and np.all((low - slack <= p) & (p <= high + slack)))
        if solved or used >= budget:
            raise Finished
        return r

    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), contextlib.suppress(Finished):
        solver(counted, case.bounds, seed, budget)
    return {"solved": solved, "used": used if solved else budget, "seconds": time.perf_counter() - began}


def expected(runs: list[dict], key: str = "used") -> float:
    """All that was spent, per success; with no success it is taken as half of one."""
    return sum(run[key] for run in runs) / max(sum(run["solved"] for run in runs), 0.5)


def summary(by_case: dict[str, list[dict]]) -> tuple[float, float, float]:
    """The share of runs solved, and geometric means of the expected evaluations and seconds."""
    share = np.mean([run["solved"] for runs in by_case.values() for run in runs])
    means = [np.mean([np.log(expected(runs, key)) for runs in by_case.values()]) for key in ("used", "seconds")]
    return float(share), *np.exp(means)


def show(results: dict[str, dict[str, list[dict]]]) -> None:
    print(f"{'':14}" + "".join(f"{name[:16]:>18}" for name in results))
    for name in next(iter(results.values())):
        cells = [by_case[name] for by_case in results.values()]
        print(f"{name:14}" + "".join(f"{expected(c):11.0f} {sum(r['solved'] for r in c):3}/{len(c):<2}" for c in cells))
    totals = [summary(by_case) for by_case in results.values()]
    for i, (label, form) in enumerate([("solved", ".0%"), ("evaluations", ".0f"), ("seconds", ".3f")]):
        print(f"{label:14}" + "".join(f"{total[i]:18{form}}" for total in totals))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", help="a module in suites/")
    parser.add_argument("solvers", nargs="+", choices=SOLVERS)
    seeds.add_options(parser)
    parser.add_argument("--only", nargs="*", help="case names")
    parser.add_argument("--save")
    suites.add_option(parser)
    args = parser.parse_args()
    cases = [case for case in suites.load(args.suite, args.nist) if not args.only or case.name in args.only]
    chosen = seeds.chosen(args)
    results = {
        name: {case.name: [attempt(case, SOLVERS[name], seed) for seed in chosen] for case in cases}
        for name in args.solvers
    }
    show(results)
    if args.save:
        with open(args.save, "w") as file:
            json.dump(results, file)


if __name__ == "__main__":
    main()
