"""The options and columns of PEST++, on the copying model of `pest_cases.py`. Each answer has a closed form."""

from functools import partial

import numpy as np
import pandas as pd
import pyemu
import pytest
from pest_cases import DATA, DATUM, DRAWS, GAIN, OBSERVATIONS, ONE, PARAMETERS, TWO, pest_case

import ensemble as en
from ensemble.cli.check import check
from ensemble.formats.control_file import read_control_file
from ensemble.formats.pest.case import read_case
from ensemble.problem.problem import definition_of
from ensemble.results.result import fit_of


@pytest.fixture
def case(tmp_path):
    return partial(pest_case, tmp_path / "case")


def solve(path, method="marquardt", **more):
    return en.solve(read_case(path).problem, method, seed=1, progress=False, **more)


def smoothed(path, iterations=1):
    """The table of parameters that a run writes."""
    result = solve(path, en.Smoother(iterations=iterations))
    read_case(path).listing.write(path.with_name("run.h5"), fit_of(result).contents.groups)
    return pd.read_csv(path.with_name("run.par.csv"), index_col=0, dtype={"real_name": str})


def without_program(path):
    """The same problem, for tests that need many realisations. No observation may be out of its parameter's place."""
    problem = read_case(path).problem
    definition_of(problem).model = lambda p: p
    return problem


def draws_of(path, count=400):
    result = en.solve(without_program(path), en.Smoother(realizations=count, iterations=2), seed=1, progress=False)
    return pd.DataFrame({name: draws[0] for name, draws in result.posterior.draws.items()})


@pytest.mark.parametrize(("group", "limit"), [("less_h", 5), ("LessThan", 5), ("greater_h", -5), ("greaterthan", -5)])
def test_a_group_is_a_limit_whenever_pyemu_takes_it_for_one(case, group, limit):
    path = case("", TWO, f"{DATUM}\no_b,{limit},1,{group}")
    assert solve(path).x == pytest.approx([2, 0]) and "limits, which count only" in read_case(path).notes


def test_standard_deviations_are_the_prior_and_the_noise_but_leave_the_weights(case):
    parameters = f"{PARAMETERS},standard_deviation\na,none,0,-8,8,\nb,log,1,1e-4,1e4,0.1"
    draws = draws_of(case("", parameters, f"{OBSERVATIONS},standard_deviation\no_a,2,1,h,0.5\no_b,0,0,h,"))
    assert np.log10(draws["b"]).std() == pytest.approx(0.1, rel=0.1)
    assert draws["a"].mean() == pytest.approx(2 * GAIN, abs=0.02)
    assert draws["a"].std() == pytest.approx(np.hypot(4 * (1 - GAIN), 0.5 * GAIN), rel=0.1)


def test_bounds_of_an_observation_clip_its_noise(case):
    draws = draws_of(case("par_sigma_range 1", ONE, f"{OBSERVATIONS},lower_bound,upper_bound\no_a,2,1,h,1.5,2.1"))
    assert np.quantile(draws["a"], [0.1, 0.9]) == pytest.approx([1.5, 2.1], abs=0.05)


@pytest.mark.parametrize("name", ["obscov", "obscov_filename"])
@pytest.mark.parametrize(("weight", "phi"), [(1000, 40_000), (1, 4)])
def test_obscov_only_lowers_weights_and_what_it_leaves_out_has_none(case, name, weight, phi):
    noise = "START STANDARD_DEVIATION\no_a 0.01\nEND STANDARD_DEVIATION"
    path = case(f"{name} noise.unc", TWO, f"{OBSERVATIONS}\no_a,2,{weight},h\no_b,1,1,h", noise_unc=noise)
    assert solve(path, stop=en.Stop(evaluations=1)).cost == pytest.approx(phi)
    assert "nothing for 'o_b'" in read_case(path).notes


def test_the_noise_has_the_covariance_of_obscov_whatever_the_weights(case):
    C = np.array([[0.04, 0.045], [0.045, 0.09]])
    parameters = TWO.replace("8", "400")
    path = case("obscov noise.cov\npar_sigma_range 8", parameters, DATA.replace("2,1,h", "2,2,h"))
    pyemu.Cov(C, names=["o_a", "o_b"]).to_ascii(str(path.with_name("noise.cov")))
    assert draws_of(path).cov().to_numpy() == pytest.approx(C, rel=0.2)


