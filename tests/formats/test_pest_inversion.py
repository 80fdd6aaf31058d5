"""Control files for regularisation and for the smoother. pyEMU writes the cases, and reads what comes of them."""

import re
import shutil
import sys

import numpy as np
import pandas as pd
import pyemu
import pytest
from support import command, command_json, launch, reference, write

import ensemble as en
from ensemble.formats.pest.case import read_case

# The model gives a, b and a + b.
FILES = {
    "model_sh": """awk '{ printf "%.12g\\n%.12g\\n%.12g\\n", $1, $2, $1 + $2 }' in.txt > out.txt""",
    "in_tpl": "ptf ~\n~a                ~ ~b                ~\n",
    "out_ins": "pif ~\nl1 !x!\nl1 !y!\nl1 !z!\n",
}
CONTROL = """pcf
* control data
restart estimation
2 3 1 0 2
1 1 double point
* parameter groups
g absolute 0.001 0.0 switch 2.0 parabolic
* parameter data
a none relative 0.5 -9 9 g 1 0 1
b none relative 0.5 -9 9 g 1 0 1
* observation groups
one
two
* observation data
x 1 1 one
y 2 1 one
z 6 1 two
* model command line
sh model.sh
* model input/output
in.tpl in.txt
out.ins out.txt
"""
G = np.array([[1, 0], [0, 1], [1, 1]])


def case_in(folder, control=CONTROL, **files):
    folder.mkdir(exist_ok=True)
    write(folder, case_pst=control, **FILES | files)
    return folder / "case.pst"


def fitted(path):
    return en.solve(read_case(path).problem, "marquardt", seed=1, progress=False).x


@pytest.mark.parametrize(("group", "expected"), [("less_than_z", [1, 2]), ("greater_than_z", [2, 3])])
def test_an_inequality_counts_only_when_it_is_broken(tmp_path, group, expected):
    assert fitted(case_in(tmp_path, CONTROL.replace("two", group))) == pytest.approx(expected, abs=1e-4)


def test_a_groups_covariance_gives_generalised_least_squares(tmp_path):
    C = np.array([[1, 0.8, 0], [0.8, 2, 0], [0, 0, 1]])
    path = case_in(tmp_path, CONTROL.replace("one\ntwo", "one one.cov\ntwo"))
    pyemu.Cov(C[:2, :2], names=["x", "y"]).to_ascii(str(tmp_path / "one.cov"))
    weighted = G.T @ np.linalg.inv(C)
    assert fitted(path) == pytest.approx(np.linalg.solve(weighted @ G, weighted @ [1, 2, 6]), abs=1e-4)


def test_files_outside_the_folder_backslashes_and_a_ctrl_z(tmp_path):
    control = CONTROL.replace("sh model.sh", "sh ../bin/run.sh").replace("in.tpl in.txt", "in.tpl ..\\data\\in.txt")
    path = case_in(tmp_path / "case", control + "\x1a")
    for name in "bin", "data":
        (tmp_path / name).mkdir()
    write(tmp_path / "bin", run_sh=FILES["model_sh"].replace("in.txt", "../data/in.txt"))
    assert fitted(path) == pytest.approx([2, 3], abs=1e-4) and not list((tmp_path / "data").iterdir())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sh model.sh", "model.bat", "is a command for Windows"),
        ("estimation", "pareto", "'pareto' is not supported"),
        ("estimation", "prediction", "'prediction' is not supported"),
        ("estimation", "regularisation", "no PHIMLIM"),
    ],
)
def test_refusals_name_their_cause(tmp_path, old, new, words):
    with pytest.raises(en.InputError, match=words):
        read_case(case_in(tmp_path, CONTROL.replace(old, new)))


def test_check_writes_the_jacobian_alone(tmp_path):
    command("check", case_in(tmp_path), "--jacobian", "case.jco", cwd=tmp_path)
    jacobian = pyemu.Jco.from_binary(str(tmp_path / "case.jco"))
    assert jacobian.x == pytest.approx(G, abs=1e-6) and jacobian.row_names == ["x", "y", "z"]
    assert not list(tmp_path.glob("*.h5"))


