"""Processor time to the best known fit of PEtab's benchmark problems, against pyPESTO with Fides and AMICI.

    python petab_race.py FOLDER --save race.json
    python petab_race.py FOLDER --solvers defaults --only Boehm Bruno --seeds 10 --seconds 600

FOLDER holds `best.json`, with a `best_nllh` for each problem's name, and a folder of that name somewhere below. Their
nominal values are often the answer, so those of the estimated parameters are drawn again. Reading and compiling a model
is not timed. A race that is begun again with the same `--save` makes only the runs that the file lacks.

`defaults` is Ensemble with its own stopping rule too, to see whether it is ever confident before it has the best fit.
"""

import argparse
import json
import os
import shutil
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import seeds
import yaml
from peers import on_petab

NEAR = 0.1  # in −log(likelihood)


class Watch:
    """Notes when the target is first met."""

    def __init__(self, best: float, seconds: float) -> None:
        self.best = best
        self.seconds = seconds
        self.began = time.process_time()
        self.run = {"solved": False, "seconds": seconds, "gap": np.inf}

    def is_over(self, value: float) -> bool:
        spent = time.process_time() - self.began
        if spent < self.seconds:
            self.run["gap"] = float(np.fmin(self.run["gap"], value - self.best))
            if self.run["gap"] <= NEAR and not self.run["solved"]:
                self.run |= {"solved": True, "seconds": spent}
        return spent >= self.seconds or self.run["solved"]


def redrawn(path: Path, seed: int, place: Path) -> Path:
    """A copy of the problem, with random nominal values."""
    shutil.copytree(path.parent, place, dirs_exist_ok=True, copy_function=shutil.copyfile)
    file = place / yaml.safe_load(path.read_text())["parameter_file"]
    table = pd.read_csv(file, sep="\t", dtype={"nominalValue": float})
    rng = np.random.default_rng(seed)
    for i, row in table[table.estimate == 1].iterrows():
        low, high, share = row.lowerBound, row.upperBound, rng.random()
        linear = row.parameterScale == "lin"
        table.loc[i, "nominalValue"] = low + share * (high - low) if linear else low * (high / low) ** share
    table.to_csv(file, sep="\t", index=False)
    return place / path.name


def attempt(solver: str, path: Path, best: float, seed: int, args: argparse.Namespace) -> dict:
    if solver == "pypesto":
        problem = on_petab.prepare(path, args.build)
        watch = Watch(best, args.seconds)
        on_petab.search(problem, seed, watch.is_over)
        return watch.run

    import ensemble as en

    with tempfile.TemporaryDirectory() as place:
        problem = en.petab(redrawn(path, seed, Path(place)))
    watch = Watch(best, args.seconds)
    stop = en.Stop() if solver == "defaults" else en.Stop(10**9, target=2 * (best + NEAR), confidence=None)
    result = en.solve(problem, seed=seed, stop=stop, progress=False, callback=lambda now: watch.is_over(now.cost / 2))
    watch.is_over(result.cost / 2)
    return watch.run | {"reason": result.reason, "evaluations": result.evaluations}


def show(results: dict[str, dict[str, dict[str, dict]]]) -> None:
    """A miss counts as the whole time allowed."""
    ratios = []
    for name, by_solver in results.items():
        mean = {solver: np.mean([run["seconds"] for run in runs.values()]) for solver, runs in by_solver.items()}
        solved = {solver: sum(run["solved"] for run in runs.values()) for solver, runs in by_solver.items()}
        cells = [f"{solver} {mean[solver]:7.2f} s {solved[solver]}/{len(runs)}" for solver, runs in by_solver.items()]
        if {"ensemble", "pypesto"} <= set(mean) and solved["ensemble"] + solved["pypesto"]:
            ratios.append(mean["pypesto"] / mean["ensemble"])
            cells.append(f"{ratios[-1]:6.2f}x")
        if missed := [run for run in by_solver.get("defaults", {}).values() if not run["solved"]]:
            cells.append(f"wrongly confident {sum(run['reason'] == 'confident' for run in missed)}")
        print(f"{name:28}", *cells, sep="   ")
    if ratios:
        print(f"Ensemble is {np.exp(np.mean(np.log(ratios))):.2f} times as quick, over {len(ratios)} problems.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--solvers", nargs="+", choices=["ensemble", "pypesto", "defaults"])
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of problems' names")
    seeds.add_options(parser)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--build", type=Path, default=Path(tempfile.gettempdir(), "amici"), help="for AMICI's models")
    parser.add_argument("--save", type=Path)
    args = parser.parse_args()
    known = json.loads((args.folder / "best.json").read_text())
    results = json.loads(args.save.read_text()) if args.save and args.save.exists() else {}
    for seed in seeds.chosen(args):
        for name in (name for name in known if name.startswith(tuple(args.only)) and known[name]["best_nllh"]):
            (path,) = args.folder.glob(f"**/{name}/*.yaml")
            for solver in args.solvers or ["ensemble", "pypesto"]:
                runs = results.setdefault(name, {}).setdefault(solver, {})
                if str(seed) not in runs:
                    runs[str(seed)] = attempt(solver, path, known[name]["best_nllh"], seed, args)
                    print(name, solver, seed, runs[str(seed)], flush=True)
                if args.save:
                    args.save.write_text(json.dumps(results))
    show(results)


if __name__ == "__main__":
    main()
