"""Choosing the starts, accounting for each, watching them, and keeping the work."""

import re
import tempfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import WAVE_BOX, Counted, box, differing, rastrigin, wave

import ensemble as en
from ensemble.engine import kept_runs

PROBLEM = en.Problem(WAVE_BOX, residuals=wave, vectorized=True)
NAMES = [p.name for p in WAVE_BOX]


def costs(x):
    return np.sum(wave(x) ** 2, axis=-1)


def words_of(result):
    return " ".join(str(result).split())


def first_points(parameters, starts=500, design="uniform", **more):
    problem = en.Problem(parameters, residuals=lambda p: p - 0.5, vectorized=True, **more)
    return en.solve(problem, en.Multistart(starts=starts, design=design), seed=1).starts["x0"]


@pytest.fixture(scope="module")
def census():
    return en.solve(PROBLEM, en.Multistart(starts=40), seed=1)


@pytest.mark.parametrize("method", [en.Multistart(starts=30), "auto", "marquardt", en.Annealing(steps=20)])
def test_each_row_is_true_of_the_model_and_the_counts_agree(method):
    result = en.solve(PROBLEM, method, seed=1)
    starts = result.starts
    assert starts["cost0"] == pytest.approx(costs(starts["x0"]), rel=1e-6)
    assert starts["cost"] == pytest.approx(costs(starts["x"]), rel=1e-6)
    assert np.bincount(starts["minimum"] + 1)[1:].tolist() == [minimum.hits for minimum in result.minima]
    joined = starts["minimum"] >= 0
    assert starts["cost"][joined] == pytest.approx([result.minima[i].cost for i in starts["minimum"][joined]], rel=1e-3)
    assert 0 < starts["evaluations"].sum() < result.evaluations and (starts["seconds"] > 0).all()


def test_a_plain_cost_has_its_first_costs_too():
    starts = en.solve(en.Problem(box(2, -5, 5), cost=rastrigin), en.Multistart(starts=5), seed=1).starts
    assert starts["cost0"] == pytest.approx(rastrigin(starts["x0"]))


def test_a_start_where_the_model_fails_is_drawn_again_unless_it_was_given():
    problem = en.Problem(WAVE_BOX, residuals=lambda p: wave(p) if p[2] < 5 else np.nan)
    result = en.solve(problem, en.Multistart(starts=30), seed=1)
    starts = result.starts
    assert starts["start"].tolist() == list(range(30)) and (starts["x0"][:, 2] < 5).all()
    assert f"drawn again: {np.count_nonzero(starts['redrawn'])} of them" in words_of(result)
    given = en.solve(problem, en.Multistart(starts=[[1, 1, 9, 0], [1, 1, 3, 0]]), seed=1)
    assert given.starts["status"].tolist() == ["failed", "converged"]
    assert "found by 1 of 2" in words_of(given) and "1 ended where the model fails" in words_of(given)


def test_starts_that_a_budget_cut_short_are_listed():
    result = en.solve(PROBLEM, en.Multistart(starts=20), seed=1, stop=en.Stop(200))
    unfinished = np.count_nonzero(result.starts["status"] == "unfinished")
    assert unfinished and f"{unfinished} had not ended" in words_of(result)
    assert f"Of 20 starts, {len(result.starts['x']) - unfinished} are done" in words_of(result)


def test_starts_are_drawn_from_their_range_and_the_whole_box_is_searched():
    x0 = first_points([en.Parameter("a", -9, 9, start=(2, 4)), en.Parameter("k", 1e-6, start=(1, 100), log=True)])
    assert x0[0] == pytest.approx([3, 10])
    assert stats.kstest(x0[:, 0], "uniform", (2, 2)).pvalue > 1e-3
    assert stats.kstest(np.log10(x0[:, 1]), "uniform", (0, 2)).pvalue > 1e-3
    assert en.fit("a*x", [1, 2], [7, 14], start={"a": (1, 2)}, seed=1).x == pytest.approx([7])


@pytest.mark.parametrize(
    ("start", "words"), [((-1, 2), "outside its bounds"), ((2, 1), "above 2"), ((1, 2, 3), "range")]
)
def test_a_bad_range_is_refused(start, words):
    with pytest.raises(en.InputError, match=words):
        en.Parameter("a", 0, 9, start=start)


def test_starts_follow_the_priors_within_the_bounds():
    parameters = [en.Parameter("a", 0, prior=(1, 2)), en.Parameter("b"), en.Parameter("c"), en.Parameter("d", 0, 1)]
    x0 = first_points(parameters, design="prior", priors=en.Prior({"b": 5, "c": 0}, [[1, 0.8], [0.8, 1]]))
    assert stats.kstest(x0[:, 0], stats.truncnorm(-0.5, np.inf, 1, 2).cdf).pvalue > 1e-3
    assert x0[:, 1].mean() == pytest.approx(5, abs=0.15) and np.corrcoef(x0.T)[1, 2] == pytest.approx(0.8, abs=0.06)
    assert stats.kstest(x0[:, 3], "uniform").pvalue > 1e-3
    with pytest.raises(en.InputError, match="no parameter has one"):
        first_points(parameters[1:], design="prior")