def test_parcov_is_the_smoothers_prior(tmp_path):
    C = np.array([[1, -0.6], [-0.6, 0.5]])
    path = case_in(tmp_path, CONTROL + "++parcov(prior.jcb)\n++ies_num_reals(40)\n")
    pyemu.Cov(C, names=["a", "b"]).to_coo(str(tmp_path / "prior.jcb"))
    result = en.solve(read_case(path).problem, en.Smoother(iterations=2), seed=1, progress=False)
    mean = 0.5 + C @ G.T @ np.linalg.solve(G @ C @ G.T + np.eye(3), [1, 2, 6] - G @ [0.5, 0.5])
    assert result.x == pytest.approx(mean, abs=0.02) and result.posterior.draws["a"].size == 40 - 1  # less the base


@pytest.mark.slow
def test_a_case_built_by_pstfrom_runs_and_pyemu_reads_its_ensembles(tmp_path, monkeypatch):
    model = tmp_path / "model"
    model.mkdir()
    np.savetxt(model / "k.dat", np.ones((2, 3)))
    write(model, sums_csv="row,total\n1,4.5\n2,2.0\n")
    write(model, run_sh="""awk 'BEGIN { print "row,total" } { print NR "," $1 + $2 + $3 }' k.dat > sums.csv""")
    monkeypatch.chdir(tmp_path)
    builder = pyemu.utils.PstFrom("model", "case", echo=False)
    builder.add_parameters("k.dat", "grid", par_name_base="k", lower_bound=0.1, upper_bound=10)
    builder.add_observations("sums.csv", index_cols="row", use_cols="total", prefix="sum")
    builder.mod_sys_cmds.append("sh run.sh")
    pst = builder.build_pst()
    pst.model_command = [f"{sys.executable} forward_run.py"]
    pst.observation_data["weight"] = 10.0
    pst.control_data.noptmax = 1
    pst.pestpp_options["ies_par_en"] = "prior.csv"
    prior = pyemu.ParameterEnsemble.from_gaussian_draw(pst, num_reals=4)
    prior.enforce()  # Its draws are not seeded, and may lie outside the bounds.
    prior.to_csv("case/prior.csv")
    pst.write("case/case.pst", version=2)
    # Each run imports pyEMU, which is slow. So the prior alone is run here.
    command("run", "case/case.pst", "--output", "run.h5", "--evaluations", 8, "--backend", "serial", cwd=tmp_path)
    parameters = pyemu.ParameterEnsemble.from_csv(pst, "run.par.csv")._df
    outputs = pyemu.ObservationEnsemble.from_csv(pst, "run.obs.csv")._df
    assert parameters.to_numpy()[:4] == pytest.approx(pd.read_csv("case/prior.csv", index_col=0).to_numpy())
    assert outputs.sum(axis=1).to_numpy() == pytest.approx(parameters.sum(axis=1).to_numpy(), rel=1e-4)


