import json
import os
import pty
import select
import subprocess
import time

import pytest
from support import command, command_json, reference, running, wait_until, write

LINE = "x,y\n1,2.1\n2,3.9\n3,6.2\n4,7.9\n"
SLOW = {
    "model_py": "import time\ndef r(p):\n    print('chatter')\n    time.sleep(0.01)\n    return [p[0] ** 3 - 0.2, 1]",
    "c_toml": '[model]\nresiduals = "model.py:r"\n[parameters]\nx = { low = 0, high = 1 }\n[stop]\nconfidence = false',
}
# A run that cannot reach its target, or end in any other way, until the file "go" exists.
HELD = {
    "model_py": """
        import os, time
        def r(p):
            print("chatter")
            time.sleep(0.01)
            return [p[0] ** 3 - 0.2, 0 if os.path.exists("go") else 1]
        """,
    "c_toml": SLOW["c_toml"] + "\ntarget = 0.9\nevaluations = 1_000_000_000",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "ranks", "backend"),
    [(["--backend", "serial"], None, "serial"), (["--workers", 2], None, "dask"), ([], 3, "mpi")],
)
def test_the_pumping_test(tmp_path, more, ranks, backend):
    theis = "h = -788/(4*pi*7*k) * exp1(30^2*Ss*1440/(4*k*t))"
    words = ["--columns", "t,h", "-p", "k=0.01:1e4:log", "-p", "Ss=1e-9:0.1:log", "--output", tmp_path / "run.h5"]
    result = command_json("fit", "piezometer_h30.txt", theis, *words, *more, cwd=reference("pumping"), ranks=ranks)
    assert result["parameters"] == pytest.approx({"k": 68.639, "Ss": 1.607e-5}, rel=2e-4)
    assert (result["backend"], result["observations"], result["reason"]) == (backend, 34, "confident")
    assert command_json("show", tmp_path / "run.h5", cwd=tmp_path) == result
    assert os.listdir(tmp_path) == ["run.h5"]


def test_the_hollow_sphere(tmp_path):
    def amplitude(radius):
        return f"3*(sin(x*{radius}) - x*{radius}*cos(x*{radius}))/x^3"

    formula = f"y = s*(({amplitude('(r+t)')} - {amplitude('r')}) / ((r+t)^3 - r^3))^2 + b"
    words = ["--sigma", "c3", "-p", "r=1:200", "-p", "t=1:200", "--seed", 1]
    result = command_json("fit", reference("saxs/apoferritin.txt"), formula, *words, cwd=tmp_path)
    assert result["cost"] == pytest.approx(836.981, abs=1e-3)
    assert result["parameters"] == pytest.approx({"s": 0.350632, "r": 40.325, "t": 23.372, "b": 0.0024636}, rel=5e-5)
    assert [result["errors"]["r"], result["errors"]["t"]] == pytest.approx([0.503, 0.812], abs=1e-3)


@pytest.mark.slow
def test_outputs_are_numbered_and_never_replaced_unasked(tmp_path):
    write(tmp_path, line_csv=LINE)
    assert [command_json("fit", "line.csv", "a*x", cwd=tmp_path)["output"] for _ in "12"] == ["line.h5", "line-2.h5"]
    assert "exists" in command("fit", "line.csv", "a*x", "--output", "line.h5", cwd=tmp_path, status=2).stderr
    again = command_json(
        "fit", "line.csv", "a*x + b", "--fix", "b=1", "--output", "line.h5", "--overwrite", cwd=tmp_path
    )
    assert again["parameters"]["b"] == 1
    assert sorted(os.listdir(tmp_path)) == ["line-2.h5", "line.csv", "line.h5"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a*x", "-p", "a=5:1"], "swapped"),
        (["a*x", "-p", "a=5"], "must have the form"),
        (["a*x", "-p", "a=0:1", "-p", "a=0:2"], "Duplicate"),
        (["a*x", "--output", "nowhere/run.h5"], "does not exist"),
        (["a*x", "--output", "."], "path of a file"),
        (["a*x", "--resume"], "needs --output"),
        (["h = a*x"], "'h' is not a column"),
        (["y = a*t + b"], "uses no column"),
    ],
)
def test_bad_input_is_one_message(tmp_path, words, message):
    write(tmp_path, line_csv=LINE)
    done = command("fit", "line.csv", *words, cwd=tmp_path, status=2)
    assert message in done.stderr and done.stderr.count("Error") == 1 and "Traceback" not in done.stderr
    assert done.stdout == "" and os.listdir(tmp_path) == ["line.csv"]


