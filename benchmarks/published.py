"""The published comparisons, repeated: ten conceptual aquifer models, four ribbon methods, and four surfaces.

python published.py [aquifer] [ribbon] [--surfaces FOLDER]
"""

import argparse
import os
import shutil
import tempfile
import time
import tomllib
from itertools import pairwise
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import ensemble as en
from ensemble.formats.campaign.reading import read_campaign
from ensemble.problem.problem import definition_of

LAUNCH = Path(__file__).resolve().parent.parent / "launch"


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else f"'{value}'" if isinstance(value, str) else str(value)


def problem_of(campaign):
    Path("c.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in campaign.items()))
    return read_campaign(Path("c.toml")).problem


def rectangles(xs, ys):
    return [[[a, c], [b, c], [b, d], [a, d]] for a, b in pairwise(xs) for c, d in pairwise(ys)]


def conceptual_model(name):
    """A redrawn zone's prior and start are the geometric mean of those of the true zones that it covers."""
    campaign = tomllib.loads((LAUNCH / "aquifer/campaign.toml").read_text())
    zones, parameters, number = campaign["setup"]["zones"], campaign["parameters"], int(name[0])
    bounds = {"low": 1e-4, "high": 1e4, "log": True}
    x, y = np.meshgrid(np.arange(0.25, 25, 0.5), np.arange(0.25, 16, 0.5))
    decades = np.log10(np.select([x < 7.5, x > 20, y < 8, x < 12.5], [0.057, 0.61, (490 * 0.367) ** 0.5, 0.002], 48.1))
    bands = {3: ([0, 25], [0, 4, 8, 12, 16]), 4: (range(0, 26, 5), [0, 16]), 5: (range(0, 26, 5), [0, 8, 16])}
    bands |= {6: ([0, 12.5, 25], [0, 8, 16]), 8: bands[3]}
    if number in (2, 7):
        del parameters["T4y"], zones[4]["transmissivity_y"]
        parameters["T4x"]["prior"] = [(490 * 0.367) ** 0.5, 1]
    elif number in bands:
        campaign["parameters"] = parameters = {"S": parameters["S"]}
        zones[:] = [{key: value for key, value in zone.items() if not key.startswith("trans")} for zone in zones]
        for i, polygon in enumerate(rectangles(*bands[number])):
            (a, c), (b, d) = polygon[0], polygon[2]
            parameters[f"T{i}"] = bounds | {"prior": [10 ** decades[(a < x) & (x < b) & (c < y) & (y < d)].mean(), 1]}
            zones.append({"polygon": polygon, "transmissivity": f"T{i}"})
    if number > 6:
        parameters["S2"] = dict(parameters["S"])
        zones.append({"polygon": rectangles([12.5, 25], [0, 16])[0], "storage": "S2"})
    rng = np.random.default_rng(number)
    for settings in parameters.values():
        unrelated = 10 ** rng.uniform(*np.log10([settings["low"], settings["high"]]))
        settings["start"] = unrelated if name.endswith("b") else settings.get("prior", [1e-3])[0]
    return problem_of(campaign)


def line(label, problem, methods, scale=1):
    cells = []
    for name, method in methods.items():
        began, result = time.perf_counter(), en.solve(problem, method, seed=1, progress=False)
        cells.append(f"{name} {result.cost / scale:.5g} ({result.evaluations:,}; {time.perf_counter() - began:.0f} s)")
    print(f"{label}: {', '.join(cells)}", flush=True)


def aquifer():
    shutil.copy(LAUNCH / "aquifer/heads.csv", ".")
    hybrid = en.Hybrid(chains=1, steps=100, temperature=1e4, polish=False)
    for name in "1", "2", "3", "4", "5", "6", "7", "8", "4b", "7b":
        line(f"model {name}", conceptual_model(name), {"marquardt": "marquardt", "hybrid": hybrid, "auto": "auto"})


def ribbon():
    problem = read_campaign(LAUNCH / "ribbon/campaign.toml").problem
    whole = [en.Parameter(p.name, p.low, p.high, linear=False) for p in problem.parameters]
    unseparated = en.Problem(whole, predict=definition_of(problem).model, observations=definition_of(problem).groups)
    chains = en.Annealing(
        chains=200,
        steps=1000,
        cooling="self-regulated",
        shrink="constant",
        exchange=False,
        broadcast=False,
        polish=False,
    )
    line("no separation", unseparated, {"random": "random", "40 starts": en.Multistart(starts=40)}, 911)
    line("separation", problem, {"auto": "auto", "random": "random", "200 chains": chains}, 911)


def surfaces(folder):
    """A success ends within 1% of the surface's range from its lowest node. Simplex runs begin at random points."""
    preferred = [(2, 345), (6, 375), (-60, -20), (5, 7)]
    for i, (point, constant) in enumerate(zip(preferred, (200, 600, 100, 50), strict=True), 1):
        path = folder / f"surface{i}.txt"
        values, campaign = np.loadtxt(path, skiprows=3), {"model": {"builtin": "surface"}, "setup": {"file": str(path)}}
        plain = problem_of(campaign)
        drawn = problem_of(campaign | {"preference": {"point": {"x1": point[0], "x2": point[1]}, "constant": constant}})
        simplex = en.Multistart(starts=1, local="nelder-mead")
        runs = {"simplex": (plain, simplex), "two stages": (plain, "two-stage"), "preference": (drawn, simplex)}
        counts = {
            name: sum(en.solve(*run, seed=seed).misfit <= values.min() + 0.01 * np.ptp(values) for seed in range(10))
            for name, run in (runs | {"auto": (plain, "auto")}).items()
        }
        print(
            f"surface {i}, successes in ten:",
            ", ".join(f"{name} {count}" for name, count in counts.items()),
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="aquifer, ribbon")
    parser.add_argument("--surfaces", type=lambda path: Path(path).resolve(), help="the folder of surface1.txt to 4")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        if args.surfaces:
            surfaces(args.surfaces)
        for part in args.parts:
            {"aquifer": aquifer, "ribbon": ribbon}[part]()