MATRIX = "2 2 1\n4 1\n1 9\n* row and column names\nx\ny\n"
THREE = f"{PARAMETERS}\na,none,0,-99,99\nf,fixed,0,-1,1\nb,none,0,-99,99"
NO_NEWS = f"{OBSERVATIONS}\no_a,0,1e-6,h\no_f,0,0,h\no_b,0,0,h"


def block(*lines):
    return "\n".join(["START COVARIANCE_MATRIX", "file m.mat", *lines, "END COVARIANCE_MATRIX"])


@pytest.mark.parametrize(
    ("lines", "errors"),
    [(["first_parameter A", "last_parameter b"], [2, 0, 3]), (["parameter_list_file list.txt"], [3, 0, 2])],
)
def test_an_uncertainty_file_may_name_the_rows_of_its_matrix(case, lines, errors):
    path = case("parcov p.unc", THREE, NO_NEWS, p_unc=block(*lines), m_mat=MATRIX, list_txt="b\na\n")
    assert list(solve(path, "regularized").errors.values()) == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (block("first_parameter a"), "both first_parameter and last_parameter"),
        (block("first_parameter a", "last_parameter f", "variance_factor 2"), "line 5 of p.unc: 'variance_factor'"),
        (block("first_parameter a", "last_parameter a"), "has 2 rows, but there are 1 names"),
        (block(), "has none of the names"),
        ("START STANDARD_DEVIATION\na 1\nEND\nSTART STANDARD_DEVIATION\nb 1", "line 4 of p.unc: this block has no END"),
        ("START STANDARD_DEVIATION\na 1\nEND\nSTART STANDARD_DEVIATION\na 2\nEND", "has 'a' 2 times"),
    ],
)
def test_a_flawed_uncertainty_file_is_refused_with_its_option(case, text, words):
    with pytest.raises(en.InputError, match=f"line 3: parcov: .*{words}"):
        solve(case("parcov p.unc", THREE, NO_NEWS, p_unc=text, m_mat=MATRIX), "smoother")


@pytest.mark.parametrize(("tied", "best"), [("2,0,6", 3), ("-2,-5,0", 2.5)])
def test_the_bounds_of_a_tied_parameter_can_be_enforced(case, tied, best):
    parameters = f"{PARAMETERS},partied\na,none,1,-7,9,\nt,tied,{tied},a"
    observations = f"{OBSERVATIONS}\no_a,8,1,h\no_t,0,0,h"
    assert solve(case("enforce_tied_bounds false", parameters, observations)).x == pytest.approx([8])
    assert solve(case("enforce_tied_bounds true", parameters, observations)).x == pytest.approx([best])


@pytest.mark.parametrize(("value", "count"), [("1", 1), ("True", 1), ("0", 2), ("FALSE", 2)])
def test_a_switch_may_be_a_number(case, value, count):
    assert len(read_case(case(f"tie_by_group {value}", TWO.replace(",0,", ",1,"), DATA)).problem.parameters) == count


def test_a_switch_that_is_neither_true_nor_false_is_refused(case):
    with pytest.raises(en.InputError, match="line 3: tie_by_group must be true or false"):
        read_case(case("tie_by_group yes"))


def test_a_name_may_look_like_a_missing_value(case):
    parameters = f"{PARAMETERS},partied\nna,none,1,0,9,nan\nnull,tied,2,0,9,NA"
    path = case("", parameters, f"{OBSERVATIONS}\no_na,0,0,h\no_null,6,1,h")
    assert solve(path).parameters == pytest.approx({"na": 3})


def test_a_given_ensemble_keeps_its_names_its_base_and_its_fixed_values(case):
    table = "real_name,f,a\nOne,10,-3\n7,-20,1\nBASE,0,4\n3,40,-1\n0,30,3\n"
    path = case("ies_par_en e.csv", f"{ONE}\nf,fixed,0,-1,1", f"{DATUM}\no_f,0,0,h", e_csv=table)
    prior = smoothed(path, iterations=0)
    assert prior.index.tolist() == ["One", "7", "3", "0", "base"] and prior["a"].tolist() == [-3, 1, -1, 3, 4]
    assert smoothed(path)["f"].tolist() == [10, -20, 40, 30, 0]
    assert pd.read_csv(path.with_name("run.obs.csv"))["o_f"].tolist() == [10, -20, 40, 30, 0]


