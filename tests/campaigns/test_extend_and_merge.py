"""A run that is extended, or split and merged, against one whole run."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, WAVE, WAVE_BOX, Counted, T, box, command, command_json, launch, wave, write

import ensemble as en

PROBLEM = en.Problem(WAVE_BOX, residuals=wave, vectorized=True)
STARTS = 60


def solve(problem=PROBLEM, starts=STARTS, shard=None, design="uniform", seed=1, **more):
    return en.solve(problem, en.Multistart(starts=starts, shard=shard, design=design), seed=seed, **more)


def check_same(result, whole):
    assert [m.hits for m in result.minima] == [m.hits for m in whole.minima]
    assert [m.cost for m in result.minima] == pytest.approx([m.cost for m in whole.minima], rel=1e-4)
    for key in "start", "x0", "cost0", "x", "cost", "status", "minimum":
        assert result.starts[key].tolist() == whole.starts[key].tolist(), key
    assert result.reason == "finished" and result.errors == pytest.approx(whole.errors, rel=1e-4)


@pytest.fixture(scope="module")
def whole():
    result = solve()
    assert len(result.minima) > 3
    return result


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    paths = [tmp_path_factory.getbasetemp() / f"shard-{k}.h5" for k in (1, 2, 3, 4)]
    for k, path in enumerate(paths, 1):
        solve(shard=(k, 4), output=path)
    return paths


@pytest.mark.parametrize("design", ["uniform", "sobol"])
@pytest.mark.parametrize("is_saved", [False, True])
def test_more_starts_repeat_nothing_and_give_the_whole_run(tmp_path, design, is_saved):
    path = tmp_path / "run.h5"
    first = solve(starts=23, design=design, output=None if is_saved else path)
    if is_saved:
        first.save(path)
    model = Counted(wave)
    longer = solve(en.Problem(WAVE_BOX, residuals=model, vectorized=True), design=design, output=path, resume=True)
    check_same(longer, solve(design=design))
    new = longer.starts["evaluations"][23:].sum()
    assert new < len(model.points) < new + 120  # The rest compare the model, probe it and polish the best.


def test_a_longer_list_of_starts_extends_a_run_and_another_is_refused(tmp_path, whole):
    rows = whole.starts["x0"]
    solve(starts=rows[:3], output=tmp_path / "run.h5")
    assert solve(starts=rows[:5], output=tmp_path / "run.h5", resume=True).starts["x0"] == pytest.approx(rows[:5])
    with pytest.raises(en.InputError, match="not the first of these"):
        solve(starts=rows[1:9], output=tmp_path / "run.h5", resume=True)


def test_a_random_search_takes_more_samples(tmp_path):
    def search(samples):
        return en.solve(PROBLEM, en.RandomSearch(samples=samples), seed=1, output=tmp_path / "run.h5", resume=True)

    first, longer = search(20), search(200)
    assert longer.reason == "finished" and 5 * first.evaluations > longer.evaluations / 2 > first.evaluations


@pytest.mark.parametrize(
    ("method", "larger", "words"),
    [
        (en.Multistart(starts=4, design="latin"), en.Multistart(starts=8, design="latin"), "Latin hypercube"),
        (en.Annealing(steps=5), en.Annealing(steps=9), "cooling was laid out"),
        (en.TwoStage(samples=5, local="marquardt"), en.TwoStage(samples=9, local="marquardt"), "second stage"),
    ],
)
def test_a_method_that_cannot_grow_says_why(tmp_path, method, larger, words):
    en.solve(PROBLEM, method, seed=1, output=tmp_path / "run.h5")
    with pytest.raises(en.InputError, match=words):
        en.solve(PROBLEM, larger, output=tmp_path / "run.h5", resume=True)


@pytest.mark.parametrize(
    ("method", "words"),
    [(en.Multistart(starts=3), "more starts"), ("auto", "--confidence off"), ("marquardt", "--from")],
)
def test_more_evaluations_that_add_nothing_are_told_of(tmp_path, capsys, method, words):
    first = en.solve(PROBLEM, method, seed=1, output=tmp_path / "run.h5")
    again = en.solve(PROBLEM, method, stop=en.Stop(10**6), output=tmp_path / "run.h5", resume=True, progress=False)
    assert again.evaluations == first.evaluations and words in capsys.readouterr().err


def test_merged_shards_are_the_whole_run_and_an_ordinary_result(tmp_path, shards, whole):
    assert [len(en.load(path).starts["x"]) for path in shards] == [15] * 4
    merged = en.merge(shards[::-1], tmp_path / "all.h5")
    check_same(merged, whole)
    check_same(en.load(tmp_path / "all.h5"), whole)
    assert not merged.warnings
    own, other = (en.profile(one, PROBLEM, parameters="w").profiles["w"] for one in (merged, whole))
    assert (own.low, own.high) == pytest.approx((other.low, other.high), rel=1e-5)
    check_same(solve(starts=75, output=tmp_path / "all.h5", resume=True), solve(starts=75))


def test_a_start_counts_once_however_the_files_overlap(shards, whole):
    half = en.merge(shards[:2])
    merged = en.merge([half, whole, *shards[1:]])
    check_same(merged, whole)
    assert "leaves out 75" in " ".join(str(merged).split())


def test_seeds_and_methods_add_up_but_for_the_users_own_start(tmp_path):
    problem = en.Problem([*WAVE_BOX[:3], en.Parameter("c", -5, 5, start=1)], residuals=wave, vectorized=True)
    runs = [solve(problem, 10), solve(problem, 10, seed=2), en.solve(problem, seed=1)]
    merged = en.merge(runs, tmp_path / "all.h5")
    starts = merged.starts
    assert np.bincount(starts["series"]).tolist() == [10, 9, len(runs[2].starts["x"]) - 1]
    assert np.bincount(starts["minimum"] + 1)[1:].tolist() == [m.hits for m in merged.minima]
    assert merged.cost == pytest.approx(runs[2].cost)
    longer = solve(problem, len(starts["x"]) + 5, output=tmp_path / "all.h5", resume=True)
    assert np.bincount(longer.starts["series"]).tolist() == [15, 9, len(runs[2].starts["x"]) - 1]


def test_missing_and_unfinished_shards_are_named_and_a_resume_makes_them_up(tmp_path, shards, whole):
    cut = solve(shard=(2, 4), callback=lambda now: now.starts_done > 0)
    merged = en.merge([shards[0], cut], tmp_path / "all.h5")
    assert merged.reason == "interrupted" and [finding.code for finding in merged.findings] == ["incomplete"] * 2
    assert "shards 3-4 are missing; shard 2 is unfinished" in merged.warnings[0] and "result 2" in merged.warnings[1]
    assert "shard 4 is missing" in en.merge([merged, *shards[1:3]]).warnings[0]
    finished = solve(output=tmp_path / "all.h5", resume=True)
    check_same(finished, whole)
    assert not finished.warnings


def test_a_shard_that_has_seen_only_a_plateau_adds_no_minimum():
    def fit(shard=None):
        method = en.Multistart(starts=40, shard=shard)
        return en.fit(
            lambda x, a, k, c: a * np.exp(-k * x) + c, 10 + 9 * T, np.exp(-T), bounds=bounds, method=method, seed=1
        )

    bounds = {"k": (0, 100)}
    merged, whole = en.merge([fit((k, 8)) for k in range(1, 9)]), fit()
    assert [m.hits for m in merged.minima] == [m.hits for m in whole.minima]
    assert merged.starts["status"].tolist() == whole.starts["status"].tolist()


def test_shards_with_no_seed_share_one():
    assert [solve(starts=2, shard=(k, 2), seed=None).seed for k in (1, 2)] == [0, 0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": {"w": (0, 9)}}, "'w' had high = 9.0, not 15.0"),
        ({"y": WAVE + 1}, "data observations had"),
        ({"model": lambda x, a, w: a * np.cos(w * x)}, "at the same first point its model gave the cost"),
        ({"loss": "huber"}, "had loss"),
    ],
)
def test_another_problem_is_refused_by_its_difference(tmp_path, change, words):
    usual = {"model": lambda x, a, w: a * np.sin(w * x), "x": T, "y": WAVE, "bounds": {"w": (0, 15)}}
    runs = [en.fit(**usual | one, method=en.Multistart(starts=2), seed=1) for one in ({}, change)]
    with pytest.raises(en.InputError, match=f"Cannot merge result 2 with result 1.*{words}"):
        en.merge(runs, tmp_path / "all.h5")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"starts": 8, "shard": (0, 4)}, "count from 1"),
        ({"starts": 8, "shard": "5/4"}, "from 1 to 4"),
        ({"starts": 8, "shard": "two"}, "such as 2/8"),
        ({"shard": (1, 4)}, "number in all shards"),
        ({"starts": 3, "shard": (1, 4)}, "too few for 4 shards"),
    ],
)
def test_a_bad_shard_is_refused(settings, words):
    with pytest.raises(en.InputError, match=words):
        en.solve(PROBLEM, en.Multistart(**settings))


def test_the_same_whole_numbers_are_distinct_starts():
    problem = en.Problem(box(1, 0, 3, integer=True), cost=lambda p: (p[0] - 2) ** 2)
    merged = en.merge([solve(problem, 20, (k, 2)) for k in (1, 2)])
    assert merged.minima[0].hits == len(merged.starts["x"]) == 20


def test_no_file_is_replaced_unasked(tmp_path, whole):
    whole.save(tmp_path / "run.h5")
    for write_it in whole.save, lambda path, **more: en.merge([whole], path, **more):
        with pytest.raises(en.InputError, match="exists"):
            write_it(tmp_path / "run.h5")
        write_it(tmp_path / "run.h5", overwrite=True)
        check_same(en.load(tmp_path / "run.h5"), whole)


def test_a_file_of_the_first_release_gives_its_chains_and_can_be_merged(tmp_path):
    old = en.load(shutil.copy(ROOT / "tests/store/formats/1-studied.h5", tmp_path))
    assert set(old.starts["status"]) == {"unknown"} and np.isnan(old.starts["cost0"]).all()
    assert old.starts["cost"].min() == pytest.approx(old.cost, rel=1e-3) and (old.starts["minimum"] == 0).any()
    merged = en.merge([old, old])
    assert merged.cost == old.cost and len(merged.starts["x"]) == len(old.starts["x"])


CAMPAIGN = """
    seed = 1
    model.residuals = "model.py:residuals"
    parameters = { a = { low = 0, high = 3 }, w = { low = 0, high = 12, start = 1 }, c = { start = 0, fixed = true } }
