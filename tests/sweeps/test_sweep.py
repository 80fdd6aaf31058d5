import os
import signal
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import WAVE_BOX, Counted, bits, box, command, command_json, launch, mpirun, wait_until, wave, write

import ensemble as en
from ensemble.store import bulk

WAVE = en.Problem(WAVE_BOX, residuals=wave)
MODEL = """
    import os, time
    import numpy as np
    import ensemble as en

    def residuals(p):
        with open("calls", "a") as calls:
            print(repr(float(p[0])), file=calls)
        time.sleep(float(os.environ.get("NAP", 0)))
        if p[0] > 0.9:
            raise ValueError("too large")
        return p[0] * np.arange(3) + p[1] + np.random.default_rng(en.worker().seed).random()
"""
CAMPAIGN = """
    seed = 1
    model.residuals = "model.py:residuals"
    parameters = { a = { low = 0, high = 1 }, b = { low = 1, high = 9, log = true } }
"""


def fragile(p):
    if p[0] > 4:
        raise ValueError("too large")
    return None if p[0] < -4 else wave(p)


def test_the_model_is_run_once_at_each_point_and_a_failure_is_a_marked_row():
    model = Counted(fragile)
    x = np.array([[-4.5, 1, 3, 0], [1, 1, 3, 0], [4.5, 1, 3, 0], [2, 0.3, 3.1, 0.5]])
    runs = en.sweep(en.Problem(WAVE_BOX, residuals=model), x)
    assert np.array_equal(model.points, x) and np.array_equal(runs.x, x)
    assert runs.failed.tolist() == [True, False, True, False] and runs.messages[2] == "ValueError: too large"
    assert np.array_equal(runs.outputs[[1, 3]], wave(x[[1, 3]])) and np.isnan(runs.outputs[[0, 2]]).all()
    assert runs.cost == pytest.approx([np.inf, np.sum(wave(x[1]) ** 2), np.inf, np.sum(wave(x[3]) ** 2)])
    assert np.array_equal(runs.best(3).x, x[[3, 1]])


def test_points_by_name_and_rows_of_the_free_parameters_are_the_same(tmp_path):
    parameters = [*box(2, 0, 9), en.Parameter("held", start=7, fixed=True), en.Parameter("sum", expr="p0 + p1")]
    problem = en.Problem(parameters, residuals=lambda p: p)
    frame = pd.DataFrame({"p1": [3.0, 4.0], "p0": [1.0, 2.0]})
    frame.to_csv(tmp_path / "points.csv", index=False)
    for points in frame, tmp_path / "points.csv", [[1, 3], [2, 4]], [[1, 3, 7, 4], [2, 4, 7, 6]]:
        assert en.sweep(problem, points).outputs.tolist() == [[1, 3, 7, 4], [2, 4, 7, 6]]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 1, 3]], r"shape \(1, 3\)"),
        ([[6, 1, 3, 0]], "row 0 has a = 6, which is outside its bounds"),
        ([[np.nan, 1, 3, 0]], "no number for 'a'"),
        (0, "number of points"),
        (10**8, "number of points"),
        (np.empty((0, 4)), "at least one row"),
    ],
)
def test_bad_points_are_refused(points, message):
    with pytest.raises(en.InputError, match=message):
        en.sweep(WAVE, points)


def test_draws_follow_the_prior():
    parameters = [
        en.Parameter("flat", 2, 3),
        en.Parameter("decades", 0.01, 100, log=True),
        en.Parameter("cut", 0, prior=(1, 2)),
        en.Parameter("whole", 1, 3, integer=True),
        *(en.Parameter(name) for name in "uv"),
    ]
    joint = en.Prior({"u": 1, "v": 2}, [[1, 1.6], [1.6, 4]])
    x = en.sweep(en.Problem(parameters, cost=lambda p: p[:, 0], priors=[joint], vectorized=True), 4000, seed=1).x
    expected = stats.uniform(2, 1), stats.loguniform(0.01, 100), stats.truncnorm(-0.5, np.inf, 1, 2)
    assert all(stats.kstest(column, law.cdf).pvalue > 0.01 for column, law in zip(x.T, expected, strict=False))
    assert np.bincount(x[:, 3].astype(int))[1:] / 4000 == pytest.approx([1 / 3] * 3, abs=0.03)
    assert np.cov(x[:, 4:].T) == pytest.approx(np.array(joint.covariance), rel=0.1)
    with pytest.raises(en.InputError, match="'u' has none"):
        en.sweep(en.Problem(parameters, cost=sum), 5)


