import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from support import command, command_json, launch, wait_until

import ensemble as en

T = np.linspace(0, 8, 25)
WORDS = "fit", "plate.csv", "signal = a*exp(-t/tau)", "--by", "well", "--separately", "--seed", 1


def plate(folder, wells):
    rng = np.random.default_rng(0)
    signal = 2 * np.exp(-T / rng.uniform(1, 4, (len(wells), 1))) + 0.02 * rng.standard_normal((len(wells), T.size))
    table = pd.DataFrame({"well": np.repeat(wells, T.size), "t": np.tile(T, len(wells)), "signal": signal.ravel()})
    table.round(5).to_csv(folder / "plate.csv", index=False)
    return table.round(5)


def fitted(path):
    with h5py.File(path) as file:
        return {f"{group}/{key}": one[()].tobytes() for group in ("fits", "worst") for key, one in file[group].items()}


def test_each_well_of_a_plate_is_fitted_shown_and_exported(tmp_path):
    table = plate(tmp_path, ["A1", "=B2", "C3"])
    printed = command_json(*WORDS, "--sigma", 0.02, "--derive", "rate = 1/tau", cwd=tmp_path)
    one = en.fit("signal = a*exp(-t/tau)", table[table.well == "=B2"], sigma=0.02, seed=1)
    assert printed["sets"] == {"well": ["A1", "=B2", "C3"]} and printed["doubtful"] == [False] * 3
    assert printed["errors"]["tau"][1] == pytest.approx(one.errors["tau"], rel=1e-3)
    command("show", "plate.h5", "--fits", "fits.csv", cwd=tmp_path)
    exported = pd.read_csv(tmp_path / "fits.csv")
    assert exported.well[1] == "'=B2" and exported.rate[1] == pytest.approx(1 / one.parameters["tau"], rel=1e-4)
    assert "--starts cannot be used with --separately" in command(*WORDS, "--starts", 5, cwd=tmp_path, status=2).stderr


@pytest.mark.slow
def test_the_same_bits_on_every_back_end(tmp_path):
    plate(tmp_path, np.arange(1500))
    for name, more, ranks in (
        ("serial", ["--backend", "serial"], None),
        ("dask", ["--workers", 2], None),
        ("mpi", [], 3),
    ):
        command(*WORDS, "--output", f"{name}.h5", *more, cwd=tmp_path, ranks=ranks)
        assert fitted(tmp_path / f"{name}.h5") == fitted(tmp_path / "serial.h5")


SCRIPT = """
import os, pathlib, sys, time
import numpy as np
import ensemble as en

def decay(t, a, tau):
    if "hold" in sys.argv and t[..., -1].min() > 9 and np.isfinite(en.load("cut.h5").cost).any():
        pathlib.Path("held").touch()
        time.sleep(1000)
    return a * np.exp(-t / tau)

t = np.linspace(0, 1, 20) * np.linspace(5, 10, 3000)[:, None]
y = decay(t, 2, 3) + 0.02 * np.random.default_rng(0).standard_normal(t.shape)
en.fit_each(decay, t, y, seed=1, output=sys.argv[1], resume=True, workers=2 if "dask" in sys.argv else None)
"""


@pytest.mark.slow
def test_after_a_kill_the_finished_sets_are_kept_and_a_function_goes_on_to_the_same_bits_on_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen([sys.executable, "script.py", "cut.h5", "hold"], cwd=tmp_path) as run:
        wait_until(lambda: (tmp_path / "held").exists() or run.poll() is not None)
        run.kill()
    assert np.isfinite(en.load(tmp_path / "cut.h5").cost).sum() >= 2048
    for words in ["cut.h5", "dask"], ["whole.h5"]:
        launch(sys.executable, "script.py", *words, cwd=tmp_path)
    assert fitted(tmp_path / "cut.h5") == fitted(tmp_path / "whole.h5")


def test_a_set_with_no_complete_row_is_named(tmp_path):
    (tmp_path / "plate.csv").write_text("well,t,y\nA1,1,2\nA1,2,4.1\nB3,1,\nB3,2,\nC2,1,3\nC2,2,5.9\n")
    done = command("fit", "plate.csv", "y = a*t", "--by", "well", "--separately", cwd=tmp_path)
    assert "no complete row, and are left out: B3." in done.stderr