"""
MODEL = """
    import numpy as np
    T = np.linspace(0, 6, 30)
    def residuals(p):
        return p[0] * np.sin(p[1] * T) + p[2] - np.sin(3 * T) - 0.2 - 0.01 * np.cos(40 * T)
"""


def test_the_commands(tmp_path):
    write(tmp_path, c_toml=CAMPAIGN, model_py=MODEL)
    for k in 1, 2:
        shard = command_json("run", "c.toml", "--starts", 12, "--shard", f"{k}/2", cwd=tmp_path)
    assert (shard["starts_done"], shard["starts"], shard["output"]) == (6, 6, "c-2-of-2.h5")
    files = "c-1-of-2.h5", "c-2-of-2.h5"
    assert command("show", *files, cwd=tmp_path).stdout.count(" 6/6 ") == 2
    assert command_json("merge", *files, cwd=tmp_path)["starts_done"] == 12

    changes = "-p", "w=2:4", "-p", "c=-1:1", "--fix", "a=1"
    refit = command_json("run", "c.toml", "--from", *files, *changes, "--output", "refit.h5", cwd=tmp_path)
    assert refit["parameters"] == pytest.approx({"a": 1, "w": 3, "c": 0.2}, abs=0.01)
    assert "c" in command_json("profile", "refit.h5", "c.toml", "-p", "c", cwd=tmp_path)["profiles"]
    assert "'k' is not a parameter" in command("run", "c.toml", "--fix", "k=1", cwd=tmp_path, status=2).stderr


@pytest.mark.slow
def test_the_scripts_of_a_pbs_array(tmp_path):
    """Each is run as PBS would run it. `cluster-configs/checks/slurm.sh` has those for Slurm, on a real one."""
    write(tmp_path, c_toml=CAMPAIGN, model_py=MODEL)
    given = {"CAMPAIGN": "c.toml", "OUTPUT": "all.h5", "STARTS": "9", "SHARDS": "2", "PBS_O_WORKDIR": str(tmp_path)}
    environment = os.environ | given | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for k, reason in ("1", "interrupted"), ("2", "finished"):
        for script in "pbs-array.pbs", "pbs-merge.pbs":
            launch("bash", ROOT / "cluster-configs" / script, cwd="/", env=environment | {"PBS_ARRAY_INDEX": k})
        assert en.load(tmp_path / "all.h5").reason == reason
    assert en.load(tmp_path / "all.h5").starts["start"].tolist() == list(range(9))


def count_distinct(*runs):
    x0 = np.vstack([run.starts["x0"][run.starts["status"] != "warm"] for run in runs])
    return len(np.unique(x0, axis=0)), len(x0)


def test_a_warm_start_from_a_merged_run_repeats_none_of_its_parts(whole):
    second = solve(starts=20, from_run=whole)
    distinct, count = count_distinct(whole, second, solve(starts=20, from_run=en.merge([whole, second])))
    assert distinct == count


def test_a_merged_list_goes_on_only_with_a_longer_one_and_keeps_its_warm_starts(tmp_path, whole):
    rows, path = whole.starts["x0"], tmp_path / "all.h5"
    earlier = solve(starts=[rows[-1]])
    merged = en.merge([solve(starts=rows[:6], shard=(1, 2), from_run=earlier)], path)
    assert "3 of the 7 starts are lacking" in merged.warnings[0]
    with pytest.raises(en.InputError, match="not the first of these"):
        solve(starts=rows[10:20], output=path, resume=True)
    longer = solve(starts=rows[:9], output=path, resume=True)
    assert longer.starts["x0"] == pytest.approx(np.vstack([earlier.x, rows[:9]]))


def test_a_merged_default_search_goes_on_with_new_starts(tmp_path):
    merged = en.merge([en.solve(PROBLEM, seed=seed) for seed in (1, 2)], tmp_path / "all.h5")
    stop = en.Stop(merged.evaluations + 1500, confidence=None)
    starts = en.solve(PROBLEM, stop=stop, output=tmp_path / "all.h5", resume=True).starts
    new = starts["x0"][(starts["series"] == 2) & (starts["status"] != "warm")]
    assert len(new) > 5 and not {tuple(x) for x in new} & {tuple(x) for x in merged.starts["x0"]}


def test_a_shard_whose_model_never_worked_is_named(shards):
    broken = solve(en.Problem(WAVE_BOX, residuals=lambda p: np.nan * wave(p), vectorized=True), shard=(4, 4))
    assert "shard 4 is missing" in en.merge([broken, *shards[:3]]).warnings[0]


def test_a_start_that_was_left_out_is_not_run_again(tmp_path):
    problem = en.Problem([*WAVE_BOX[:3], en.Parameter("c", -5, 5, start=(0, 1))], residuals=wave, vectorized=True)
    en.merge([en.solve(problem, "marquardt", seed=1), solve(problem, 10), solve(starts=5)], tmp_path / "all.h5")
    assert count_distinct(solve(problem, 20, output=tmp_path / "all.h5", resume=True)) == (20, 20)
    en.merge([solve(problem, 10), solve(starts=5)], tmp_path / "two.h5")  # Either's problem can resume it.
    assert count_distinct(solve(starts=20, output=tmp_path / "two.h5", resume=True)) == (20, 20)


def test_a_resume_leaves_the_warning_for_another_seed_s_shards(tmp_path):
    en.merge([solve(starts=10), solve(starts=10, shard=(1, 2), seed=2)], tmp_path / "all.h5")
    (warning,) = solve(starts=20, output=tmp_path / "all.h5", resume=True).warnings
    assert "seed 2), shard 2 is missing" in warning


@pytest.mark.parametrize("high", [6, 6.2])
def test_a_best_fit_that_the_probe_met_has_only_true_hits(high):
    x = np.linspace(0, 10, 40)
    y = 2 * np.sin(3 * x) + 0.1 * np.random.default_rng(0).standard_normal(40)

    def fit(shard=None):
        return en.fit(
            "a*sin(w*x) + c", x, y, bounds={"w": (0, high)}, method=en.Multistart(starts=12, shard=shard), seed=1
        )

    whole, shards = fit(), [fit((k, 6)) for k in range(1, 7)]
    assert any(shard.minima[0].hits == 0 for shard in shards)
    for run in whole, *shards:
        assert run.minima[0].hits == np.sum(run.starts["minimum"] == 0) == np.sum(run.starts["cost"] < 1.01 * run.cost)
    check_same(en.merge(shards), whole)
