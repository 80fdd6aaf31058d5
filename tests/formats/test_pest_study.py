"""A study by a control file, from one run to forecasts: on the copying model, and on MODFLOW."""

import json
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyemu
import pytest
from pest_cases import DATA, DATUM, GAIN, OBSERVATIONS, PARAMETERS, TWO, pest_case
from support import ROOT, command, command_json, launch

import ensemble as en
from ensemble.problem.problem import definition_of

Z = 1.6448536  # of a 90% interval
SUM = f"{DATUM}\no_b,0,0,future"


@pytest.fixture
def case(tmp_path):
    return partial(pest_case, tmp_path)


def run(path, method=None, name="case.h5", **more):
    return en.solve(en.pest(path), method, output=path.with_name(name), progress=False, **{"seed": 1} | more)


def in_memory(path, model=lambda p: p):
    """For tests that need many runs."""
    problem = en.pest(path)
    definition_of(problem).model = model
    return problem


def table(path):
    return pd.read_csv(path, index_col=0, dtype={"real_name": str})


def test_noptmax_0_runs_once_and_gives_phi_by_group(case):
    path = case("noptmax 0", TWO, f"{DATUM}\no_b,1,3,flows")
    printed = command_json("run", path, cwd=path.parent)
    assert printed["evaluations"] == 1 and printed["groups"] == {"h": 4, "flows": 9}
    assert pyemu.Pst(str(path)).phi_components == {"h": 4, "flows": 9}
    assert run(path, "marquardt", resume=True).x == pytest.approx([2, 1])


def test_noptmax_minus_1_finds_a_jacobian_and_the_errors_at_the_start(case):
    path = case("noptmax -1\nforecasts o_a")
    result = run(path)
    assert result.x == [0] and pyemu.Jco.from_binary(str(path.with_suffix(".jco"))).x == pytest.approx(1)
    assert result.forecasts["o_a"].error == pytest.approx(GAIN**0.5, rel=1e-4)


@pytest.mark.parametrize(("option", "value"), [("", 2), ("ies_run_realname y", 1)])
def test_noptmax_minus_2_runs_the_mean_or_the_realisation_that_is_named(case, option, value):
    result = run(case(f"noptmax -2\nies_par_en e.csv\n{option}", e_csv="real_name,a\nx,0\ny,1\nz,5\n"))
    assert result.evaluations == 1 and result.x == [value]


def test_the_prior_is_run_once_and_its_conflicts_are_named(case):
    path = case("noptmax -1\nies_num_reals 10", TWO, f"{DATUM}\no_b,100,1,h")
    result = run(path)
    assert result.evaluations == 10 and "In conflict with the prior: o_b." in result.summary()
    assert list(table(path.with_suffix(".pdc.csv")).index) == ["o_b"]


def test_conflicts_are_dropped_if_the_file_says_so(case):
    path = case("noptmax 1\nies_num_reals 10\nies_drop_conflicts true", TWO, f"{DATUM}\no_b,100,1,h")
    result = en.solve(in_memory(path), "smoother", seed=1, progress=False)
    assert result.x == pytest.approx([2 * GAIN, 0], abs=0.05) and "and so dropped: o_b" in result.summary()


def curved(n, link):
    G = np.random.default_rng(0).standard_normal((6, n)) / np.sqrt(n)
    parameters = [en.Parameter(f"p{j}", -4, 4, start=0) for j in range(n)]
    data = en.Observations(np.linspace(0.5, 2, 6), 0.02)
    return en.Problem(parameters, predict=lambda p: link(G @ p), observations=data)


def test_a_regularised_fit_goes_on_from_its_jacobian(tmp_path):
    solve = partial(en.solve, curved(40, np.exp), seed=1, progress=False)
    whole = solve("regularized")
    assert not solve(en.Regularized(iterations=0), output=tmp_path / "run.h5").converged
    longer = solve("regularized", output=tmp_path / "run.h5", resume=True)
    assert np.array_equal(longer.x, whole.x) and longer.evaluations == whole.evaluations


@pytest.mark.parametrize(("n", "link"), [(4, np.exp), (40, np.exp), (40, np.positive)])
def test_a_finished_smoother_goes_on_to_what_a_longer_one_gives(tmp_path, n, link):
    method = partial(en.Smoother, realizations=10)
    solve = partial(en.solve, curved(n, link), seed=1, progress=False)
    whole = solve(method(iterations=4))
    for iterations in 0, 1, 4:
        result = solve(method(iterations=iterations), output=tmp_path / "run.h5", resume=True)
    assert np.array_equal(result.x, whole.x) and result.errors == whole.errors
    np.testing.assert_equal(en.load(tmp_path / "run.h5").ensembles, whole.ensembles)


