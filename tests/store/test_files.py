import contextlib
import errno
import functools
import io
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from support import (
    ENSEMBLE,
    ROOT,
    WAVE,
    WAVE_BOX,
    T,
    box,
    command,
    command_json,
    launch,
    running,
    wait_until,
    wave,
    write,
)

import ensemble as en
from ensemble.results.result import fit_of
from ensemble.run.recording import recorder
from ensemble.run.scheduling import dispatch
from ensemble.store import codec, contents, files, hdf5, lock

FORMATS = Path(__file__).parent / "formats"


@pytest.fixture
def version_1(tmp_path):
    """A run of annealing on `wave` that was killed: its file, and a journal of later work."""
    for name in "1.h5", "1.h5.journal":
        shutil.copy(FORMATS / name, tmp_path)
    return tmp_path / "1.h5", tmp_path / "1.h5.journal"


def test_plain_h5py_reads_everything(tmp_path):
    bounds = {p.name: (p.low, p.high) for p in WAVE_BOX}
    result = en.fit("a*exp(-k*x)*sin(w*x) + c", T, WAVE, bounds=bounds, sigma=0.05, seed=4, output=tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        assert [file.attrs[key] for key in ("format_version", "seed", "method", "reason")] == [
            1,
            4,
            "auto",
            "confident",
        ]
        assert file["legs/x"].dims[1][0].asstr()[()].tolist() == ["a", "k", "w", "c"]
        assert file["legs/evaluations"][()].sum() == file.attrs["evaluations"] == result.evaluations
        assert (file["best/predicted"][()] - file["data/observations"]) / 0.05 == pytest.approx(
            file["best/residuals"][()]
        )
        assert np.array_equal(file["data/columns/x"], T) and np.array_equal(file["best/x"], result.x)
        assert json.loads(file["settings/method"][()]) == {"name": "auto"}
    assert str(en.load(tmp_path / "run.h5")) == str(result) and os.listdir(tmp_path) == ["run.h5"]


def opened_by_xarray(path):
    """Every group by its path, once xarray has found in it just what Ensemble's own reader finds."""
    opened = {}

    def visit(place, ours):
        group = opened[place] = xarray.load_dataset(path, group=place, engine="h5netcdf")
        assert set(group.variables) == {key for key, value in ours.items() if not isinstance(value, dict)}
        with h5py.File(path) as file:
            assert set(file[place]) == set(ours)
        for key, value in ours.items():
            if isinstance(value, dict):
                visit(f"{place}/{key}", value)
            else:
                found = group[key].values
                np.testing.assert_array_equal(found.astype(str) if found.dtype.kind == "S" else found, value)

    for name, group in files.read(path).groups.items():
        visit(name, group)
    for name in "/", "state":
        xarray.load_dataset(path, group=name, engine="h5netcdf")
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        return {place: tree[place].to_dataset().load() for place in opened}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_xarray_opens_a_studied_fit_with_its_parameters_labelled(tmp_path):
    x = np.arange(1.0, 7)
    columns = {"observation": x, "parameter_name": x**2, "höhe": np.sqrt(x)}
    settings = {"sigma": 0.1 * np.eye(6) + 0.01, "constraints": ["a < 50"], "output": tmp_path / "run.h5"}
    fitted = en.fit("a*observation + b*parameter_name + höhe", columns, 3 * x + np.sin(x), seed=1, **settings)
    result = en.sample(en.profile(fitted), draws=20)
    groups = opened_by_xarray(tmp_path / "run.h5")
    assert {"constraints", "intervals", "data/covariance"} < set(groups) and groups["failures"].x.shape == (0, 2)
    assert groups["best"].covariance.sel(parameter_name="a", other_parameter_name="b") == result.covariance[0, 1]
    assert np.array_equal(groups["posterior"].x.sel(parameter_name="b"), result.posterior.draws["b"])
    assert groups["minima"].x.sel(parameter_name="b")[0] == result.parameters["b"]
    assert list(groups["profiles"].parameter_name) == list(groups["legs"].parameter_name) == ["a", "b"]
    assert list(files.read(tmp_path / "run.h5").groups["data"]["columns"]) == list(columns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("highest", [1.0, -9.0])
def test_xarray_opens_a_run_with_failures_and_no_data(tmp_path, highest):
    problem = en.Problem(box(2, -2, 2), residuals=lambda p: [p[0] + p[1] - 1, 1] if p[0] < highest else 1 / 0)
    en.solve(problem, en.Annealing(steps=100), seed=1, output=tmp_path / "run.h5")
    groups = opened_by_xarray(tmp_path / "run.h5")
    assert groups["failures"].x.sel(parameter_name="p0").min() >= highest and not groups["data"].data_vars


@pytest.mark.slow
def test_xarray_opens_a_table_with_awkward_headings_and_a_built_in_model(tmp_path):
    write(tmp_path, flow_csv="Q (m3/s),in/out,h\n1,5,2.1\n2,3,3.9\n3,4,6.2\n4,1,7.9\n")
    command("fit", "flow.csv", "h = a*'Q (m3/s)' + b*'in/out'", cwd=tmp_path)
    assert len(opened_by_xarray(tmp_path / "flow.h5")["data/columns"].data_vars) == 2
    command("run", ROOT / "launch/plume/campaign.toml", "--evaluations", 50, "--backend", "serial", cwd=tmp_path)
    assert "model/weather" in opened_by_xarray(tmp_path / "campaign.h5")


def test_a_version_1_file_and_journal_open_whole(version_1):
    expected = json.loads((FORMATS / "1.json").read_text())
    path, journal = version_1
    for key in "with the journal", "alone":
        result = en.load(path)
        rows = {name: len(fit_of(result).contents.table(name)["chain"]) for name in ("legs", "trace", "exchanges")}
        assert {"parameters": result.parameters, "evaluations": result.evaluations, "rows": rows} == expected[key]
        assert result.cost == pytest.approx(wave(result.x) @ wave(result.x)) and result.reason == "interrupted"
        journal.unlink(missing_ok=True)


def test_a_version_1_file_with_few_tables_is_reported(version_1):
    result = en.load(version_1[0])
    result.report(page := version_1[0].with_suffix(".html"))
    assert "The best cost so far" in page.read_text() and "could not be drawn" not in page.read_text()


def test_a_version_1_file_with_profiles_and_samples_opens_whole():
    result = en.load(FORMATS / "1-studied.h5")
    assert [(p.low, p.high, p.low_end) for p in result.profiles.values()] == [
        (1.0, 3.148945617009895, "bound"),
        (0.9257419628805056, 1.0784754814656268, "closed"),
    ]
    assert result.posterior.draws["tau"].mean() == pytest.approx(0.9946273794690772, rel=1e-14)
    assert "the product a*b = 3.0217 ± 0.0558" in result.warnings[0]


def test_a_torn_tail_is_dropped(version_1):
    path, journal = version_1
    whole, counts = journal.read_bytes(), []
    for size in np.linspace(0, len(whole), 40).astype(int):
        journal.write_bytes(whole[:size])
        counts.append(en.load(path).evaluations)
    assert counts == sorted(counts) and len(set(counts)) > 2
    for tail in b"\0" * 500, b"garbage" * 9:
        journal.write_bytes(whole + tail)
        assert en.load(path).evaluations == counts[-1]


def test_damage_inside_the_journal_is_named(version_1):
    path, journal = version_1
    whole = journal.read_bytes()
    for at in 3, 20, 40, 165, len(whole) // 3:
        journal.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        with pytest.raises(en.InputError, match=r"journal is damaged at byte"):
            en.load(path)


def test_damaged_foreign_and_newer_files_are_named(version_1):
    path, _ = version_1
    whole = path.read_bytes()
    with h5py.File(path) as file:
        at = file["best/x"].id.get_chunk_info(0).byte_offset
    for data, words in (
        (whole[:9000], "damaged"),
        (whole[:at] + b"!!" + whole[at + 2 :], "damaged"),
        (b"x,y", "not HDF5"),
    ):
        path.write_bytes(data)
        with pytest.raises(en.InputError, match=words):
            en.load(path)
    for attributes, words in ({}, "not an Ensemble results file"), ({"format_version": 2}, "version 2, newer"):
        with h5py.File(path, "w") as file:
            file.attrs.update(attributes)
        with pytest.raises(en.InputError, match=words):
            en.solve(en.Problem(WAVE_BOX, residuals=wave), output=path, resume=True)


@pytest.mark.parametrize("node", [["record", "Popen", {}], ["array", "|O", [1], 0], ["array", "<f8", [10**12], 0]])
def test_decoding_builds_nothing_but_records_and_numbers(node):
    text = json.dumps(node).encode()
    with pytest.raises(ValueError, match=r"unknown kind|buffer"):
        codec.decode(len(text).to_bytes(8, "little") + text + bytes(8))


def test_the_trace_is_thinned_to_its_limit(monkeypatch):
    monkeypatch.setitem(contents.MOST_ROWS, "trace", 300)
    result = en.solve(en.Problem(WAVE_BOX, residuals=wave, vectorized=True), en.Annealing(chains=4, steps=500), seed=1)
    assert sorted(set(result.trace["step"])) == list(range(0, 500, 8))


@pytest.mark.slow
def test_readers_are_welcome_and_a_second_writer_is_not(tmp_path):
    model = """
        import time
        from ensemble.run.recording import recorder
        recorder._SHARE = 1.0  # Otherwise one slow rewrite of the file puts off the next for a hundred times as long.
        def r(p):
            time.sleep(0.003)
            return [p[0] ** 3 - 0.2, 1]
    """
    write(
        tmp_path,
        model_py=model,
        c_toml='model.residuals = "model.py:r"\nparameters.x = { low = 0, high = 1 }\nstop.confidence = false',
    )
    words = ["run", "c.toml", "--output", "run.h5", "--backend", "serial", "--evaluations", "1e12"]  # It never ends.
    path = tmp_path / "run.h5"
    counts = []

    def has_passed(count):
        counts.append(en.load(path).evaluations)
        return counts[-1] > count

    def in_the_file_alone():
        with h5py.File(path) as file:
            return file.attrs["evaluations"]

    with running(*words, cwd=tmp_path):
        wait_until(path.exists)
        with h5py.File(path) as held:
            first = held.attrs["evaluations"]
            wait_until(lambda: has_passed(first) and in_the_file_alone() > first)
            assert held.attrs["reason"] == "running" and held.attrs["evaluations"] == first
        before_refusals = counts[-1]
        assert command_json("show", "run.h5", cwd=tmp_path)["reason"] == "running"
        for flag in "--resume", "--overwrite":
            assert "Another run" in command(*words, flag, cwd=tmp_path, status=2).stderr
        wait_until(lambda: has_passed(before_refusals))
    assert counts == sorted(counts) and en.load(path).evaluations >= counts[-1]


def test_a_lock_from_another_machine_holds_only_while_it_beats(tmp_path, monkeypatch):
    (theirs := tmp_path / "run.h5.lock").write_text(json.dumps({"machine": "node7", "pid": 1, "birth": 0}))
    refused = threading.Event()

    def beat():
        while not refused.wait(0.05):
            theirs.touch()

    monkeypatch.setattr(lock, "_SILENCE", 240.0)
    (owner := threading.Thread(target=beat)).start()
    try:
        with pytest.raises(en.InputError, match="process 1 on node7"):
            lock.Lock(tmp_path / "run.h5")
    finally:
        refused.set()
        owner.join()
    monkeypatch.setattr(lock, "_SILENCE", 0.2)
    lock.Lock(tmp_path / "run.h5").release()
    assert not theirs.exists()


def test_contents_are_vouched_for_only_until_the_file_changes(tmp_path):
    path = tmp_path / "run.h5"
    result = en.fit("a*x", [1, 2, 3], [2, 4, 7], seed=1, output=path)
    before = files.read(path)
    assert files.still_holds(path, before)
    en.profile(result)
    assert not files.still_holds(path, before)
    after = files.read(path)
    (tmp_path / "run.h5.journal").touch()
    assert not files.still_holds(path, after)


def test_bad_input_found_late_puts_an_overwritten_file_back(tmp_path):
    en.solve(en.Problem(WAVE_BOX, residuals=wave), "marquardt", output=tmp_path / "run.h5")
    before = (tmp_path / "run.h5").read_bytes()
    with pytest.raises(en.InputError):
        en.solve(en.Problem(box(2, 0, 1), cost=lambda p: p), output=tmp_path / "run.h5", overwrite=True)
    assert (tmp_path / "run.h5").read_bytes() == before and os.listdir(tmp_path) == ["run.h5"]


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_good_state_and_gives_the_result(tmp_path):
    script = """
        import resource, sys
        import ensemble as en
        if sys.argv[1] == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))
        problem = en.Problem([en.Parameter("x", 0, 1)], residuals=lambda p: [p[0] ** 2 - 0.25, 1])
        result = en.solve(problem, en.Multistart(starts=2000, batch=5), seed=1, output="run.h5", resume=True)
        print(result.reason, round(result.x[0], 6))
    """
    write(tmp_path, script_py=script)
    done = launch(sys.executable, "script.py", "full", cwd=tmp_path)
    assert done.stdout.split()[1] == "0.5" and done.stderr.count("Cannot write to") == 1
    assert en.load(tmp_path / "run.h5").reason == "interrupted"
    assert launch(sys.executable, "script.py", "roomy", cwd=tmp_path).stdout.split() == ["finished", "0.5"]


def test_a_model_that_never_works_replaces_nothing_and_can_be_mended(tmp_path):
    good, broken = en.Problem(WAVE_BOX, residuals=wave), en.Problem(WAVE_BOX, residuals=lambda p: 1 / 0)
    assert en.solve(broken, output=tmp_path / "run.h5", resume=True).reason == "failed"
    assert en.solve(good, output=tmp_path / "run.h5", resume=True).reason == "confident"
    assert en.solve(broken, output=tmp_path / "run.h5", overwrite=True).reason == "failed"
    assert en.load(tmp_path / "run.h5").reason == "confident" and os.listdir(tmp_path) == ["run.h5"]


def test_a_bit_that_is_flipped_anywhere_is_found(tmp_path):
    result = en.fit("a*exp(-x/tau) + c", T, np.exp(-T) + 1, seed=1, output=(path := tmp_path / "run.h5"))
    whole = path.read_bytes()
    text = [whole.find(b") + c") + 2, whole.find(b"confident"), whole.find(b"GCOL") + 24]
    for at in [*text, *range(8, len(whole), 1999), 29, 35, len(whole) - 10, len(whole) - 1]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
        with pytest.raises(en.InputError, match="is damaged"):
            en.load(path)
    path.write_bytes(whole + bytes(500))  # as a tape pads it
    assert str(en.load(path)) == str(result)


def test_a_file_that_its_user_has_changed_with_h5py_still_opens(tmp_path):
    en.fit("a*x", [1, 2, 3], [2, 4, 7], seed=1, output=tmp_path / "run.h5")
    for change in lambda file: file["best/x"].__setitem__(0, 5), lambda file: file.attrs.create("site", "north"):
        with h5py.File(tmp_path / "run.h5", "r+") as file:
            change(file)
        assert en.load(tmp_path / "run.h5").x == [5]


def test_a_wrong_length_in_the_text_of_a_file_with_no_seal_is_found(version_1):
    whole = bytearray(version_1[0].read_bytes())
    at = whole.find(b"GCOL") + 16
    while whole[at : at + 2] != b"\0\0":
        last = at
        at += 16 + -(-int.from_bytes(whole[at + 8 : at + 16], "little") // 8) * 8
    whole[last + 9] ^= 2  # HDF5 would loop on it for ever.
    version_1[0].write_bytes(whole)
    with pytest.raises(en.InputError, match="is damaged"):
        en.load(version_1[0])


@pytest.mark.parametrize(("number", "times", "words"), [(errno.ESTALE, 2, None), (errno.EIO, 1, "Cannot read")])
def test_an_error_of_the_disk_is_no_damage_and_a_stale_handle_is_opened_again(version_1, number, times, words):
    class Failing(io.FileIO):
        def read(self, size=-1):
            if self.tell() and left and left.pop():
                raise OSError(number, os.strerror(number))
            return super().read(size)

    class OnNfs(type(Path())):
        def open(self, *_):
            return Failing(self)

    left = [True] * times
    with pytest.raises(en.InputError, match=words) if words else contextlib.nullcontext():
        assert hdf5.read(OnNfs(version_1[0])).attributes["method"] == "annealing"


@pytest.mark.slow
def test_the_journal_stays_near_the_size_of_the_file_and_a_reader_holds_little_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "SLOW", 0.0)
    monkeypatch.setattr(files, "_LEAST_FULL", 2_000_000)
    monkeypatch.setattr(recorder, "_SOONEST_FOLD", math.inf)
    path = tmp_path / "run.h5"
    seen = []

    def model(p):
        tracemalloc.start()
        files.read(path, with_state=False)
        seen.append(
            [path.stat().st_size, files.journal.path_of(path).stat().st_size, tracemalloc.get_traced_memory()[1]]
        )
        tracemalloc.stop()
        return np.tile(wave(p), 250)

    en.solve(en.Problem(WAVE_BOX, residuals=model), seed=1, output=path, stop=en.Stop(70, confidence=None))
    file, journal, _ = np.max(seen, axis=0)
    held = np.median([peak for _, size, peak in seen if size > 1.5e6])  # Another thread may allocate meanwhile.
    assert 1.5e6 < journal < max(2 * file, 2e6) + 0.5e6 and held < file + 1e6


def test_a_run_that_fills_the_disk_puts_back_the_file_that_it_overwrote_and_keeps_its_own_work(tmp_path):
    en.solve(en.Problem(WAVE_BOX, residuals=wave), "marquardt", output=tmp_path / "run.h5")
    before = (tmp_path / "run.h5").read_bytes()
    write(tmp_path, d_csv="x,y\n1,2\n2,4.1\n3,5.9\n4,8.2\n")
    words = ["fit", "d.csv", "y = a*x^b", "--method", "annealing", "--backend", "serial", "--output", "run.h5"]
    limited = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (150_000, 150_000))
    done = command(*words, "--evaluations", 9000, "--overwrite", cwd=tmp_path, status=1, preexec_fn=limited)
    assert (tmp_path / "run.h5").read_bytes() == before and "--output run-2.h5 --resume" in done.stderr
    assert en.load(tmp_path / "run-2.h5").reason == "interrupted"


@pytest.mark.slow
def test_the_file_that_is_overwritten_outlasts_any_number_of_crashes_and_keeps_its_permissions(tmp_path):
    good = en.solve(en.Problem(WAVE_BOX, residuals=wave), "marquardt", output=(path := tmp_path / "run.h5"))
    path.chmod(0o600)
    campaign = 'model.residuals = "m.py:r"\nparameters.x = { low = 0, high = 1 }'
    write(tmp_path, m_py="import os\nr = lambda p: os.abort()", c_toml=campaign)
    for _ in range(2):
        done = command("run", "c.toml", "--output", "run.h5", "--overwrite", cwd=tmp_path, status=1)
    assert "kept as" in done.stderr and en.load(tmp_path / "run.h5.former").cost == good.cost
    en.solve(en.Problem(WAVE_BOX, residuals=wave), "marquardt", output=path, overwrite=True)
    assert path.stat().st_mode & 0o777 == 0o600 and not list(tmp_path.glob("run.h5.*"))


def test_a_full_log_costs_no_result(tmp_path):
    campaign = 'model.residuals = "m.py:r"\nparameters.x = { low = 0, high = 1 }\nmethod.name = "marquardt"'
    write(tmp_path, m_py="r = lambda p: print(p, flush=True) or p**2 - 0.25", c_toml=campaign)
    with open("/dev/full", "w") as full:
        assert subprocess.run([*ENSEMBLE, "run", "c.toml"], cwd=tmp_path, stderr=full).returncode == 0
        done = subprocess.run([*ENSEMBLE, "show", "c.h5"], cwd=tmp_path, stdout=full, stderr=subprocess.PIPE, text=True)
    assert en.load(tmp_path / "c.h5").x == pytest.approx([0.5]) and en.load(tmp_path / "c.h5").failures == 0
    assert (done.returncode, done.stderr) == (1, "Error: Cannot write to standard output: No space left on device.\n")


@pytest.mark.parametrize("name", ["trace.csv", "report.html"])
def test_an_export_that_fails_leaves_the_earlier_one(tmp_path, name):
    result = en.solve(en.Problem(WAVE_BOX, residuals=wave), en.Annealing(steps=30), seed=1)
    export = result.report if name.endswith("html") else functools.partial(result.to_csv, table="trace")
    (tmp_path / name).write_text(before := "<!DOCTYPE html>\n<!-- An Ensemble report -->\n")
    if name.endswith("csv"):
        export(tmp_path / "first.csv")
        (tmp_path / name).write_text(before := (tmp_path / "first.csv").read_text())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(en.InputError, match="File too large"):
            export(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / name).read_text() == before and not list(tmp_path.glob(".*"))
