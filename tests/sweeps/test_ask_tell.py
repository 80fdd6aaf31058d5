import io
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from support import WAVE_BOX, box, launch, rastrigin, wave, write
from typer.testing import CliRunner

import ensemble as en
from ensemble.cli.app import app

BEST = en.solve(en.Problem(WAVE_BOX, residuals=wave), seed=1)


def finish(search, model=wave, batch=8, on_the_way=lambda points: points):
    while not search.done:
        points = on_the_way(search.ask(batch))
        search.tell(points, [model(p) for p in points])
    return search.result


@pytest.mark.parametrize("batch", [1, 1000])
@pytest.mark.parametrize(
    ("method", "given"),
    [
        ("auto", {"residuals": wave}),
        (en.Multistart(starts=6), {"residuals": wave}),
        ("nelder-mead", {"cost": rastrigin}),
    ],
)
def test_told_in_full_it_is_the_search_of_solve(method, given, batch):
    alone = en.solve(en.Problem(WAVE_BOX, **given), method, seed=2)
    result = finish(en.AskTell(WAVE_BOX, method, seed=2), *given.values(), batch)
    assert (result.x.tolist(), result.reason) == (alone.x.tolist(), alone.reason)
    assert np.array_equal(result.covariance, alone.covariance, equal_nan=True)
    assert alone.evaluations <= result.evaluations == len(result.runs) <= (1.2 if batch > 1 else 1) * alone.evaluations


def test_points_may_come_in_any_order_late_or_never():
    rng = np.random.default_rng(1)
    held = []

    def carelessly(points):
        held.extend(p for p in points if rng.random() > 0.15)
        rng.shuffle(held)
        return [held.pop() for _ in range(len(held) - len(held) // 3)]

    result = finish(en.AskTell(WAVE_BOX, seed=1), on_the_way=carelessly)
    assert result.reason == "confident" and result.cost == pytest.approx(BEST.cost)
    assert result.evaluations < 2 * BEST.evaluations


def test_a_point_that_is_never_told_becomes_a_failure():
    result = finish(en.AskTell(WAVE_BOX, seed=1), on_the_way=lambda points: points[points[:, 2] < 7])
    assert result.cost == pytest.approx(BEST.cost) and "never told" in result.summary(full=True)


def test_asking_twice_gives_other_points():
    search = en.AskTell(WAVE_BOX, seed=1)
    first, second = search.ask(4), search.ask(4)
    assert len(first) == len(second) == 1 and not np.array_equal(first, second)
    assert np.array_equal(search.pending, first)


@pytest.mark.parametrize(
    ("rounded", "said"),
    [
        (np.vectorize(lambda x: float(f"{x:.6g}"), otypes=[float]), "w to 6 digits"),
        (lambda x: x.round(4), "k to 4 decimals"),
        (lambda x: x.astype(np.float32).astype(float), "came back rounded"),
    ],
)
def test_points_may_be_rounded_before_they_are_run(rounded, said):
    result = finish(en.AskTell(WAVE_BOX, seed=1), on_the_way=rounded)
    assert result.reason == "confident" and result.cost == pytest.approx(BEST.cost, rel=1e-4)
    assert result.errors == pytest.approx(BEST.errors, rel=0.02) and result.evaluations < 3 * BEST.evaluations
    assert said in " ".join(result.summary().split())


@pytest.mark.parametrize("when", ["first", "last"])
def test_a_point_that_was_not_asked_for_leads_to_a_hidden_minimum(when):
    def model(p):
        return np.sum(p**2) - 20 * np.exp(-1e5 * np.sum((p - 3) ** 2))

    search = en.AskTell(box(2, -5, 5), seed=1)
    if when == "last":
        assert finish(search, model).cost == pytest.approx(0, abs=1e-9)
    search.tell([3.0003, 3.0004], model(np.array([3.0003, 3.0004])))
    assert finish(search, model).cost == pytest.approx(-2, abs=1e-4)


def test_failures_may_come_before_any_value():
    result = finish(en.AskTell(box(2, -5, 5), seed=1), lambda p: np.nan if p[0] < 1 else np.sum((p - 2) ** 2))
    assert result.x == pytest.approx([2, 2], abs=1e-4) and result.failures == result.runs.failed.sum() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, r: (x, r[:, 1:]), "40 residuals so far, but these have 39"),
        (lambda x, r: (x, r[:, 0]), "these have a cost"),
        (lambda x, r: (x, r[1:]), "It has shape"),
        (lambda x, r: (x[:, 1:], r), "each needs a row with a, k, w and c"),
        (lambda x, r: (x, [r[0], r[1, 2:], *r[2:]]), "rows of one length"),
        (lambda x, r: (np.vstack([x, [9, 1, 1, 1]]), np.vstack([r, r[0]])), "a = 9, which is outside its bounds"),
    ],
)
def test_what_is_refused_changes_nothing(change, message, tmp_path):
    search = en.AskTell(WAVE_BOX, seed=1, output=tmp_path / "search.h5")
    while len(points := search.ask(4)) < 3:
        search.tell(points, wave(points))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(en.InputError, match=message):
        search.tell(*change(points, wave(points)))
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert np.array_equal(search.pending, points)