def test_check_tries_the_model_and_writes_nothing(tmp_path):
    write(tmp_path, **SLOW)
    printed = command("check", "c.toml", cwd=tmp_path).stdout
    assert (
        printed.count("chatter") in (1, 2)
        and "cost 1.005625 from 2 residuals" in printed
        and "20,000 evaluations" in printed
    )
    assert not list(tmp_path.glob("*.h5"))


@pytest.mark.slow
def test_a_log_gets_plain_lines_and_json_stays_alone(tmp_path):
    write(tmp_path, **HELD)
    log = tmp_path / "log.txt"
    words = ["run", "c.toml", "--backend", "serial", "--json"]
    began = time.monotonic()
    with log.open("w") as file, running(*words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=file) as run:
        wait_until(lambda: "best cost" in log.read_text())
        (tmp_path / "go").touch()
        printed, _ = run.communicate()
    most_lines = (time.monotonic() - began) / 5
    assert run.returncode == 0 and log.read_text().count("best cost") <= most_lines and "\x1b" not in log.read_text()
    assert printed.count("\n") == 1 and json.loads(printed)["reason"] == "target"


def test_seconds_end_a_run(tmp_path):
    write(tmp_path, **HELD)
    done = command("run", "c.toml", "--seconds", 0.5, "--backend", "serial", "--json", cwd=tmp_path, status=None)
    assert json.loads(done.stdout)["reason"] == "seconds"


@pytest.mark.slow
def test_a_terminal_gets_a_live_line(tmp_path):
    write(tmp_path, c_toml=HELD["c_toml"], model_py=HELD["model_py"].replace("print", "len"))
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    shown = bytearray()

    def has_shown(*texts):
        while select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 100_000))
        return all(text.encode() in shown for text in texts)

    with running("run", "c.toml", "--backend", "serial", cwd=tmp_path, stderr=theirs, env=env) as run:
        wait_until(lambda: has_shown("\x1b[2K", "best cost", "evaluations", "minima", "busy workers 1/1"))
        (tmp_path / "go").touch()
        wait_until(lambda: has_shown() and run.poll() is not None)  # It is read on, so that it never fills.
    os.close(ours)
    os.close(theirs)
    assert run.returncode == 0


@pytest.mark.slow
def test_standard_input_gives_the_same_fit_as_a_clean_file(tmp_path):
    write(tmp_path, line_csv=LINE)
    words = ["--seed", 1, "--backend", "serial"]
    clean = command_json("fit", "line.csv", "a*x + b", *words, cwd=tmp_path)
    saved = "Run 4\r\nZeit (s);Höhe (m)\r\n1;2,1\r\n2;3,9\r\n3;6,2\r\n4;7,9\r\n"
    piped = command_json("fit", "-", "'Höhe (m)' = a*zeit + b", *words, cwd=tmp_path, input=saved)
    assert piped == clean | {"output": "stdin.h5"}
    assert "first MPI rank" in command("fit", "-", "a*x", cwd=tmp_path, input=LINE, ranks=2, status=2).stderr


def test_a_windows_campaign_from_elsewhere_keeps_its_tables_on_one_time_axis(tmp_path):
    (folder := tmp_path / "site 4" / "data").mkdir(parents=True)
    write(folder, a_csv="date,h\n01/02/2024,1\n02/02/2024,3", b_csv="date,h\n2024-02-04,7\n2024-02-05,9")
    text = """model.formula = "h = a*date + b"
        data = [{ file = 'data\\a.csv', date_order = "dmy", time_unit = "hours" }, { file = 'data\\b.csv' }]"""
    (folder.parent / "c.toml").write_text(text, "utf-8-sig", newline="\r\n")
    result = command_json("run", "site 4/c.toml", cwd=tmp_path)
    assert result["parameters"] == pytest.approx({"a": 2 / 24, "b": 1})


def test_help_imports_nothing_slow(tmp_path):
    imported = command("fit", "--help", cwd=tmp_path, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "typer" in imported and not any(name in imported for name in ("numpy", "h5py", "matplotlib", "scipy"))
