"""Every method takes up the runs that each release left unfinished. The releases are taken from git, and run here."""

import contextlib
import io
import os
import runpy
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, launch

import ensemble as en
from ensemble.results.result import fit_of
from ensemble.store import files

RELEASES = pytest.param("161fb92", marks=pytest.mark.thorough), "163d6dd"
SCRIPT = Path(__file__).with_name("runs.py")
RUNS = runpy.run_path(str(SCRIPT))
CASES = [(stem.name, method, name) for stem, method, name in RUNS["runs"](Path())]
CHECKING = 70  # model runs with which a resume makes sure of the model, at most; they are not counted

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=RELEASES)
def left(request, tmp_path_factory):
    """The folder of the runs that a release has left."""
    folder = tmp_path_factory.mktemp(request.param)
    try:
        asked = ["git", "archive", request.param, "ensemble"]
        archive = subprocess.run(asked, cwd=ROOT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the release {request.param} is not in this checkout's git history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    launch(sys.executable, SCRIPT, folder, cwd=folder, env=os.environ | {"PYTHONPATH": str(folder / "release")})
    return folder


def test_each_release_s_runs_go_on(left, capsys):
    """It is one test, so that the release runs only once."""
    cases = [case for case in CASES if (left / f"{case[0]}, finished.h5").exists()]
    assert len(cases) >= 18
    for stem, method, name in cases:
        whole = check_that_it_stays_as_it_is(left / f"{stem}, finished.h5", method, name)
        for how in "interrupted", "killed":
            check_that_it_goes_on(left / f"{stem}, {how}.h5", method, name, whole)
            assert "its bits will differ from an unbroken run's" in capsys.readouterr().err

    profiled = en.profile(left / "auto on wave, finished.h5", RUNS["problem_of"]("wave")[0], progress=False)
    assert profiled.profiles["w"].high - profiled.parameters["w"] == pytest.approx(2 * profiled.errors["w"], rel=0.1)

    problem, watched = RUNS["problem_of"]("peaks")
    watched.model = lambda p: 1.01 * RUNS["peaks"](p)
    with pytest.raises(en.InputError, match="the model has changed"):
        RUNS["solve"](left / "auto on peaks, finished.h5", en.Auto(), problem)


def test_a_run_from_a_later_release_goes_on_whatever_its_private_state_holds(tmp_path):
    path = tmp_path / "run.h5"
    with pytest.raises(KeyboardInterrupt):
        RUNS["solve"](path, en.Auto(), RUNS["problem_of"]("wave", most=300)[0])
    contents = files.read(path)
    contents.attributes["state_version"] += 1
    contents.state = [part.replace(b'"record","auto.', b'"record","else.') for part in contents.state]
    with contextlib.closing(files.Writer(path)) as writer:
        writer.fold(contents, last=True)
    assert RUNS["solve"](path, en.Auto(), RUNS["problem_of"]("wave")[0]).parameters["w"] == pytest.approx(3.1, abs=0.05)


def check_that_it_stays_as_it_is(path, method, name):
    before = path.read_bytes()
    result = RUNS["solve"](path, method, RUNS["problem_of"](name)[0])
    assert path.read_bytes() == before and str(result) == str(en.load(path)), path
    return fit_of(result)


def check_that_it_goes_on(path, method, name, whole):
    before = fit_of(en.load(path))
    assert before.reason == "interrupted" and before.evaluations > 0.25 * whole.evaluations, path
    problem, watched = RUNS["problem_of"](name)
    after = fit_of(RUNS["solve"](path, method, problem))

    assert after.reason in (whole.reason, "finished") and before.evaluations < after.evaluations <= RUNS["BUDGET"], path
    assert after.evaluations <= 1.5 * whole.evaluations + 200, path
    for table in "legs", "trace", "history":
        old = before.contents.table(table)["cost"]
        assert np.array_equal(after.contents.table(table)["cost"][: len(old)], old), path
    if after.inversion:
        done = {p.tobytes() for p in np.load(path.with_suffix(".npy"))}
        assert sum(p.tobytes() in done for p in watched.points) <= 5, path  # to make sure of the model
        assert after.x == pytest.approx(whole.x, abs=1e-3) and after.evaluations == whole.evaluations, path
        return
    assert after.cost <= before.cost + 1e-6 * abs(before.cost), path
    assert len(watched.points) <= after.evaluations - before.evaluations + CHECKING, path
    for minimum in before.minima[1:]:
        same = [new for new in after.minima if new.cost == pytest.approx(minimum.cost, rel=2e-4)]
        assert sum(new.hits for new in same) >= minimum.hits, path
    if isinstance(method, en.Multistart):
        assert set(after.contents.table("legs")["chain"]) == {-1, *range(method.starts)}, path
        assert sum(minimum.hits for minimum in after.minima) <= method.starts + 1, path
    if isinstance(method, en.Auto):
        assert after.cost <= whole.cost * (1 + 1e-4) + 1e-9, path