@pytest.mark.parametrize(("design", "k"), [("latin", 13), ("sobol", 16)])
def test_a_design_puts_one_start_in_each_slice_of_each_axis(design, k):
    assert np.sort((first_points(box(3, 0, 1), k, design) * k).astype(int), axis=0).T.tolist() == [list(range(k))] * 3


def test_columns_are_matched_by_name_and_the_rest_are_named(tmp_path, capsys):
    frame = pd.DataFrame({"w": [3.0, 9.5], "note": [1, 2], "c": [0, 1], "k": [0.5, 2], "a": [1, -1]})
    frame.rename(columns={"w": "W"}).to_csv(tmp_path / "index.csv")
    frame.to_csv(tmp_path / "german.csv", sep=";", decimal=",", index=False)
    for starts in frame, frame.to_dict("list"), tmp_path / "index.csv", str(tmp_path / "german.csv"):
        x0 = en.solve(PROBLEM, en.Multistart(starts=starts), seed=1).starts["x0"]
        assert x0 == pytest.approx(frame[NAMES].to_numpy()) and "ignored: note." in capsys.readouterr().err


@pytest.mark.parametrize("table", ["minima", "starts"])
def test_our_exports_are_starts_even_with_awkward_names(tmp_path, capsys, table):
    parameters = [
        en.Parameter(name, p.low, p.high) for name, p in zip(["cost", "=k", "w (1/s)", "x"], WAVE_BOX, strict=True)
    ]
    problem = en.Problem(parameters, residuals=wave, vectorized=True)
    first = en.solve(problem, en.Multistart(starts=20), seed=1)
    first.to_csv(tmp_path / "t.csv", table)
    x0 = en.solve(problem, en.Multistart(starts=tmp_path / "t.csv"), seed=1).starts["x0"]
    assert x0.tolist() == (first.starts["x"].tolist() if table == "starts" else [m.x.tolist() for m in first.minima])
    assert ("ignored: cost (start)" in capsys.readouterr().err) == (table == "starts")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,k,omega,c\n1,1,3,0\n", "no column for 'w'"),
        ("a,k,w,c\n1,1,3,0\n1,1,30,0\n", "line 3 has w = 30, which is outside"),
        ("a,k,w,c\n1,1,3,0\n1,,3,0\n1,1,3,0\n", "line 3 has no number for 'k'"),
        ("a,k,w,w,c\n1,1,3,4,0\n", "more than one column 'w'"),
        ("1,1,3,0\n", "no header"),
    ],
)
def test_a_bad_table_of_starts_is_refused(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(en.InputError, match=words):
        en.solve(PROBLEM, en.Multistart(starts=tmp_path / "t.csv"))


def test_a_warm_start_repeats_no_start_and_is_no_find(census):
    second = en.solve(PROBLEM, en.Multistart(starts=40), seed=1, from_run=census)
    third = en.solve(PROBLEM, en.Multistart(starts=40), seed=1, from_run=second)
    drawn = [run.starts["x0"][run.starts["status"] != "warm"] for run in (census, second, third)]
    assert len(np.unique(np.vstack(drawn), axis=0)) == sum(map(len, drawn))
    warm = second.starts["status"] == "warm"
    assert second.starts["x0"][warm] == pytest.approx(np.array([m.x for m in census.minima[:10]]))
    assert second.minima[0].hits == np.sum(~warm & (second.starts["cost"] < 1.001 * second.cost))
    assert f"of {len(drawn[1])} local searches" in words_of(second)


def test_every_earlier_run_gives_its_best(census):
    earlier = [en.solve(PROBLEM, en.Multistart(starts=[minimum.x]), seed=1) for minimum in census.minima[:3]]
    x0 = en.solve(PROBLEM, en.Multistart(starts=5), seed=1, from_run=earlier).starts["x0"]
    assert x0[:3] == pytest.approx(np.array([run.x for run in earlier]))


def test_minima_outside_new_bounds_do_not_pile_up(census):
    assert sum(minimum.x[2] > 4 for minimum in census.minima[:10]) > 2
    narrow = en.Problem([*WAVE_BOX[:2], en.Parameter("w", 2, 4), WAVE_BOX[3]], residuals=wave)
    w = en.solve(narrow, en.Multistart(starts=10), seed=1, from_run=census).starts["x0"][:, 2]
    assert ((w > 2) & (w < 4)).all()


def test_progress_tells_the_starts_the_hits_and_the_time_left(tmp_path, capsys):
    seen = []
    result = en.solve(PROBLEM, en.Multistart(starts=20, batch=1), seed=1, callback=seen.append, progress=True)
    during = [now for now in seen if 0 < now.starts_done < 20]
    assert [now.starts_done for now in during] == list(range(1, 20)) and {now.starts for now in during} == {20}
    assert [now.seconds_left for now in during] == pytest.approx(
        [now.seconds * (20 / now.starts_done - 1) for now in during], rel=0.5
    )
    assert seen[-1].hits == result.minima[0].hits and seen[-1].seconds_left == 0


@pytest.mark.parametrize("plot", ["costs", "progress", "spread"])
def test_plots_take_several_runs(tmp_path, census, plot):
    from matplotlib.figure import Figure

    en.solve(PROBLEM, seed=1).save(tmp_path / "auto.h5")
    drawn = getattr(en.plot, plot)({"$many$": census, "few": tmp_path / "auto.h5"}, Figure().subplots())
    labels = [ax.get_title() for ax in drawn] if plot == "spread" else [t.get_text() for t in drawn.get_legend().texts]
    assert labels == ["$many$", "few"]


def test_ctrl_c_with_no_output_leaves_the_work_within_reach(tmp_path, monkeypatch, census):
    def interrupted(p):
        if len(model.points) > census.evaluations / 2:
            raise KeyboardInterrupt
        return wave(p)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = Counted(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        en.solve(en.Problem(WAVE_BOX, residuals=model, vectorized=True), en.Multistart(starts=40), seed=1)
    assert caught.value.result.reason == "interrupted" and 0 < len(caught.value.result.starts["x"]) < 40
    path = re.search(r"output='(.*)'", caught.value.__notes__[-1])[1]
    finished = en.solve(PROBLEM, en.Multistart(starts=40), output=path, resume=True)
    assert finished.evaluations == census.evaluations and finished.starts["x"].tolist() == census.starts["x"].tolist()


@pytest.mark.parametrize("method", [en.Multistart(starts=6), "auto"])
def test_every_model_run_is_kept_with_its_local_search(tmp_path, method):
    def picky(p):
        if 7 < p[2] < 8:
            raise ValueError("too quick")
        return wave(p)

    model = Counted(picky)
    en.solve(en.Problem(WAVE_BOX, residuals=model), method, seed=1, keep_runs=True, output=tmp_path / "run.h5")
    result = en.load(tmp_path / "run.h5")
    runs = result.runs
    assert runs.names == NAMES and len(runs) == result.evaluations and runs.failed.sum() == result.failures > 0
    assert {tuple(x) for x in runs.x} <= {tuple(x) for x in model.points}
    assert set(runs.messages[runs.failed]) == {"ValueError: too quick"} and np.isnan(runs.outputs[runs.failed]).all()
    assert runs.outputs[~runs.failed] == pytest.approx(wave(runs.x[~runs.failed]))
    assert runs.cost[~runs.failed] == pytest.approx(costs(runs.x[~runs.failed]))
    assert [np.sum(runs.start == i) for i in result.starts["start"]] == result.starts["evaluations"].tolist()
    assert en.solve(PROBLEM, en.Multistart(starts=runs.best(2)), seed=1).starts["x0"] == pytest.approx(runs.best(2).x)


def test_kept_runs_end_at_their_limit_and_say_so(monkeypatch):
    monkeypatch.setattr(kept_runs, "MOST_VALUES", 100 * (4 + 40 + 3))
    result = en.solve(PROBLEM, en.Multistart(starts=6), seed=1, keep_runs=True)
    assert len(result.runs) == 100 and "Only the first 100 model runs are kept" in words_of(result)
    assert en.solve(PROBLEM, "marquardt", seed=1).runs is None


@pytest.mark.slow
def test_starts_and_runs_have_the_same_bits_on_workers(tmp_path):
    problem = en.Problem(WAVE_BOX, residuals=lambda p: wave(p) if p[2] < 9 else np.nan)
    for name, workers in ("serial.h5", None), ("dask.h5", 2):
        method = en.Multistart(starts=30, shard=(1, 2))
        en.solve(problem, method, seed=1, keep_runs=True, workers=workers, output=tmp_path / name)
    assert differing(tmp_path / "serial.h5", tmp_path / "dask.h5") == []


def test_a_resume_goes_on_keeping_runs_or_says_when_it_began(tmp_path):
    def solve(starts, **more):
        return en.solve(PROBLEM, en.Multistart(starts=starts), seed=1, output=tmp_path / "run.h5", resume=True, **more)

    first = solve(2)
    solve(4, keep_runs=True)
    last = solve(6)
    assert len(last.runs) == last.evaluations - first.evaluations
    assert f"The first {first.evaluations} model runs were made before" in words_of(last)