def test_a_result_gives_its_posterior_and_the_best_rows_start_a_fit(tmp_path):
    runs = en.sweep(WAVE, 300, seed=1, output=tmp_path / "runs.h5")
    fit = en.solve(WAVE, en.Multistart(starts=runs.best(8)), seed=1)
    assert np.allclose(np.sort(fit.starts["x0"][:, 2]), np.sort(runs.best(8).x[:, 2])) and fit.cost < 0.2
    warm = en.solve(WAVE, en.Multistart(starts=10), from_run=tmp_path / "runs.h5", seed=1)
    assert np.allclose(np.sort(warm.starts["x0"][:, 2]), np.sort(runs.best(10).x[:, 2]))
    with pytest.raises(en.InputError, match="no posterior"):
        en.sweep(WAVE, fit)
    sampled = en.sample(fit, draws=10, chains=2, temperatures=1)
    assert en.sweep(WAVE, sampled).cost == pytest.approx(sampled.posterior.cost.ravel())
    with pytest.raises(en.InputError, match="table of model runs"):
        en.profile(tmp_path / "runs.h5", WAVE)


def test_a_resume_extends_it_and_refuses_other_points_or_another_model(tmp_path):
    settings = {"seed": 1, "output": tmp_path / "runs.h5", "resume": True}
    en.sweep(WAVE, 20, **settings)
    model = Counted(wave)
    longer = en.sweep(en.Problem(WAVE_BOX, residuals=model), 30, **settings)
    assert len(model.points) == 1 + 10 and np.array_equal(longer.outputs, en.sweep(WAVE, 30, seed=1).outputs)
    before = (tmp_path / "runs.h5").read_bytes()
    for problem, points, message in (
        (WAVE, 25, "it has 30 points, not 25"),
        (WAVE, longer.x[::-1], "its point number 1 was"),
        (en.Problem(WAVE_BOX, residuals=lambda p: 1.001 * wave(p)), 40, "the model has changed"),
    ):
        with pytest.raises(en.InputError, match=message):
            en.sweep(problem, points, **settings)
    assert (tmp_path / "runs.h5").read_bytes() == before


