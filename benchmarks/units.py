"""The same fit in any units: how often a run with no start reaches the best fit, and how often "confident" is right.

python units.py --nist FOLDER --share 0.25

Each curve of `suites/shapes.py` is restated with x as years and as Unix seconds, and with x or y scaled by 1e±12;
as a formula and as a Python function; with bounds and without. The seed draws the shapes, the shifts and the runs' own
seeds.
"""

import argparse
import functools
import itertools
import os
import re
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import seeds
from suites import shapes
from suites.shapes import Curve

import ensemble as en
from ensemble.results.result import fit_of

UNITS = "plain", "years", "unix", "x large", "x small", "y large", "y small", "both"
LARGE = 1e12
NUDGE = 1e-6
HELD = 1e280  # the largest value, and the inverse of the smallest, that counts as one that floating point can hold


def powers(curve: Curve, of_x: bool) -> dict[str, float] | None:
    """The power of x's unit, or y's, in each parameter's. None if no change of the parameters makes up for the unit."""
    base = curve.predict(curve.best).ravel()
    slopes = [curve.predict(curve.best | {k: v * (1 + NUDGE)}).ravel() - base for k, v in curve.best.items()]
    wanted = NUDGE * base
    if of_x:
        wanted = base - curve.predict(curve.best, {k: v * (1 + NUDGE) for k, v in curve.columns.items()}).ravel()
    found = np.round(np.linalg.lstsq(np.transpose(slopes), wanted)[0])
    x_unit, y_unit = (2, 1) if of_x else (1, 2)
    doubled = {k: v * 2**power for (k, v), power in zip(curve.best.items(), found, strict=True)}
    same = curve.predict(doubled, {k: v * x_unit for k, v in curve.columns.items()}).ravel()
    return dict(zip(curve.best, found, strict=True)) if np.allclose(same, y_unit * base, rtol=1e-9, atol=0) else None


def rewritten(curve: Curve, template: str) -> str:
    return re.sub(r"\bx2?\b", lambda name: template.format(name[0]), curve.formula)


def with_units(curve: Curve, unit: float, power: dict[str, float]) -> Curve:
    best = {name: value * unit ** power[name] for name, value in curve.best.items()}
    bounds = {name: tuple(end * unit ** power[name] for end in box) for name, box in curve.bounds.items()}
    return replace(curve, best=best, bounds=bounds)


def x_scaled(curve: Curve, unit: float) -> Curve:
    power = powers(curve, of_x=True)
    columns = {name: column * unit for name, column in curve.columns.items()}
    if power is None:
        return replace(curve, columns=columns, formula=rewritten(curve, f"({{}}/{unit!r})"), moved=None)
    return replace(with_units(curve, unit, power), columns=columns)


def y_scaled(curve: Curve, unit: float) -> Curve:
    power = powers(curve, of_x=False)
    curve = replace(curve, y=curve.y * unit, sigma=None if curve.sigma is None else curve.sigma * unit)
    return replace(curve, formula=f"{unit!r}*({curve.formula})") if power is None else with_units(curve, unit, power)


def shifted(curve: Curve, origin: float, span: float) -> Curve:
    """A position keeps its box around it. A value that changes in another way gets one from zero, or around zero."""
    curve = x_scaled(curve, float(span / np.ptp(curve.columns["x"])))
    d = float(origin - curve.columns["x"].min())
    columns = {name: column + d for name, column in curve.columns.items()}
    if curve.moved is None:
        return replace(curve, columns=columns, formula=rewritten(curve, f"({{}}-{d!r})"))
    changed = curve.moved(curve.best, d)
    bounds = dict(curve.bounds)
    for name, value in changed.items():
        low, high = bounds[name]
        if np.isclose(abs(value - curve.best[name]), abs(d), rtol=1e-12):
            bounds[name] = low + value - curve.best[name], high + value - curve.best[name]
        elif not low <= value <= high:
            bounds[name] = (0 if low >= 0 < value else -10 * abs(value)), 10 * abs(value)
    return replace(curve, columns=columns, best=curve.best | changed, bounds=bounds)


def restated(curve: Curve, units: str, rng: np.random.Generator) -> Curve:
    if units == "years":
        return shifted(curve, int(rng.integers(1950, 2015)), rng.uniform(10, 70))
    if units == "unix":
        return shifted(curve, rng.uniform(1.2e9, 1.8e9), 10 ** rng.uniform(4.5, 8.5))
    if units == "both":
        return y_scaled(x_scaled(curve, LARGE ** rng.choice([-1, 1]).item()), LARGE ** rng.choice([-1, 1]).item())
    if units == "plain":
        return curve
    return (x_scaled if units[0] == "x" else y_scaled)(curve, LARGE if units.endswith("large") else 1 / LARGE)


