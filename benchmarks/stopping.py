"""How often a run that says "confident" has the best fit, how often one that has it says so, and how long that takes.

python stopping.py inverse --seeds 10
python stopping.py nist,everyday,other --nist FOLDER
"""

import argparse
import os
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
import suites

import ensemble as en


def boxed(case, seed):
    parameters = [en.Parameter(f"p{i}", *pair) for i, pair in enumerate(case.bounds)]
    return en.solve(en.Problem(parameters, residuals=case.residuals), seed=seed, progress=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites")
    suites.add_option(parser)
    seeds.add_options(parser)
    args = parser.parse_args()
    for suite in args.suites.split(","):
        cases = suites.load(suite, args.nist)
        runs = [(case, boxed(case, seed)) for case in cases for seed in seeds.chosen(args)]
        ends = [(case.name, result.reason == "confident", result.cost <= case.target) for case, result in runs]
        wrong = Counter(name for name, confident, right in ends if confident and not right)
        unsure = Counter(name for name, confident, right in ends if right and not confident)
        both = sum(confident and right for _, confident, right in ends)
        median = np.median([result.evaluations for _, result in runs])
        print(f"{suite}: {len(runs)} runs, with a median of {median:,.0f} evaluations")
        print(f"  {both} of {both + wrong.total()} confident runs have the best fit; not {dict(wrong)}")
        print(f"  {both} of {both + unsure.total()} runs with the best fit are confident; not {dict(unsure)}")


if __name__ == "__main__":
    main()