def test_pyemu_reads_the_files_of_every_iteration(case):
    path = case("noptmax 2\nies_num_reals 6", TWO, DATA)
    result = run(path, "smoother")
    pst = pyemu.Pst(str(path))
    assert list(pst.ies.paren0.index) == [*"01234", "base"] and pst.phi == pytest.approx(result.misfit)
    assert pst.ies.paren0.values == pytest.approx(np.roll(result.ensembles[0]["x"], -1, axis=0))
    assert list(pst.ies.noise.loc["base"]) == [2, 1] and pst.ies.noise["o_a"].std() > 0.1
    phi = ((pst.ies.obsen1 - [2, 1]) ** 2).sum(axis=1)
    assert pst.ies.phiactual.iloc[1][list(phi.index)].tolist() == pytest.approx(phi.tolist())
    assert pst.ies.phigroup.query("iteration == 1")["h"].tolist() == pytest.approx(phi.tolist())
    run(path, en.Smoother(iterations=0), overwrite=True)
    assert not path.with_suffix(".1.par.csv").exists()


def test_a_file_that_is_not_ours_is_replaced_only_when_we_are_told(case):
    path = case("noptmax 1\nies_num_reals 5")
    theirs = path.with_suffix(".0.par.csv")
    theirs.write_text("theirs")
    run(path, "smoother")
    assert theirs.read_text() == "theirs" and path.with_suffix(".ensemble.0.par.csv").exists()
    run(path, "smoother", overwrite=True)
    assert len(table(theirs)) == 5
    theirs.write_text("edited")
    run(path, en.Smoother(iterations=2), resume=True)
    assert theirs.read_text() == "edited"


def test_a_posterior_is_no_prior_but_a_restart_goes_on_from_it(case, tmp_path):
    first = run(case("noptmax 1\nies_num_reals 8"), "smoother")
    table(tmp_path / "case.1.par.csv").to_csv(tmp_path / "renamed.csv", float_format="%.6g")
    with pytest.raises(en.InputError, match=r"count the data twice.*ies_restart_par_en"):
        run(case("noptmax 1\nies_par_en renamed.csv"), "smoother", "more.h5")
    files = "ies_par_en case.0.par.csv\nies_obs_en case.obs+noise.csv\nies_restart_par_en case.1.par.csv"
    path = case(f"noptmax 1\n{files}\nies_restart_obs_en case.1.obs.csv")
    assert run(path, en.Smoother(iterations=0), "more.h5").evaluations == 1
    more = run(path, "smoother", "more.h5", resume=True)
    assert more.ensembles[0]["x"] == pytest.approx(first.ensembles[1]["x"])
    prior, noisy = (table(tmp_path / name).values[:-1, 0] for name in ("case.0.par.csv", "case.obs+noise.csv"))
    gain = 1 / (1 + 1 / prior.var(ddof=1))
    assert more.posterior.draws["a"][0] == pytest.approx(prior + gain * (noisy - prior), abs=0.1)


@pytest.mark.parametrize(("group", "sign"), [("less_h", 1), ("greater_h", -1)])
def test_a_binding_limit_holds_the_ensemble_back_and_pulls_none_toward_it(case, group, sign):
    path = case("", TWO, f"{DATUM}\no_b,{-sign},100,{group}")
    result = en.solve(in_memory(path), en.Smoother(realizations=60, iterations=3), seed=1, progress=False)
    before, after = sign * result.ensembles[0]["x"][1:, 1], sign * result.posterior.draws["b"][0]
    assert result.converged and after == pytest.approx(np.minimum(before, -1), abs=0.05)


@pytest.mark.parametrize("method", ["regularized", en.Smoother(realizations=1000, iterations=1)])
def test_the_files_forecasts_have_prior_and_posterior(case, method):
    path = case("forecasts o_b,nowhere", f"{PARAMETERS},standard_deviation\na,none,0,-99,99,4\nb,none,0,-99,99,1", SUM)
    result = en.solve(in_memory(path, lambda p: np.array([p[0], p.sum()])), method, seed=1, progress=False)
    found = result.forecasts["o_b"]
    spread = np.sqrt(GAIN + 1)
    assert [found.low, found.high] == pytest.approx(2 * GAIN + Z * spread * np.array([-1, 1]), abs=0.2)
    assert [found.error, found.prior.error] == pytest.approx([spread, 17**0.5], rel=0.05)
    assert "are no observations, and are ignored: 'nowhere'" in " ".join(result.summary().split())


