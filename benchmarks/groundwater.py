"""Forecasts of a groundwater model, on real MODFLOW 6, and the smoother's memory.

python groundwater.py smoother 3       how often 90% intervals hold the truth, with K in blocks of 3 × 3 cells
python groundwater.py regularized 1    the same for a regularised fit, with a K for each cell
python groundwater.py peer             the smoother beside PESTPP-IES, on the 30 truths that were recorded for that
python groundwater.py peer 2           the same with only so many iterations
python groundwater.py memory           100 realisations of 20,000 and of 200,000 parameters

The case is that of ../shared/yardstick/modflow_case.py, and `mf6` must be on the PATH.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from speed import apart

import ensemble as en

YARDSTICK = Path(__file__).resolve().parents[2] / "shared/yardstick"


def trial(control_file, block, seed, method=None):
    """The true forecasts; each one's value and interval; and the model runs."""
    with tempfile.TemporaryDirectory() as name:
        build = [sys.executable, YARDSTICK / "modflow_case.py", name, "--seed", str(seed), "--block", str(block)]
        subprocess.run(build, check=True, capture_output=True)
        truth = json.loads(Path(name, "truth.json").read_text())["forecasts"]
        result = en.solve(en.pest(Path(name, control_file)), method, seed=seed, progress=False)
    found = [[one.value, one.low, one.high] for one in map(result.forecasts.get, truth)]
    return list(truth.values()), found, result.evaluations


def show(label, trials):
    truth, found, runs = map(np.array, zip(*trials, strict=True))
    value, low, high = np.moveaxis(found, 2, 0)
    errors = ", ".join(f"{error:.3g}" for error in np.sqrt(np.mean((value - truth) ** 2, axis=0)))
    holds = np.mean((low <= truth) & (truth <= high))
    print(f"{label}: {holds:.0%} hold the truth; rms errors {errors}; {runs.mean():.0f} runs", flush=True)


def smoother(block):
    show("smoother", [trial("case.pst", block, seed) for seed in seeds.of_commit()])


def regularized(block):
    show("regularized", [trial("reg.pst", block, seed) for seed in seeds.of_commit()])


def peer(iterations=None):
    recorded = list(map(json.loads, (YARDSTICK / "modflow_ies.jsonl").read_text().splitlines()))
    theirs = [
        (list(one["truth"].values()), [one["ies"][name] for name in one["truth"]], one["ies"]["runs"])
        for one in recorded
    ]
    show("PESTPP-IES", theirs)
    method = en.Smoother(iterations=iterations and int(iterations))
    show("smoother", [trial("case.pst", 3, one["seed"], method) for one in recorded])


def _field(n, link):
    """Each of 50 observations sees the mean of its own stretch of the parameters."""
    parameters = [en.Parameter(f"p{j}", -4, 4, start=0) for j in range(n)]

    def model(p):
        return link(p.reshape(50, -1).sum(axis=1) / np.sqrt(n))

    problem = en.Problem(parameters, predict=model, observations=en.Observations(np.linspace(0.8, 1.2, 50), 0.02))
    with tempfile.TemporaryDirectory() as name:
        en.solve(problem, en.Smoother(realizations=100), seed=1, output=Path(name, "run.h5"), progress=False)


def memory(*sizes):
    for n in map(int, sizes or (20_000, 200_000)):
        for kind, link in ("curved", np.exp), ("linear", np.positive):
            seconds, megabytes, _ = apart(_field, n, link)
            print(f"{n:,} parameters, {kind}: {megabytes:.0f} MB, {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    {f.__name__: f for f in (smoother, regularized, peer, memory)}[sys.argv[1]](*sys.argv[2:])