@pytest.mark.slow
def test_a_control_file_of_49_000_parameters_gets_the_smoother(tmp_path):
    names = [f"p{i}" for i in range(49_000)]
    rows = "".join(f"{name} log factor 1 0.1 10 g 1 0 1\n" for name in names)
    control = re.sub(r"a none.*\nb none.*\n", rows, CONTROL).replace("2 3 1", "49000 3 1")
    case = read_case(case_in(tmp_path, control, in_tpl="ptf ~\n" + "".join(f"~{name:12}~\n" for name in names)))
    assert case.method == "smoother" and len(case.problem.parameters) == 49_000


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_pilot_points_are_fitted_as_by_pestpp_in_fewer_runs(tmp_path, monkeypatch):
    shutil.copytree(reference("pest/pilot"), tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o755)
    launch("cc", "-O2", "flow.c", "-o", "gw", "-lm", cwd=tmp_path)
    found = command_json("run", "case.pst", "--output", "run.h5", "--backend", "serial", cwd=tmp_path)
    monkeypatch.chdir(tmp_path)
    pst = pyemu.Pst("case.pst")
    phi = pd.read_csv("run.phi.group.csv")["measurement_phi"].iloc[-1]
    assert found["evaluations"] < 400 and phi == pytest.approx(pst.reg_data.phimlim, rel=0.05)
    schur = pyemu.Schur("run.jco", pst=pst)
    assert schur.get_parameter_summary()["percent_reduction"].min() > 0
    pst.parrep("run.par")
    pst.write_input_files()
    launch("./gw", cwd=tmp_path)
    error = np.sqrt(np.mean((np.loadtxt("k.out") - np.loadtxt("k.true")) ** 2))
    assert error < 0.12


@pytest.mark.filterwarnings("ignore")
def test_public_control_files_are_read_as_pyemu_reads_them(tmp_path, monkeypatch):
    """Their models are not public, so each is given a command, a template and instructions."""
    shutil.copytree(reference("pest/refused"), tmp_path / "a" / "b", copy_function=shutil.copyfile)
    for path in [tmp_path / "a" / "b", *tmp_path.rglob("*")]:
        path.chmod(0o755)
    for path in tmp_path.rglob("*.pst"):
        monkeypatch.chdir(path.parent)
        pst = pyemu.Pst(path.name)
        fields = [f"~{name:20}~" for name in pst.par_names]
        reads = [f"l1 !{name}!" for name in pst.obs_names]
        for files, first, lines in (pst.template_files, "ptf ~", fields), (pst.instruction_files, "pif ~", reads):
            for i, name in enumerate(files):
                file = path.parent / name.replace("\\", "/")
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text("\n".join([first, *(lines if i == 0 else []), ""]))
        path.write_text(re.sub(r"(model command line\s*\n).*", r"\1true", path.read_text(errors="replace")))
        case = read_case(path)
        starts = {p.name: p.start for p in case.problem.parameters if not p.fixed}
        assert starts == pytest.approx(pst.parameter_data.parval1[pst.adj_par_names].to_dict())
        weights = {one.name: one.weight for one in case.listing.observations if one.equation is None}
        assert weights == pytest.approx(pst.observation_data.weight.to_dict())


def test_an_external_table_may_come_from_a_spreadsheet_but_a_weighted_value_cannot_be_blank(tmp_path):
    control = re.sub(r"data\nx 1.*two\n(?=\* model c)", "data external\nobs.csv\n", CONTROL, flags=re.S)
    table = "obsnme;obsval;weight;obgnme\nx;1;1;one\ny;2;1;one\nz;6;1;two\n"
    assert fitted(case_in(tmp_path, control, obs_csv=table)) == pytest.approx([2, 3], abs=1e-4)
    with pytest.raises(en.InputError, match=r"line 4 of obs\.csv: it has a weight, but no obsval"):
        read_case(case_in(tmp_path, control, obs_csv=table.replace("6", "")))


def test_a_fault_in_a_given_ensemble_is_named_with_its_line(tmp_path):
    path = case_in(tmp_path, CONTROL + "++ies_par_en(prior.csv)", prior_csv="real,a,b\n0,1,2\n1,2,n/a\n")
    with pytest.raises(en.InputError, match=r"prior\.csv, line 3: .*n/a"):
        en.solve(read_case(path).problem, "smoother")


def test_the_base_begins_at_the_mean_of_a_given_ensemble(tmp_path):
    path = case_in(tmp_path, CONTROL + "++ies_par_en(prior.csv)", prior_csv="real,a,b\n0,1,2\n1,2,5\n2,6,2\n")
    result = en.solve(read_case(path).problem, "smoother", stop=en.Stop(evaluations=7), progress=False)
    assert result.x == pytest.approx([3, 3])
