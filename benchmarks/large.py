"""The smoother on an aquifer with many pilot points: its fit, its memory, and its intervals on heads left out.

    python benchmarks/large.py [--side 100] [--noise 0.05] [--seeds 3] [--transient]

The truth is a draw from the prior. A misfit of 1 for each observation is that of true posterior draws.
"""

import argparse
import resource
import tempfile
from pathlib import Path

import numpy as np
from scipy.linalg import cholesky

import ensemble as en
from ensemble.formats.campaign.reading import read_campaign
from ensemble.problem.problem import definition_of

SIZE = 1000.0
RANGE = 300.0
SILL = 0.16
TRUE_SIDE = 50  # The truth has its own grid, so that a dense factor can draw it.
CAMPAIGN = """
[model]
builtin = "aquifer"
[data]
file = "{name}.csv"
sigma = {noise}
[setup]
size = [{size}, {size}]
cells = [{cells}, {cells}]
steps = 2
boundaries = [{{ side = "left", head = 20.0 }}, {{ side = "right", head = 15.0 }}]
wells = [{{ x = 330, y = 700, schedule = [[0, 400], [5, 0]] }}, {{ x = 700, y = 300, schedule = [[5, 400]] }}]
zones = [{{ transmissivity = 100.0, storage = 0.001, recharge = 0.0003 }}]
pilot_points = {{ grid = [{side}, {side}], range = {range}, sill = {sill} }}
"""


def problem(folder, name, rows, side, options):
    np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header="x,y,time,head", comments="")
    settings = {"noise": options.noise, "size": SIZE, "cells": options.cells, "range": RANGE, "sill": SILL}
    (folder / "campaign.toml").write_text(CAMPAIGN.format(name=name, side=side, **settings))
    return read_campaign(folder / "campaign.toml").problem


def true_field(rng):
    line = SIZE * (np.arange(TRUE_SIDE) + 0.5) / TRUE_SIDE
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    covariance = SILL * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / RANGE)
    return 10 ** (cholesky(covariance, lower=True) @ rng.standard_normal(len(points)))


def trial(folder, seed, options):
    rng = np.random.default_rng(seed)
    times = [0, 5, 10] if options.transient else [0]
    stations = rng.uniform(0.03 * SIZE, 0.97 * SIZE, (2 * options.stations, 2))
    rows = np.array([[x, y, time, 0] for x, y in stations for time in times])
    rows[:, 3] = definition_of(problem(folder, "all", rows, TRUE_SIDE, options)).model(true_field(rng))
    used, left_out = np.split(rows, 2)
    used[:, 3] += options.noise * rng.standard_normal(len(used))

    result = en.solve(problem(folder, "used", used, options.side, options), "smoother", seed=seed, progress=False)
    draws = np.column_stack([draw[0] for draw in result.posterior.draws.values()])
    predict = definition_of(problem(folder, "left_out", left_out, options.side, options)).model
    low, high = np.quantile([predict(p) for p in draws], [0.05, 0.95], axis=0)
    covered = np.mean((low <= left_out[:, 3]) & (left_out[:, 3] <= high))
    misfits = result._fit.contents.groups["iterations"]["misfit"] / len(used)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"seed {seed}: {result.evaluations} runs; covered {covered:.0%}; {memory:.2f} GB; misfit", misfits.round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="pilot points along each side")
    parser.add_argument("--cells", type=int, default=50)
    parser.add_argument("--stations", type=int, default=60)
    parser.add_argument("--noise", type=float, default=0.05)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--transient", action="store_true")
    options = parser.parse_args()
    np.set_printoptions(suppress=True, linewidth=200)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(options.seeds):
            trial(Path(folder), seed, options)