def as_function(curve: Curve):
    unpacked = "x, x2 = x; " if len(curve.columns) > 1 else ""
    scope = dict(shapes.FUNCTIONS)
    exec(f"def f(x, {', '.join(curve.best)}): {unpacked}return {curve.formula}", scope)
    return scope["f"]


@functools.cache
def curves(seed: int, folder: Path | None) -> list[Curve]:
    rng = np.random.default_rng(seed)
    return shapes.shapes(rng) + shapes.everyday(rng) + (shapes.certified(folder) if folder else [])


def attempt(job) -> dict:
    seed, folder, name, units, form, bounded, run_seed = job
    original = next(curve for curve in curves(seed, folder) if curve.name == name)
    row = {"name": name, "units": units, "form": form, "box": "bounds" if bounded else "open", "seed": run_seed}
    with np.errstate(all="ignore"):
        curve = restated(original, units, np.random.default_rng(run_seed))
        if not all(1 / HELD < abs(value) < HELD for value in curve.best.values()):
            return row | {"held": False}
        best = float(np.sum(curve.residuals(curve.best) ** 2))
    # Where the best cost is next to zero, as Lanczos1's is, rounding decides it.
    rounding = np.sum((1e-9 * curve.y / (1 if curve.sigma is None else curve.sigma)) ** 2)
    model, x, y = curve.formula, curve.columns, curve.y
    if form == "function":
        model, x = as_function(curve), (tuple(x.values()) if len(x) > 1 else x["x"])
    began = time.process_time()
    result = en.fit(
        model, x, y, sigma=curve.sigma, bounds=curve.bounds if bounded else None, seed=run_seed, progress=False
    )
    history = fit_of(result).contents.table("history")
    is_right = history["cost"] <= 1.001 * best + rounding
    return row | {
        "held": True,
        "right": result.cost <= 1.001 * best + rounding,
        "found_at": int(history["evaluations"][is_right].min(initial=result.evaluations)),
        "reason": result.reason,
        "ratio": result.cost / best,
        "evaluations": result.evaluations,
        "seconds": time.process_time() - began,
    }


def show(rows: list[dict]) -> None:
    held = [row for row in rows if row["held"]]
    print(f"{len(rows) - len(held)} forms are left out, since floating point cannot hold their parameters.")
    groups = defaultdict(list)
    for key in "units", "form", "box":
        for row in held:
            groups[row[key]].append(row)
    print(f"{'':10}{'runs':>6}{'best fit':>10}{'confident':>11}{'of those, right':>17}{'median evaluations':>20}")
    for label, group in (groups | {"all": held}).items():
        right = np.mean([row["right"] for row in group])
        confident = [row["right"] for row in group if row["reason"] == "confident"]
        evaluations = np.median([row["evaluations"] for row in group])
        shares = f"{right:10.1%}{len(confident) / len(group):11.1%}{np.mean(confident or [np.nan]):17.1%}"
        print(f"{label:10}{len(group):6}{shares}{evaluations:20,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files; without it they are left out")
    parser.add_argument("--seed", type=int, default=seeds.of_commit(1)[0], help="by default, from the commit's hash")
    parser.add_argument("--share", type=float, default=1.0, help="of the forms, drawn at random")
    parser.add_argument("--only", nargs="*", help="names of curves")
    parser.add_argument("--units", nargs="*", default=UNITS, choices=UNITS)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    names = [curve.name for curve in curves(args.seed, args.nist)]
    forms = itertools.product(names, UNITS, ("formula", "function"), (True, False))
    drawn = [(form, int(rng.integers(10**6)), rng.random()) for form in forms]
    jobs = [
        (args.seed, args.nist, *form, seed)
        for form, seed, lot in drawn
        if lot < args.share and form[0] in (args.only or names) and form[1] in args.units
    ]
    rows = []
    with ProcessPoolExecutor(args.processes) as pool:
        for row in pool.map(attempt, jobs):
            rows.append(row)
            if row["held"] and not (row["right"] and row["reason"] == "confident"):
                what = ", ".join(str(row[key]) for key in ("name", "units", "form", "box", "seed"))
                print(f"{what}: {row['reason']} at {row['ratio']:.5g} times the best, after {row['evaluations']:,}")
    show(rows)


if __name__ == "__main__":
    main()