def test_a_parameter_is_fitted_though_it_varies_in_step_with_a_fixed_one(case):
    table = "real_name,a,f\n" + "".join(f"{i},{i},{10 * i}\n" for i in range(6))
    path = case("ies_par_en e.csv", f"{ONE}\nf,fixed,0,-1,1", f"{OBSERVATIONS}\no_a,2,1000,h\no_f,0,0,h", e_csv=table)
    assert smoothed(path)["a"].to_numpy() == pytest.approx(2, abs=0.01)


def test_each_realisation_is_fitted_with_its_own_fixed_values_and_the_run_resumes(case, tmp_path):
    a, f = np.random.default_rng(0).normal(size=(2, 9))
    table = pd.DataFrame({"a": a, "f": f}, [*range(8), "base"]).to_csv()
    options = "ies_par_en e.csv\nies_no_noise true"
    path = case(options, f"{ONE}\nf,fixed,0,-1,1", f"{OBSERVATIONS}\no_a,2,1000,h\no_f,0,0,h", e_csv=table)
    path.write_text(path.read_text().replace("cp in.txt", "awk '{ s += $1 } END { print s; print $1 }' in.txt >"))
    fitted = smoothed(path).loc[[*map(str, range(8)), "base"]]
    assert fitted["a"].to_numpy() == pytest.approx(2 - f, abs=0.02) and fitted["f"].to_numpy() == pytest.approx(f)
    method = en.Smoother(iterations=1)
    solve(path, method, output=tmp_path / "parts.h5", stop=en.Stop(evaluations=15))
    resumed = solve(path, method, output=tmp_path / "parts.h5", resume=True)
    assert np.sort(resumed.posterior.draws["a"][0]) == pytest.approx(np.sort(fitted["a"]))


@pytest.mark.parametrize(("labels", "data"), [("zyxw", [4, 3, 2, 1]), ("pqrs", [1, 2, 3, 4])])
def test_a_given_noise_is_paired_by_name_or_else_in_order(case, labels, data):
    noisy = "real_name,o_a\n" + "".join(f"{label},{i}\n" for i, label in enumerate(labels, 1))
    options = "ies_par_en e.csv\nies_observation_ensemble noisy.csv"
    path = case(options, ONE, DATUM.replace("2,1,h", "2,1000,h"), e_csv=DRAWS, noisy_csv=noisy)
    assert smoothed(path)["a"].tolist() == pytest.approx([*data, 2], abs=0.01)


def test_with_no_noise_only_the_prior_spreads_the_ensemble(case):
    result = en.solve(without_program(case("ies_no_noise 1")), "smoother", seed=1, progress=False)
    assert result.errors["a"] == pytest.approx(4 * (1 - GAIN), rel=0.15)
    assert "No noise was added" in result.summary() and not result.warnings


@pytest.mark.parametrize("option", ["ies_bad_phi 20", "ies_bad_phi_sigma 1.5", "ies_bad_phi_sigma -90"])
def test_bad_realisations_are_dropped(case, option):
    path = case(f"ies_par_en e.csv\nies_no_noise true\n{option}", e_csv=DRAWS)
    assert smoothed(path, iterations=0).index.tolist() == ["x", "y", "z", "base"]


def test_a_limit_on_phi_that_leaves_too_few_is_named(case):
    result = solve(case("ies_par_en e.csv\nies_bad_phi 1e-3", e_csv=DRAWS), "smoother")
    assert not result.converged and "ies_bad_phi" in result.summary()


def test_the_base_can_be_left_out_and_tables_transposed(case):
    options = "ies_par_en e.csv\nies_add_base false\nies_csv_by_reals false"
    table = smoothed(case(options, e_csv="var_name,x,y,z\nA,1,2,3\n"), iterations=0)
    assert table.loc["a"].to_dict() == {"x": 1, "y": 2, "z": 3}


EQUATIONS = "* prior information\np 1.0 * a = 0 1 regul\nq 1.0 * b = 0 1 regul\n"