def test_any_process_can_go_on_from_the_file(tmp_path):
    path = tmp_path / "search.h5"
    first = en.AskTell(WAVE_BOX, seed=1, output=path)
    with pytest.raises(en.InputError, match="exists"):
        en.AskTell(WAVE_BOX, output=path)
    for turn in range(24):
        points = first.ask(5)
        (en.AskTell(None, output=path, resume=True) if turn % 3 == 0 else first).tell(points, wave(points))
    assert en.load(path).reason == "waiting" and en.load(path).evaluations == len(en.load(path).runs)
    result = finish(en.AskTell(WAVE_BOX, output=path, resume=True), batch=5)
    unbroken = finish(en.AskTell(WAVE_BOX, seed=1), batch=5)
    assert np.array_equal(result.runs.x, unbroken.runs.x) and result.x.tolist() == en.load(path).x.tolist()
    with pytest.raises(en.InputError, match="had high = 5"):
        en.AskTell([en.Parameter("a", -5, 6), *WAVE_BOX[1:]], output=path, resume=True)


def test_a_search_of_another_release_goes_on_from_its_best_point(tmp_path):
    search = en.AskTell(WAVE_BOX, seed=1)
    for _ in range(30):
        search.tell(points := search.ask(4), wave(points))
    search.result.save(tmp_path / "search.h5")
    with h5py.File(tmp_path / "search.h5", "a") as file:
        file.attrs["state_version"] = 0
    again = en.AskTell(None, output=tmp_path / "search.h5", resume=True)
    assert again.result.cost == search.result.cost and finish(again).cost == pytest.approx(BEST.cost)


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*words, status=0):
        done = CliRunner().invoke(app, words)
        assert done.exit_code == status, done.output
        return done

    def ask(*words):
        return pd.read_csv(io.StringIO(command("ask", "s.h5", "-n", "9", *words).stdout))

    points = ask("-p", "a=0:9", "-p", "b=0.1:9:log", "--fix", "c=2", "--method", "marquardt", "--seed", "1")
    assert points.equals(ask("--pending"))
    while len(points):
        told = points.assign(first=points.a - 1, second=points.b - points.c, third=points.a * points.b - 2)
        told.iloc[::-1, ::-1].to_csv(tmp_path / "told.csv", index=False, sep=";", decimal=",", float_format="%.7g")
        printed = command("tell", "s.h5", "told.csv").stdout
        points = ask()
    assert en.load(tmp_path / "s.h5").x == pytest.approx([1, 2, 2]) and "The method finished" in printed
    write(tmp_path, told_csv="a,b,cost\n1,2,3\n")
    assert "no column 'third'" in command("tell", "s.h5", "told.csv", status=2).stderr
    write(tmp_path, told_csv="a,b,first,second,third\n1,2,-9999,0,0\n")
    assert "--missing -9999" in command("tell", "s.h5", "told.csv", status=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["s.h5", "told.csv"]


@pytest.mark.slow
def test_libensemble_drives_the_generator(tmp_path):
    script = """
        import numpy as np
        from gest_api.vocs import VOCS
        from libensemble import Ensemble
        from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
        from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
        from ensemble.gest import Generator

        def simulate(point):
            return {"f": -((point["x"] - 1) ** 2) - 3 * (point["y"] + point["shift"]) ** 2}

        if __name__ == "__main__":
            vocs = VOCS(variables={"x": [-3, 3], "y": [-2, 2]}, objectives={"f": "MAXIMIZE"}, constants={"shift": 0.5})
            generator = Generator(vocs, seed=1, output="search.h5")
            Ensemble(
                libE_specs=LibeSpecs(nworkers=3, comms="local"),
                sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
                gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=4),
                alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
                exit_criteria=ExitCriteria(sim_max=200),
            ).run()
    """
    write(tmp_path, run_py=script)
    launch(sys.executable, "run.py", cwd=tmp_path)
    assert en.load(tmp_path / "search.h5").x == pytest.approx([1, -0.5], abs=1e-3)


def test_a_round_point_of_ones_own_is_not_taken_for_rounding():
    search = en.AskTell(WAVE_BOX, seed=1)
    own = search.ask(1).round(1)
    search.tell(own, wave(own))
    result = finish(search)
    assert result.cost == pytest.approx(BEST.cost, rel=1e-9) and "rounded" not in result.summary()


def test_a_search_never_writes_over_another_that_has_taken_its_file(tmp_path):
    first = en.AskTell(WAVE_BOX, seed=1, output=tmp_path / "search.h5")
    second = en.AskTell(WAVE_BOX, seed=2, output=tmp_path / "search.h5", overwrite=True)
    viewer = en.AskTell(None, output=tmp_path / "search.h5", resume=True)
    second.tell(points := second.ask(), wave(points))
    for _ in range(2):
        with pytest.raises(en.InputError, match="its seed was 2"):
            first.ask()
    assert viewer.result.evaluations == 1


def test_settings_as_they_were_measured_and_filled_plates_use_up_the_budget():
    rng = np.random.default_rng(0)
    search = en.AskTell([en.Parameter("T", 20, 80), en.Parameter("ph", 4, 9)], seed=1, stop=en.Stop(evaluations=150))
    while not search.done:
        points = np.vstack([search.ask(4), search.explore(1)])
        points = np.clip(points + rng.normal(0, [0.1, 0.01], points.shape), [20, 4], [80, 9])
        search.tell(points, (points - [55.3, 7.13]) * [1, 5])
    assert search.result.x == pytest.approx([55.3, 7.13], rel=0.02) and search.result.evaluations < 155