def test_large_outputs_stay_on_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "MOST_IN_MEMORY", 1000)
    t = np.linspace(0, 1, 5000)
    problem = en.Problem(box(1, 0, 1), residuals=lambda p: p[0] * t if p[0] < 0.9 else np.nan)
    en.sweep(problem, 100, seed=1, output=tmp_path / "runs.h5")
    tracemalloc.start()
    runs = en.sweep(problem, 2000, seed=1, output=tmp_path / "runs.h5", resume=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < runs.outputs.nbytes / 3
    expected = np.where(runs.x < 0.9, runs.x * t, np.nan)
    with h5py.File(tmp_path / "runs.h5") as file:
        assert np.array_equal(file["runs/outputs"], expected, equal_nan=True)
    en.sweep(problem, 3, output=tmp_path / "runs.h5", overwrite=True)
    assert np.array_equal(runs.outputs, expected, equal_nan=True) and os.listdir(tmp_path) == ["runs.h5"]


def test_a_full_disk_keeps_the_last_good_state(tmp_path):
    script = """
        import resource, signal
        import numpy as np
        import ensemble as en
        problem = en.Problem([en.Parameter("a", 0, 1)], residuals=lambda p: p[0] * np.ones(1000))
        en.sweep(problem, 20, seed=1, output="runs.h5")
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
        try:
            en.sweep(problem, 100, output="runs.h5", resume=True)
        except en.InputError as error:
            print(error)
    """
    write(tmp_path, run_py=script)
    assert "Cannot write to" in launch(sys.executable, "run.py", cwd=tmp_path).stdout
    assert len(en.load(tmp_path / "runs.h5").runs) == 20


def test_a_killed_sweep_repeats_no_finished_run(tmp_path):
    write(tmp_path, model_py=MODEL, c_toml=CAMPAIGN)
    words = "sweep", "c.toml", "40", "--backend", "serial"
    command(*words, "--output", "whole.h5", cwd=tmp_path)
    calls = tmp_path / "calls"
    calls.unlink()
    arguments = [sys.executable, "-m", "ensemble", *words, "--output", "cut.h5"]
    with subprocess.Popen(arguments, cwd=tmp_path, env=os.environ | {"NAP": "0.1"}, start_new_session=True) as process:
        wait_until(lambda: calls.exists() and len(calls.read_text().split()) >= 5)
        os.killpg(process.pid, signal.SIGKILL)
    begun = len(calls.read_text().split())
    partial = en.load(tmp_path / "cut.h5")
    assert partial.evaluations == np.count_nonzero(~np.isnan(partial.runs.cost)) >= begun - 1
    command(*words, "--output", "cut.h5", "--resume", cwd=tmp_path)
    assert len(calls.read_text().split()) == begun + 40 - partial.evaluations + 1  # and one, to know the model again
    assert _table(tmp_path / "cut.h5") == _table(tmp_path / "whole.h5")


def _table(path):
    return {key: value for key, value in bits(path).items() if not key.startswith("failures/")}


@pytest.mark.slow
def test_the_same_bits_on_every_back_end(tmp_path):
    future = "def later(p):\n    return {'later': 2.0 ** (9 * p[0]), 'both': p}"
    write(tmp_path, model_py=MODEL, c_toml=CAMPAIGN, future_py=future, d_csv="x,y\n1,2\n2,2.6\n3,3.4\n4,3.5\n5,4")
    command("fit", "d.csv", "y = v*x/(k + x)", "--seed", "1", cwd=tmp_path)
    command("sweep", "c.toml", "300", "--workers", "2", "--output", "dask.h5", cwd=tmp_path)
    found = []
    for name, ranks in ("serial", None), ("mpi", 3):  # The other two are made of sweeps, and Dask is slow to start.
        options = ["--backend", name, "--output"]
        command("sweep", "c.toml", "300", *options, f"{name}.h5", cwd=tmp_path, ranks=ranks)
        indices = command_json(
            "sensitivity", "c.toml", "--method", "morris", *options, f"s-{name}.h5", cwd=tmp_path, ranks=ranks
        )
        later = command_json(
            "forecast", "d.h5", "--of", "future.py:later", *options, f"f-{name}.h5", cwd=tmp_path, ranks=ranks
        )
        found.append((_table(tmp_path / f"{name}.h5"), indices["sensitivity"], later["forecasts"]))
    assert found[0] == found[1] and found[0][2]["later"]["method"] == "refitted"
    assert _table(tmp_path / "dask.h5") == found[0][0]


@pytest.mark.slow
def test_every_rank_gets_a_large_table(tmp_path):
    script = """
        import numpy as np
        import ensemble as en
        t = np.linspace(0, 1, 50_000)
        for output in "runs.h5", None:
            problem = en.Problem([en.Parameter("a", 0, 1)], residuals=lambda p: p * t)
            runs = en.sweep(problem, 100, backend="mpi", output=output)
            assert np.array_equal(runs.outputs, runs.x * t)
    """
    write(tmp_path, run_py=script)
    launch(*mpirun(3), sys.executable, "run.py", cwd=tmp_path)


def test_a_crash_and_a_hang_are_marked_rows():
    def model(p):
        if p[0] == 1:
            os._exit(9)
        while p[0] == 2:
            signal.pause()
        return p

    runs = en.sweep(en.Problem(box(1, 0, 3), residuals=model), [0, 1, 2, 3], timeout=1)
    assert runs.failed.tolist() == [False, True, True, False] and runs.outputs[3] == 3


def test_the_export_the_summary_and_the_report(tmp_path):
    runs = en.sweep(en.Problem(WAVE_BOX, residuals=fragile), 60, seed=1, output=tmp_path / "runs.h5")
    result = en.load(tmp_path / "runs.h5")
    assert f"60 evaluations, of which {runs.failed.sum()} failed; 40 outputs" in result.summary(full=True)
    result.to_csv(tmp_path / "runs.csv", "runs")
    table = pd.read_csv(tmp_path / "runs.csv", float_precision="round_trip")
    assert np.array_equal(table.filter(like="output["), runs.outputs, equal_nan=True)
    assert np.array_equal(en.sweep(WAVE, tmp_path / "runs.csv").x, runs.x)
    result.report(tmp_path / "runs.html")
    assert "The cost of each run" in (tmp_path / "runs.html").read_text()


@pytest.mark.parametrize("lengths", [[2, 3, 1, 3] * 20, [3, 2] * 40])
def test_a_run_with_fewer_outputs_than_others_has_failed(lengths):
    runs = en.sweep(en.Problem(box(1, 0, 3), residuals=lambda p: np.ones(int(p[0]))), lengths)
    assert runs.failed.tolist() == [length < 3 for length in lengths] == np.isinf(runs.cost).tolist()
    assert np.nansum(runs.outputs, axis=1).tolist() == lengths and len(set(runs.messages)) == 2


def test_a_resume_sees_a_change_in_the_smallest_output_of_runs_that_all_have_a_gap(tmp_path):
    def resume(factor, count):
        model = Counted(lambda p: [1e6, factor * p[0], np.nan])
        en.sweep(en.Problem(box(1, 1, 2), residuals=model), count, seed=1, output=tmp_path / "runs.h5", resume=True)
        return len(model.points)

    assert (resume(1e-6, 10), resume(1e-6, 12)) == (10, 3)
    with pytest.raises(en.InputError, match="the model has changed"):
        resume(2e-6, 14)


def test_a_finished_fit_that_goes_on_keeps_all_its_new_runs(tmp_path):
    settings = {"seed": 1, "output": tmp_path / "fit.h5", "resume": True}
    first = en.solve(WAVE, stop=en.Stop(confidence=0.5), **settings)
    longer = en.solve(WAVE, stop=en.Stop(confidence=0.999), keep_runs=True, **settings)
    assert len(longer.runs) == longer.evaluations - first.evaluations > 0
