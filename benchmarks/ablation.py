"""What each part of the default search is worth: race the search with it left out.

    python ablation.py runs.jsonl --nist FOLDER                  # adds to the file, and prints the table
    python ablation.py runs.jsonl --seeds 0                      # only prints it
    python ablation.py runs.jsonl --parts hop alias --share 0.5  # a closer look at some

Leaving out one part at a time would take a whole race for each. So every run leaves out a random share of them, and

    log(evaluations to the best fit) = a constant for the case + Σ (effect of each part that was left out)

is fitted by least squares. Every run then tells of every part. So it is for successes, and for verdicts. A run that
misses the best fit counts as twice its budget. The `restated` fits go on until they stop by themselves, and give the
verdicts. The other suites stop at the best fit, as in `race.py`.
"""

import argparse
import functools
import json
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import plain_costs
import race
import seeds
import suites
import units
from peers.without_parts import PARTS, left_out

import ensemble as en

BOXED = "nist", "everyday", "inverse", "field", "other", "practice", "drawn", "unseen", "measured", "invented"
SUITES = *BOXED, "decades", "costs", "restated"
# Fits whose parameters are all logarithms. In `decades` they are declared as `log`, as a reaction network's would be.
OVER_DECADES = {
    "inverse": ("aquifer", "predators"),
    "practice": ("compartments", "sounding"),
    "invented": ("rotation",),
}
COSTS = "rastrigin-2", "ackley-5", "griewank-2", "levy-5", "levy-10", "rosenbrock-5", "styblinski-5", "predators"
SIGNIFICANT = 3  # standard errors; with thousands of effects on single cases, fewer would list mostly chance


@functools.cache
def cases(suite: str, nist: Path) -> dict:
    if suite == "restated":
        return {curve.name: None for curve in units.curves(0, nist)}
    if suite == "costs":
        return {name: (plain_costs.rugged() | plain_costs.decades())[name] for name in COSTS}
    if suite == "decades":
        return {name: cases(other, nist)[name] for other, names in OVER_DECADES.items() for name in names}
    return {case.name: case for case in suites.load(suite, nist)}


def over_decades(residuals, bounds, seed, budget):
    parameters = [en.Parameter(f"p{i}", *pair, log=True) for i, pair in enumerate(10.0**bounds)]
    problem = en.Problem(parameters, residuals=lambda p: residuals(np.log10(p)))
    en.solve(problem, seed=seed, stop=en.Stop(evaluations=budget, confidence=None), progress=False)


def restated(name: str, nist: Path, seed: int) -> dict:
    """Three in four are without bounds, which the other suites never are."""
    rng = np.random.default_rng([seed, *name.encode()])
    form = str(rng.choice(units.UNITS)), str(rng.choice(["formula", "function"])), bool(rng.random() < 0.25)
    row = units.attempt((0, nist, name, *form, seed))
    if not row["held"]:
        return {}
    is_confident = row["reason"] == "confident"
    verdicts = {"doubted": row["right"] and not is_confident, "misled": is_confident and not row["right"]}
    figures = {"solved": bool(row["right"]), "used": row["found_at"], "stopped": row["evaluations"]}
    return figures | {key: bool(value) for key, value in verdicts.items()} | {"case": f"{name}, {row['box']}"}


def attempt(job) -> dict:
    suite, name, nist, seed, without = job
    case = cases(suite, nist)[name]
    with left_out(without):
        if suite == "restated":
            row = restated(name, nist, seed)
        elif suite == "costs":
            row = plain_costs.attempt(case(seed), plain_costs.ensemble, seed)
        else:
            row = race.attempt(case, over_decades if suite == "decades" else race.SOLVERS["ensemble"], seed)
    return row and {"suite": suite, "case": name, "seed": seed, "without": without} | row


def effects(rows: list[dict], parts: list[str], measure) -> tuple[np.ndarray, np.ndarray]:
    """Of leaving out each part, and their standard errors, which allow for the cases' unequal scatter."""
    X = np.array([[part in row["without"] for part in parts] for row in rows], float)
    y = np.array([measure(row) for row in rows], float)
    _, case = np.unique([f"{row['suite']} {row['case']}" for row in rows], return_inverse=True)
    for i in range(case.max() + 1):
        X[case == i] -= X[case == i].mean(axis=0)
        y[case == i] -= y[case == i].mean()
    solution = np.linalg.pinv(X)
    effect = solution @ y
    freedom = max(len(y) - len(parts) - case.max() - 1, 1)
    return effect, np.sqrt(solution**2 @ (y - X @ effect) ** 2 * len(y) / freedom)


def effort(row: dict) -> float:
    return np.log(row["used"] * (1 if row["solved"] else 2))


def hurt_most(rows: list[dict], part: str) -> str:
    """The cases on which leaving it out costs clearly more, with the factor."""
    found = {}
    for name in {row["case"] for row in rows}:
        own = [row for row in rows if row["case"] == name]
        without, kept = ([effort(row) for row in own if (part in row["without"]) == out] for out in (True, False))
        if min(len(without), len(kept)) > 2:
            error = np.std(without + kept, ddof=1) * np.sqrt(1 / len(without) + 1 / len(kept))
            if (effect := np.mean(without) - np.mean(kept)) > SIGNIFICANT * error > 0:
                found[name] = np.exp(effect)
    return ", ".join(f"{name} {found[name]:.1f}×" for name in sorted(found, key=found.get, reverse=True)[:3])


def show(rows: list[dict]) -> None:
    parts = [part for part in PARTS if any(part in row["without"] for row in rows)]
    verdicts = [row for row in rows if "stopped" in row]
    columns = {"evaluations": effects(rows, parts, effort), "solved": effects(rows, parts, lambda row: row["solved"])}
    if verdicts:
        columns["evaluations to the stop"] = effects(verdicts, parts, lambda row: np.log(row["stopped"]))
        columns["wrong verdicts"] = effects(verdicts, parts, lambda row: row["doubted"] or row["misled"])
    print(f"{len(rows):,} runs. Each figure is the change in per cent, with its standard error.\n")
    print("| left out | " + " | ".join(columns) + " | where it costs most |\n" + "|---" * (len(columns) + 2) + "|")
    for i in np.argsort(-columns["evaluations"][0]):
        cells = [f"{100 * effect[i]:+.1f} ± {100 * error[i]:.1f}" for effect, error in columns.values()]
        print(f"| {parts[i]} | " + " | ".join(cells) + f" | {hurt_most(rows, parts[i])} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path, help="of the runs, one to a line")
    suites.add_option(parser)
    parser.add_argument("--suites", nargs="*", default=SUITES, choices=SUITES)
    parser.add_argument("--parts", nargs="*", default=list(PARTS), choices=PARTS)
    parser.add_argument("--share", type=float, default=0.15, help="of those parts, that a run leaves out")
    parser.add_argument("--processes", type=int, default=2)
    seeds.add_options(parser)
    args = parser.parse_args()
    jobs = []
    for seed in seeds.chosen(args):
        rng = np.random.default_rng(seed)
        for suite in args.suites:
            for name in cases(suite, args.nist):
                jobs.append((suite, name, args.nist, seed, [p for p in args.parts if rng.random() < args.share]))
    with ProcessPoolExecutor(args.processes) as pool, args.file.open("a") as file:
        for row in filter(None, pool.map(attempt, jobs)):
            print(json.dumps(row), file=file, flush=True)
    show([json.loads(line) for line in args.file.read_text().splitlines()])


if __name__ == "__main__":
    main()
