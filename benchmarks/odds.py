"""The weights of `ensemble/methods/auto/odds.py`: a logistic regression of "the best so far is false" on its signs.

    python odds.py inverse,field,nist,everyday,other,practice,drawn,unseen,measured,invented,gathered --nist FOLDER

The runs go on as if those odds were never small. Each moment counts by the share of its run's evaluations that it has
added. The fits of `units.py` are added, without bounds. The problems are then left out an eighth at a time, to count
the runs that the others' weights would have stopped at a false minimum.
"""

import argparse
import functools
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
import suites
import units

import ensemble as en
from ensemble.methods.auto import odds
from ensemble.methods.auto.learning import Learning

BUDGET = 3500  # evaluations for each parameter, and for one more; few runs would go on longer
FOLDS = 8
OPEN = "without bounds"  # in the place of a suite's name
RIDGE = 0.1
NEWTON_STEPS = 25


def watched(run):
    """For each moment: the signs, its weight, and whether its best is above the cost that `run` returns."""
    moments = {}

    def note(strategy, search):
        if (signs := strategy.signs(search)) is not None:
            moments[search.spent] = *signs, strategy.rule.lowest
        return 1.0

    with mock.patch.object(Learning, "chance_of_better", note):
        target = run(lambda: [*moments.values()][-1][-1] if moments else 0.0)
    table = np.reshape([*moments.values()], (-1, len(odds.WEIGHTS) + 1))
    spent = np.log([*moments])
    return table[:, :-1], np.diff(spent, prepend=spent[:1]), table[:, -1] > target


@functools.cache
def cases(suite, nist):
    return {case.name: case for case in (units.curves(0, nist) if suite == OPEN else suites.load(suite, nist))}


def attempt(job):
    suite, name, nist, seed = job
    return without_bounds(name, nist, seed) if suite == OPEN else in_a_box(cases(suite, nist)[name], seed)


def in_a_box(case, seed):
    def run(lowest):
        problem = en.Problem(
            [en.Parameter(f"p{i}", *ends) for i, ends in enumerate(case.bounds)], residuals=case.residuals
        )
        en.solve(problem, seed=seed, stop=en.Stop(BUDGET * (case.n + 1)), progress=False)
        return case.target

    return watched(run)


def without_bounds(name, nist, seed):
    rng = np.random.default_rng([seed, *name.encode()])
    form = str(rng.choice(units.UNITS)), str(rng.choice(["formula", "function"]))

    def run(lowest):
        row = units.attempt((seed, nist, name, *form, False, seed))
        return 1.001 * lowest() / (1 if row.get("right", True) else row["ratio"])

    return watched(run)


def regression(runs):
    X, weights, is_false = map(np.concatenate, zip(*runs, strict=True))
    ridge = np.diag(RIDGE * np.sign(np.arange(X.shape[1])))
    b = np.zeros(X.shape[1])
    for _ in range(NEWTON_STEPS):
        p = 1 / (1 + np.exp(-X @ b))
        b += np.linalg.solve(X.T * weights * p * (1 - p) @ X + ridge, X.T @ (weights * (is_false - p)) - ridge @ b)
    return b


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites")
    parser.add_argument("--processes", type=int, default=2)
    suites.add_option(parser)
    seeds.add_options(parser)
    args = parser.parse_args()
    names = [(suite, name) for suite in (*args.suites.split(","), OPEN) for name in cases(suite, args.nist)]
    chosen = seeds.chosen(args)
    with ProcessPoolExecutor(args.processes) as pool:
        ended = pool.map(attempt, [(*name, args.nist, seed) for name in names for seed in chosen])
        problems = [[next(ended) for _ in chosen] for _ in names]
    print(odds.Signs(*regression([run for runs in problems for run in runs]).round(2).tolist()))

    stops = []
    for fold in range(FOLDS):
        weights = regression([run for i, runs in enumerate(problems) if i % FOLDS != fold for run in runs])
        with mock.patch.object(odds, "WEIGHTS", weights):
            for signs, _, is_false in (run for runs in problems[fold::FOLDS] for run in runs):
                stops += is_false[np.array([odds.chance_of_better(row) <= 0.01 for row in signs], bool)][:1].tolist()
    print(f"on problems that were left out, {sum(stops)} of {len(stops)} stops are at a false minimum")


if __name__ == "__main__":
    main()
