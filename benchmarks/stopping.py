"""How often a run that says "confident" has the best fit, and how long it takes to say so.

python stopping.py --nist FOLDER --seeds 5
"""

import argparse
import importlib
import os
from collections import Counter
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import nist
import numpy as np

import ensemble as en


def boxed(case, seed):
    parameters = [en.Parameter(f"p{i}", *pair) for i, pair in enumerate(case.bounds)]
    return en.solve(en.Problem(parameters, residuals=case.residuals), seed=seed, progress=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, required=True, help="the folder of NIST's .dat files")
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    suites = {name: importlib.import_module(name).cases() for name in ("everyday", "other", "inverse")}
    for name, cases in ({"nist": nist.cases(args.nist)} | suites).items():
        runs = [(case, boxed(case, seed)) for case in cases for seed in range(args.seeds)]
        sure = [(case, result) for case, result in runs if result.reason == "confident"]
        wrong = Counter(case.name for case, result in sure if result.cost > case.target)
        length = np.median([result.evaluations / (case.n + 1) for case, result in runs])
        print(f"{name}: {len(sure)} of {len(runs)} confident; wrongly: {dict(wrong)}; median {length:.0f} × (n + 1)")
    missed = Counter()
    for name, formula in nist.FORMULAS.items():
        case = nist.load(name, args.nist)
        for seed in range(args.seeds):
            result = en.fit(formula, case.columns, case.y, seed=seed, progress=False)
            missed[name] += result.cost > 1.001 * case.certified_cost + 1e-14
    print(f"nist with no bounds: missed {dict(+missed)} in {27 * args.seeds} runs")


if __name__ == "__main__":
    main()
