"""A real external program: awk, which prints five digits as simulators do."""

import os
import shutil

import numpy as np
import psutil
import pytest
from scipy.optimize import least_squares
from support import ROOT, command, command_json, differing, wait_until, write

import ensemble as en
from ensemble.formats.control_file import read_control_file

T = np.arange(1, 7)
HEADS = 3 * np.exp(-0.4 * T) + 1 + 0.01 * np.cos(7 * T)
MODEL = """awk '{ for (t = 1; t <= 6; t++) printf "%d %.5g\\n", t, $1 * exp(-$2 * t) + $3 }' in.txt > out.txt\n"""
FILES = {
    "in_tpl": "ptf ~\n~a      ~ ~K      ~ ~c      ~\n",
    "out_ins": "pif ~\n" + "".join(f"l1 !dum! !h{t}!\n" for t in T),
    "heads_csv": "name,value\n" + "".join(f"H{t},{h}\n" for t, h in zip(T, HEADS, strict=True)),
}
CAMPAIGN = """
    seed = 1
    data.file = "heads.csv"
    method.name = "marquardt"
    parameters = { a = { low = 0.1, high = 9 }, k = { low = 0.01, high = 5, log = true }, c = { low = -5, high = 5 } }
    [model]
    command = ["sh", "model.sh"]
    templates = { "in.tpl" = "in.txt" }
    instructions = { "out.ins" = "out.txt" }
    scratch = "../scratch"
"""
CONTROL = """pcf
* control data
restart estimation
3 6 1 1 2
1 1 single point
* singular value decomposition
1
* parameter groups
g relative 0.001 0.0 switch 2.0 parabolic
* parameter data
A none relative 2.0 0.1 9 g 2.0 -1.0 1
k log factor 1.0D-1 0.01 5 g 1.0 0.0 1
c tied factor 1.0 -5 5 g 1.0 0.0 1
c a
* observation groups
head
pi
* observation data
{observations}
* model command line
sh model.sh
* model input/output
in.tpl in.txt
out.ins .\\out.txt
* prior information
p1 2.0 * log(k) - 0.1 * a
& = -1.0 0.5 pi
++lambdas(1,10)
""".format(observations="\n".join(f"H{t} {h} {t - 1} head" for t, h in zip(T, HEADS, strict=True)))


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case").mkdir()
    write(tmp_path / "case", model_sh=MODEL, c_toml=CAMPAIGN, case_pst=CONTROL, out_txt="stale", **FILES)
    return tmp_path / "case"


def problem(case, script, **settings):
    write(case, model_sh=script)
    files = {"templates": {"in.tpl": "in.txt"}, "instructions": {"out.ins": "out.txt"}}
    program = en.Program(["sh", "model.sh"], folder=case, scratch=case.parent / "scratch", **files)
    parameters = [en.Parameter("a", 1 / 3, 9), en.Parameter("k", 0.01, 5, log=True), en.Parameter("c", -5, 5)]
    return program.problem(parameters, observations={f"h{t}": h for t, h in zip(T, HEADS, strict=True)}, **settings)


@pytest.mark.slow
def test_a_campaign_gives_the_same_on_every_back_end_and_leaves_the_folder_alone(case):
    checks = '[ -z "$PMI_RANK$PMI_FD$(ls | grep h5)" ] || exit 9\n'
    write(case, model_sh=checks + MODEL)
    before = {path.name: path.read_bytes() for path in case.iterdir()}
    result = command_json("run", "c.toml", cwd=case)
    exact = least_squares(lambda p: p[0] * np.exp(-p[1] * T) + p[2] - HEADS, [3, 0.4, 1])
    assert list(result["parameters"].values()) == pytest.approx(exact.x, rel=1e-3) and result["failures"] == 0
    assert all(len(repr(value)) <= 10 for value in result["parameters"].values())
    command("run", "c.toml", "--workers", 2, cwd=case)
    command("run", "c.toml", cwd=case, ranks=3)
    assert differing(case / "c.h5", case / "c-2.h5") == differing(case / "c.h5", case / "c-3.h5") == []
    assert {path.name: path.read_bytes() for path in case.iterdir() if path.suffix != ".h5"} == before
    assert not os.listdir(case.parent / "scratch")


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("echo no convergence; exit 3", "exited with status 3. Its output ends:\nno convergence"),
        ("true", "did not write out.txt"),
        ("echo 1 2 > out.txt", "out.txt, line 1: the file ends after 1 lines, at instruction l1 (out.ins, line 3)"),
        ("echo '1 *****' > out.txt", "'*****' is not a number"),
    ],
)
def test_failures_are_explained_and_the_first_folders_kept(case, script, words, capsys):
    write(case, out_txt="1 2\n" * 6)
    assert en.solve(problem(case, script), stop=en.Stop(evaluations=6)).reason == "failed"
    kept, told = sorted(case.parent.glob("scratch/*/*")), capsys.readouterr().err
    assert [path.name for path in kept] == ["failed-1", "failed-2", "failed-3"] and (kept[0] / "in.txt").exists()
    assert words in told and str(kept[0]) in told and f"are kept in {kept[0].parent}" in told
    assert {path.stat().st_mode & 0o077 for path in (*kept, kept[0].parent)} == {0}


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_timeout_kills_all_that_the_program_started(case):
    pids = case.parent / "pids"
    script = f"sleep 500 & echo $! >> {pids}; wait"
    timeout = 0.5
    while not (pids.exists() and pids.read_text()):  # On a busy machine, the time may be up before the script begins.
        assert en.solve(problem(case, script), timeout=timeout, stop=en.Stop(evaluations=2)).failures == 2
        timeout *= 2
    for pid in map(int, pids.read_text().split()):
        wait_until(lambda pid=pid: has_ended(pid))