def test_regularised_errors_are_the_linear_posteriors_with_the_stated_prior(case):
    path = case("pestmode regularisation\nphimlim 4\nparcov prior.cov", TWO, DATA, EQUATIONS)
    prior = pyemu.Cov(np.array([[4, 3], [3, 9.0]]), names=["a", "b"])
    prior.to_ascii(str(path.with_name("prior.cov")))
    result = solve(path, "regularized")
    assert result.covariance == pytest.approx(np.linalg.inv(np.eye(2) + np.linalg.inv(prior.x)), rel=1e-3)
    assert result.x == pytest.approx((1 - 0.8**0.5) * np.array([2, 1]), rel=0.1)


@pytest.mark.parametrize(("limit", "factor"), [("wfmin", 3), ("wfmax", 0.5)])
def test_the_weight_factor_stays_within_its_limits(case, limit, factor):
    result = solve(case(f"pestmode regularisation\nphimlim 2\n{limit} {factor}", TWO, DATA, EQUATIONS), "regularized")
    assert result.x == pytest.approx(np.array([2, 1]) / (1 + factor**2), rel=0.01)
    assert f"{limit.upper()} holds the weight" in result.summary()


@pytest.mark.parametrize(
    ("option", "value", "harmless"),
    [
        ("ies_localizer", "loc.mat", ""),
        ("ies_restart_obs_en", "case.3.obs.csv", ""),
        ("ies_phi_factor_file", "shares.csv", ""),
        ("ies_enforce_bounds", "false", "true"),
        ("ies_reg_factor", "0.25", "0.0"),
        ("ies_n_iter_reinflate", "3,999", "0"),
        ("ies_par_en", "gone.jcb", ""),
        ("ies_num_reals", "2", "3"),
    ],
)
def test_what_the_smoother_cannot_honour_stops_it_alone(case, option, value, harmless):
    path = case(f"{option} {value}")
    with pytest.raises(en.InputError, match=f"line 3: {option}"):
        solve(path, "smoother")
    assert solve(path, "regularized").converged
    assert solve(case(f"{option} {harmless}"), en.Smoother(realizations=3, iterations=0)).posterior


def test_check_names_a_stale_ensemble_and_goes_on(case, capsys):
    path = case("ies_par_en gone.jcb")
    check(path, jacobian=path.with_name("j.jco"))
    assert "line 3: ies_par_en: Cannot read" in capsys.readouterr().out
    assert pyemu.Jco.from_binary(str(path.with_name("j.jco"))).x == pytest.approx(1)


def test_all_that_is_not_used_is_named(case):
    options = "maxsing 5\nlambdas 1,10\nies_num_real 9\nies_no_noise true\nnoptmax 1\nnoptmax 2"
    sections = "* lsqr\n1\n++overdue_giveup_fac(2) # tie_by_group(maybe)\n++ies_subset_size=4\n"
    path = case(options, f"{PARAMETERS},zone\na,none,0,-8,8,3", f"{OBSERVATIONS},link_to\no_a,2,1,h,o_b", sections)
    notes = read_case(path).notes
    unused = next(line for line in notes.split("\n") if line.startswith("No method uses"))
    assert all(name in unused for name in ["maxsing", "lambdas", "overdue_giveup_fac", "zone", "* lsqr"])
    assert "ies_num_real is not a known option, and is ignored. Did you mean ies_num_reals?" in notes
    assert "'ies_subset_size=4' is ignored" in notes and "noptmax on line 7 is ignored" in notes
    assert "Only for --method smoother: ies_no_noise" in notes and "line 2 of observations.csv: link_to" in notes


def test_the_seed_is_the_files(case):
    assert read_control_file(case("random_seed 42")).seed == 42


def test_a_run_goes_on_only_with_the_options_that_it_began_with(case, tmp_path):
    output = tmp_path / "run.h5"
    solve(case("noptmax 3\nies_par_en e.csv", e_csv=DRAWS), "smoother", output=output, stop=en.Stop(evaluations=8))
    with pytest.raises(en.InputError, match="given 3 iterations, and cannot go back to 1"):
        solve(case("noptmax 1\nies_par_en e.csv"), "smoother", output=output, resume=True)
    path = case("noptmax 3\nies_par_en e.csv", e_csv=DRAWS.replace("-3", "-4"))
    with pytest.raises(en.InputError, match="had ies_parameter_ensemble ="):
        solve(path, "smoother", output=output, resume=True)
    with pytest.raises(en.InputError, match="begins from the prior"):
        solve(path, "smoother", from_run=output)
    check(path, from_runs=[output])
