"""How many workers one coordinator can feed: its own CPU time for each message, with real workers and a recorded run.

python ceiling.py
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from parallel import BOX, wave

import ensemble as en
from ensemble.results.result import fit_of
from ensemble.run.scheduling import dispatch


def rate(backend, unit):
    """Legs go one to a message here, as long ones do. Single runs are journalled, as slow ones are."""
    dispatch._PACK = 0
    if unit == "model runs":
        dispatch.SLOW = 0.0
    marks = []
    with tempfile.TemporaryDirectory() as folder:
        result = en.solve(
            en.Problem(BOX, residuals=wave),
            backend=backend,
            workers=2 if backend == "dask" else None,
            seed=1,
            stop=en.Stop(3000 if unit == "model runs" else 30_000, confidence=None),
            output=Path(folder, "run.h5"),
            progress=False,
            callback=lambda _: marks.append(time.process_time()),
        )
    if marks:
        count = fit_of(result).model_runs if unit == "model runs" else len(marks)
        print(f"{backend}: {count / (marks[-1] - marks[0]):.0f} {unit} a second")


def main():
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    for backend, prefix in ("mpi", [launcher, "-n", "3"]), ("dask", []):
        for unit in "model runs", "legs":
            subprocess.run([*prefix, sys.executable, __file__, backend, unit], check=True)


if __name__ == "__main__":
    rate(*sys.argv[1:]) if sys.argv[1:] else main()