def test_a_regularised_fit_of_too_few_data_gives_forecasts_at_any_level(case):
    path = case("forecasts o_b", TWO, SUM)
    fit = run(path, "regularized")
    found = en.forecast(fit, level=0.5, output=path.with_suffix(".h5"), progress=False)["o_b"]
    assert found.high == pytest.approx(4 * 0.6744898)
    assert en.load(path.with_suffix(".h5")).forecasts["o_b"].prior.high == pytest.approx(found.high)
    assert en.forecast(fit, {"twice": "2*b"}, progress=False)["twice"].high > 0.9 * Z * 2 * fit.errors["b"]
    fit.to_csv(path.with_name("f.csv"), "forecasts")
    assert table(path.with_name("f.csv"))["error"]["o_b"] == pytest.approx(4)


def test_slack_limits_are_no_measurements(case):
    names = [f"s{i}" for i in range(30)]
    parameters = "\n".join([TWO, *(f"{name},none,0,-8,8" for name in names)])
    path = case("", parameters, "\n".join([DATA, *(f"o_{name},50,1,less_h" for name in names)]))
    assert en.solve(in_memory(path), "regularized", seed=1, progress=False).misfit == pytest.approx(2, rel=0.03)
    assert "more closely" not in en.solve(in_memory(path), en.Smoother(realizations=60), seed=1).summary()


def test_python_has_the_problem_for_every_kind_of_study(case):
    problem = in_memory(case("forecasts o_a", f"{PARAMETERS},standard_deviation\na,none,0,-99,99,2"))
    assert en.sweep(problem, [[1.0]], progress=False).cost == [1]
    fit = en.solve(problem, "marquardt", seed=1, progress=False)
    found = en.forecast(en.sample(fit, draws=400, seed=1, progress=False), progress=False)["o_a"]
    assert [found.value, found.error**2] == pytest.approx([1.6, 0.8], abs=0.15)
    both = in_memory(case("", TWO, f"{OBSERVATIONS}\no_a,2,1,h\no_b,0,0,h"))
    total = en.sensitivity(both, evaluations=512, seed=1, progress=False).cost.total
    assert total == pytest.approx({"a": 1, "b": 0}, abs=0.1)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6 (conda-forge's modflow6) is not installed")
def test_modflow_from_prior_to_forecast(tmp_path):
    launch(sys.executable, ROOT / "launch/modflow/build.py", ".", cwd=tmp_path)
    truth = json.loads((tmp_path / "truth.json").read_text())
    study = partial(command_json, "run", "valley.pst", "--seed", 1, cwd=tmp_path)
    assert study("--output", "valley.h5")["evaluations"] == 1
    assert study("--iterations", 0, "--output", "valley.h5", "--resume", "--backend", "serial")["evaluations"] == 50
    matched = study("--iterations", 3, "--output", "valley.h5", "--resume", "--workers", 2)
    assert study("--iterations", 3, "--output", "ranks.h5", ranks=3)["forecasts"] == matched["forecasts"]
    pst = pyemu.Pst(str(tmp_path / "valley.pst"))
    assert pst.ies.phiactual["mean"].iloc[-1] < 2 * pst.nnz_obs

    linear = study("--method", "regularized", "--iterations", 9, "--output", "linear.h5", "--backend", "serial")
    prior = pyemu.Cov.from_ascii(str(tmp_path / "prior.cov"))
    peer = pyemu.Schur(jco=str(tmp_path / "linear.jco"), pst=pst, parcov=prior).get_forecast_summary()
    for name, value in truth.items():
        one, other = linear["forecasts"][name], matched["forecasts"][name]
        assert [one["prior"]["error"] ** 2, one["error"] ** 2] == pytest.approx(peer.loc[name].values[:2], rel=1e-4)
        assert other["error"] == pytest.approx(one["error"], rel=0.4) and abs(other["value"] - value) < 3 * one["error"]
    command("report", "valley.h5", cwd=tmp_path)
    assert "river_3" in (tmp_path / "valley.html").read_text()