@pytest.mark.slow
def test_auto_with_a_constraint_on_an_output(case):
    result = en.solve(problem(case, MODEL, constraints="H6 >= 1.4"), seed=1, stop=en.Stop(evaluations=700))
    a, k, c = result.x
    assert a * np.exp(-6 * k) + c == pytest.approx(1.4, abs=2e-3) and result.cost < 0.03


def test_a_control_file_gives_pests_phi_and_files(case):
    def residuals(a, k):
        return np.append(
            (T - 1) * ((2 * a - 1) * np.exp(-k * T) + a / 2 - HEADS), 0.5 * (2 * np.log10(k) - 0.1 * a + 1)
        )

    write(case, case_par="PEST's own", case_rei="PEST's own")
    result = command_json("run", "case.pst", "--method", "marquardt", cwd=case)
    exact = least_squares(lambda p: residuals(*p), [2, 0.4])
    assert list(result["parameters"].values()) == pytest.approx(exact.x, rel=1e-3)
    assert result["cost"] == pytest.approx(np.sum(residuals(**result["parameters"]) ** 2), rel=0.1)
    assert (case / "case.par").read_text() == "PEST's own"
    values = np.loadtxt(case / "case.ensemble.par", skiprows=1, usecols=(1, 2, 3))
    assert values[:, 0] == pytest.approx([*result["parameters"].values(), result["parameters"]["a"] / 2])
    residual, weight = np.loadtxt(case / "case.ensemble.rei", skiprows=4, usecols=(4, 5)).T
    assert np.sum((residual * weight) ** 2) == pytest.approx(result["cost"], rel=1e-10)


def test_pyemu_writes_the_control_file_and_reads_our_results(case, monkeypatch):
    import pyemu

    monkeypatch.chdir(case)
    write(case, out_txt="".join(f"{t} {h}\n" for t, h in zip(T, HEADS, strict=True)))
    pst = pyemu.Pst.from_io_files("in.tpl", "in.txt", "out.ins", "out.txt")
    pst.model_command = "sh model.sh"
    pst.write("made.pst")
    result = command_json("run", "made.pst", "--method", "marquardt", "--seed", "58", "--output", "run.h5", cwd=case)
    pst.parrep("run.par")
    pst.set_res("run.rei")
    assert pst.parameter_data.parval1.to_dict() == pytest.approx(result["parameters"])
    assert pst.phi == pytest.approx(result["cost"]) and result["cost"] < 1e-3


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("* singular value decomposition", "* other", r"'\* other' is not supported"),
        ("head\npi", "head heads.cov\npi", "Cannot read .*heads.cov"),
        ("3 6 1", "3 7 1", "NOBS is 7"),
        ("log(k)", "k", r"must be written as log\(k\)"),
        ("H6 ", "H7 ", "No instruction file reads the observation 'h7'"),
        ("in.tpl in.txt", "in.tpl /in.txt", "given from the case's folder"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(case, old, new, words):
    write(case, case_pst=CONTROL.replace(old, new))
    with pytest.raises(en.InputError, match=words):
        read_control_file(case / "case.pst")


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (Debian's calculix-ccx) is not installed")
@pytest.mark.slow
def test_calculix_sizes_the_cantilever(tmp_path):
    campaign, width = ROOT / "launch/beam/campaign.toml", (4 * 5000 * 1000**3 / (210_000 * 5 * 27)) ** 0.25
    result = command_json("run", campaign, "--workers", 2, "--output", "dask.h5", cwd=tmp_path)
    assert [*result["parameters"].values(), result["cost"]] == pytest.approx(
        [width, 3 * width, 3000 * width**2], rel=0.02
    )


def test_a_program_that_fails_is_told_of_at_once(tmp_path, capfd):
    write(tmp_path, in_tpl="ptf #\n#a        #\n", out_ins="pif @\nl1 !y!\n")
    command = ["sh", "-c", "echo no licence; sleep 0.1; exit 3"]
    files = {"templates": {"in.tpl": "in"}, "instructions": {"out.ins": "out"}}
    program = en.Program(command, **files, folder=tmp_path, scratch=tmp_path / "scratch")
    en.solve(program.problem([en.Parameter("a", 0, 1)], observations={"y": 1}), stop=en.Stop(evaluations=3))
    first, last = capfd.readouterr().err.split("The model failed at all 3 points")
    assert "has not worked yet" in first and "no licence" in first and "no licence" not in last
