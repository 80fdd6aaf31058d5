"""PEtab problems, against PEtab's test suite and benchmarks, and against the closed form of the example."""

import json
import math
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from petab.v1.parameters import scale as to_scale
from petab.v1.priors import Prior
from sbml_events import add_event
from scipy import optimize, stats
from support import ROOT, command, command_json, differing, reference

import ensemble as en
from ensemble.formats.petab.case import read_case
from ensemble.problem.problem import definition_of

DATA = pd.read_csv(ROOT / "launch/dosing/measurements.tsv", sep="\t")
DOSES = DATA.simulationConditionId.map({"low": 1, "high": 2.5})
NOMINAL = {"ka": 10, "ke": 0.01, "gain": 1}


def rms(simulated):
    return np.sqrt(np.mean((simulated - DATA.measurement) ** 2))


def bateman(ka, ke, gain):
    return (gain * DOSES * ka / (ka - ke) * (np.exp(-ke * DATA.time) - np.exp(-ka * DATA.time))).to_numpy()


@pytest.fixture
def dosing(tmp_path):
    """Gives the example's path, after changing cells of its tables: dosing(parameters={(row, column): text})."""
    shutil.copytree(ROOT / "launch/dosing", tmp_path, dirs_exist_ok=True)

    def changed(**tables):
        for name, cells in tables.items():
            table = pd.read_csv(tmp_path / f"{name}.tsv", sep="\t", dtype=str)
            for place, text in cells.items():
                table.loc[place] = text
            table.to_csv(tmp_path / f"{name}.tsv", sep="\t", index=False)
        return tmp_path / "problem.yaml"

    return changed


def nominal_cost(path):
    return en.solve(en.petab(path), "marquardt", stop=en.Stop(evaluations=1), progress=False).cost


@pytest.mark.parametrize(("suite", "count"), [("test_suite", 20), ("test_suite_v2", 31)])
def test_the_test_suite(suite, count):
    folders = sorted(reference(f"petab/{suite}").glob("0*"))
    assert len(folders) == count
    for folder in folders:
        case = read_case(folder / f"_{folder.name}.yaml")
        predictor = case.predictor
        solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
        simulations = pd.read_csv(folder / "_simulations.tsv", sep="\t").simulation.to_numpy()
        expected = pytest.approx((-solution["llh"], solution["chi2"]), rel=1e-7, abs=1e-4)
        assert predictor.measures(predictor.nominal) == expected
        assert predictor.model(predictor.nominal).values == pytest.approx(simulations, abs=1e-6)
        if "cannot start" not in case.notes:  # The cost has a σ that is solved for at its best, and not its nominal.
            cost = -2 * solution.get("unnorm_log_posterior", solution["llh"])
            start = en.solve(case.problem, "marquardt", stop=en.Stop(evaluations=1), progress=False)
            assert predictor.solved or start.cost == pytest.approx(cost, rel=1e-7, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("Isensee", 3949.376), ("Raia", 346.090), ("Fujita", -53.084), ("Weber", 296.202)],
)
def test_the_harder_benchmarks_nominal_likelihoods(name, expected):
    (path,) = reference("petab/harder").glob(f"{name}*/*.yaml")
    predictor = read_case(path).predictor
    assert predictor.measures(predictor.nominal)[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_benchmarks_nominal_likelihoods_whatever_was_simulated_before():
    known = json.loads(reference("petab/best.json").read_text())
    for path in reference("petab/benchmarks").glob("*/*.yaml"):
        case = read_case(path)
        found, _ = case.predictor.measures(case.predictor.nominal)
        assert found == pytest.approx(known[path.parent.name]["nominal_nllh"], abs=1e-3)
        used = read_case(path)
        used.predictor.measures(1.01 * case.predictor.nominal)
        assert used.predictor.measures(case.predictor.nominal)[0] == found


@pytest.mark.slow
def test_the_example_on_dask_and_mpi_with_its_tables_profile_and_report(dosing, tmp_path):
    words = "run", dosing(), "--seed", 1, "--evaluations", 400
    found = command_json(*words, "--output", "dask.h5", "--workers", 2, cwd=tmp_path)
    command(*words, "--output", "mpi.h5", cwd=tmp_path, ranks=3)
    assert differing(tmp_path / "dask.h5", tmp_path / "mpi.h5") == []
    exact = optimize.least_squares(lambda p: bateman(*p) - DATA.measurement, [1.5, 0.2, 3])
    sd = np.sqrt(np.mean(exact.fun**2))
    assert list(found["parameters"].values()) == pytest.approx([*exact.x, sd], rel=1e-4)
    assert found["cost"] == pytest.approx(-2 * stats.norm.logpdf(exact.fun, 0, sd).sum(), abs=1e-4)
    table = pd.read_csv(tmp_path / "mpi.parameters.tsv", sep="\t", index_col=0)
    assert table.nominalValue.to_dict() == pytest.approx(found["parameters"])
    simulations = pd.read_csv(tmp_path / "mpi.simulations.tsv", sep="\t").simulation
    assert simulations.to_numpy() == pytest.approx(bateman(*exact.x), rel=1e-4)

    result = en.profile(tmp_path / "mpi.h5", en.petab(dosing()), parameters="ke", progress=False)
    assert result.profiles["ke"].low < 0.2 < result.profiles["ke"].high
    result.report(tmp_path / "report.html")
    assert "for each observable and condition" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("law", ["normal", "laplace"])
@pytest.mark.parametrize("transform", ["lin", "log10"])
@pytest.mark.parametrize("noise", ["0.3", "0.1 + 0.2 * sd"])
def test_the_cost_is_the_whole_likelihood(dosing, law, transform, noise):
    cells = {(0, "noiseDistribution"): law, (0, "observableTransformation"): transform, (0, "noiseFormula"): noise}
    y = DATA.measurement.to_numpy()
    h, slope = (np.positive, 1) if transform == "lin" else (np.log10, 1 / (y * math.log(10)))
    density = (stats.norm if law == "normal" else stats.laplace).logpdf(h(y), h(bateman(**NOMINAL)), 0.3)
    assert nominal_cost(dosing(observables=cells)) == pytest.approx(-2 * np.sum(density + np.log(slope)), rel=1e-6)


@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
@pytest.mark.parametrize(
    "kind", ["parameterScaleNormal", "parameterScaleLaplace", "normal", "laplace", "logNormal", "logLaplace"]
)
def test_a_prior_adds_its_density_as_the_library_truncates_it(dosing, kind, scale):
    without = -2 * stats.norm.logpdf(DATA.measurement, bateman(**NOMINAL), rms(bateman(**NOMINAL))).sum()
    cells = {(0, "objectivePriorType"): kind, (0, "objectivePriorParameters"): "0.5;2", (0, "parameterScale"): scale}
    prior = Prior(kind, (0.5, 2), (0.5, 100), scale)
    density = prior.pdf(to_scale(10.0, scale), x_scaled=True, rescale=kind.startswith("parameterScale"))
    assert nominal_cost(dosing(parameters=cells)) - without == pytest.approx(-2 * math.log(density), abs=1e-5)


@pytest.mark.parametrize("kind", ["parameterScaleUniform", ""])
def test_a_uniform_prior_narrows_the_bounds(dosing, kind):
    without = nominal_cost(dosing())
    path = dosing(parameters={(0, "objectivePriorType"): kind, (0, "objectivePriorParameters"): "0.5;3"})
    assert nominal_cost(path) - without == pytest.approx(2 * math.log(1.5), abs=1e-6)
    assert en.petab(path).parameters[0].low == pytest.approx(10**0.5)


@pytest.mark.parametrize(
    ("law", "noise", "sigma"),
    [
        ("normal", "0.02 + sd * (gain * blood)", lambda p: 0.02 + p[3] * bateman(*p[:3])),
        ("normal", "0.02 + sd * gut", lambda p: 0.02 + p[3] * DOSES * np.exp(-p[0] * DATA.time)),
        ("normal", "sd * sqrt(time)", lambda p: p[3] * np.sqrt(DATA.time)),
        ("laplace", "0.02 + sd * level", lambda p: 0.02 + p[3] * bateman(*p[:3])),
    ],
)
def test_noise_that_depends_on_the_model(dosing, law, noise, sigma):
    def cost(p):
        density = stats.norm if law == "normal" else stats.laplace
        return -2 * density.logpdf(DATA.measurement, bateman(*p[:3]), sigma(p)).sum()

    start = {(i, "nominalValue"): text for i, text in enumerate(["1.5", "0.2", "3", "0.05"])}
    path = dosing(observables={(0, "noiseFormula"): noise, (0, "noiseDistribution"): law}, parameters=start)
    result = en.solve(en.petab(path), "marquardt", progress=False)
    assert result.cost == pytest.approx(cost(result.x), abs=1e-3)
    assert result.rmse == pytest.approx(rms(bateman(*result.x[:3])), rel=1e-4)
    assert result.cost < optimize.minimize(cost, result.x, method="Nelder-Mead").fun + 0.01


def test_the_information_criteria_compare_a_given_sigma_with_a_fitted_one(dosing):
    fitted = en.solve(en.petab(dosing()), "marquardt", progress=False)
    cells = {(3, "estimate"): "0", (3, "nominalValue"): repr(fitted.parameters["sd"])}
    given = en.solve(en.petab(dosing(parameters=cells)), "marquardt", progress=False)
    assert (given.aic, given.bic) == pytest.approx((fitted.aic - 2, fitted.bic - math.log(20)), abs=1e-3)


def test_check_gives_the_likelihood_of_nominal_values_that_are_out_of_bounds(dosing):
    problem = en.petab(dosing(parameters={(0, "nominalValue"): "200", (3, "nominalValue"): "20"}))
    words = definition_of(problem).info.remarks(np.ones(3))
    expected = -stats.norm.logpdf(DATA.measurement, bateman(200, 0.01, 1), 20).sum()
    assert float(re.search(r"likelihood\) is (\S+)", words)[1]) == pytest.approx(expected)


def test_the_plot_shows_the_simulation_under_laplace_noise(dosing):
    result = en.solve(en.petab(dosing(observables={(0, "noiseDistribution"): "laplace"})), "marquardt", progress=False)
    drawn = np.ravel(en.plot.observables(result))[0].lines
    assert np.append(drawn[1].get_ydata(), drawn[3].get_ydata()) == pytest.approx(bateman(*result.x[:3]), rel=1e-5)


def test_a_misspelt_parameter_is_noted(dosing):
    assert "nothing uses" not in read_case(dosing()).notes
    notes = read_case(dosing(parameters={(0, "parameterId"): "kaa"})).notes
    assert "parameters.tsv, line 2: 'kaa' is estimated, but nothing uses it" in notes


def test_noise_that_is_solved_for_stays_within_its_bounds(dosing):
    result = en.solve(en.petab(dosing(parameters={(3, "lowerBound"): "0.5"})), "marquardt", progress=False)
    assert result.parameters["sd"] == pytest.approx(0.5)


def test_an_event_and_a_steady_state(dosing, tmp_path):
    """Clearance stops at time 1, so what is left then stays in the blood."""
    mathml = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    clock = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    event = f"""<listOfEvents><event><trigger>{mathml(f"<apply><geq/>{clock}<cn>1</cn></apply>")}</trigger>
        <listOfEventAssignments><eventAssignment variable="ke">{mathml("<cn>0</cn>")}</eventAssignment>
        </listOfEventAssignments></event></listOfEvents></model>"""
    text = (tmp_path / "model.xml").read_text().replace('id="ke"', 'id="ke" constant="false"')
    (tmp_path / "model.xml").write_text(text.replace("</model>", event))
    values = (
        read_case(dosing(measurements={(9, "time"): "inf", (19, "time"): "inf"})).predictor.model([2, 1, 1, 1]).values
    )
    left = bateman(2, 1, 1)[2] + math.exp(-2)
    assert values[[9, 19]] == pytest.approx([left, 2.5 * left], rel=1e-6)


@pytest.mark.parametrize(
    ("events", "doses"),
    [
        ([("time >= 0", "gut + ka")], (3, 4.5)),
        ([("time == 0", "2 * gut")], (2, 5)),
        ([("gut > 2", "gut + 1")], (1, 3.5)),
        ([("gut > 4", "gut + 10"), ("time >= 0", "gut + ka")], (3, 14.5)),
    ],
)
def test_events_at_the_start_follow_the_conditions_and_the_parameters(dosing, tmp_path, events, doses):
    for trigger, gut in events:
        add_event(tmp_path / "model.xml", trigger, gut=gut)
    values = read_case(dosing()).predictor.model([2, 0.3, 1, 1]).values
    assert values == pytest.approx(bateman(2, 0.3, 1) * np.repeat(np.divide(doses, [1, 2.5]), 10), rel=1e-6)


def test_a_delayed_event_that_a_state_may_cancel_is_refused_at_the_start(dosing, tmp_path):
    add_event(tmp_path / "model.xml", "gut > 0.5", delay="2", persistent=False, gut="gut + 1")
    with pytest.raises(RuntimeError, match="Make its trigger persistent"):
        read_case(dosing()).predictor.model([2, 0.3, 1, 1])


def test_a_pre_equilibration_hands_on_what_an_event_has_set(dosing, tmp_path):
    """The table's value of ke is its initial one."""
    add_event(tmp_path / "model.xml", "time >= 100", ke="0.25")
    cells = {(i, "preequilibrationConditionId"): "low" for i in range(20)}
    values = read_case(dosing(measurements=cells)).predictor.model([2, 0.3, 1, 1]).values
    assert values == pytest.approx(bateman(2, 0.25, 1), rel=1e-6)


def test_a_condition_may_name_a_constant_of_the_model(dosing, tmp_path):
    text = (tmp_path / "model.xml").read_text()
    constant = '<parameter id="usual" value="2.5"/></listOfParameters>'
    (tmp_path / "model.xml").write_text(text.replace("</listOfParameters>", constant))
    values = read_case(dosing(conditions={(1, "gut"): "usual"})).predictor.model([2, 0.3, 1, 1]).values
    assert values == pytest.approx(bateman(2, 0.3, 1), rel=1e-6)


def test_a_steady_state_waits_for_a_late_event(dosing, tmp_path):
    add_event(tmp_path / "model.xml", "time >= 5000", blood="7")
    assert read_case(dosing(measurements={(9, "time"): "inf"})).predictor.model([2, 0, 1, 1]).values[9] == 7


@pytest.mark.parametrize("unit", [1e-9, 1e-15])
def test_tiny_concentrations_are_integrated_as_finely(dosing, unit):
    path = dosing(conditions={(0, "gut"): repr(unit), (1, "gut"): repr(2.5 * unit)})
    assert read_case(path).predictor.model([2, 0.3, 1 / unit, 1]).values == pytest.approx(bateman(2, 0.3, 1), rel=1e-6)


def test_values_that_have_no_effect_are_noted(dosing):
    overridden = {(0, "ke"): "1", (1, "ke"): "1"}
    notes = read_case(dosing(conditions=overridden, measurements={(2, "noiseParameters"): "0.5"})).notes
    assert "parameters.tsv, line 3: 'ke' is estimated, but nothing uses it" in notes
    assert "measurements.tsv, line 4: its noiseParameters has a value that the formula does not use" in notes


def test_a_result_names_what_was_ignored(dosing):
    path = dosing(
        observables={(0, "noiseDistrbution"): "laplace"},
        parameters={(4, "parameterId"): "k_e", (4, "nominalValue"): "1", (4, "estimate"): "0"},
    )
    path.write_text(path.read_text() + "\nmapping_files: [names.tsv]")
    summary = " ".join(str(en.solve(en.petab(path), "marquardt", progress=False)).split())
    assert "observables.tsv: these columns are ignored: noiseDistrbution." in summary
    assert "line 6: 'k_e' is fixed, but nothing uses it" in summary
    assert "no key 'mapping_files', so it is ignored" in summary


@pytest.mark.parametrize(
    ("lines", "words"),
    [("conditionId|gut\nlow|1\nhigh|2|5", "line 3: it has more cells"), ("conditionId|gut|gut", "two columns gut")],
)
def test_a_cell_without_a_column_of_its_own_is_refused(dosing, tmp_path, lines, words):
    (tmp_path / "conditions.tsv").write_text(lines.replace("|", "\t"))
    with pytest.raises(en.InputError, match=words):
        en.petab(dosing())


@pytest.mark.parametrize(
    ("table", "place", "text", "words"),
    [
        ("measurements", (3, "time"), "soon", "measurements.tsv, line 5: its time, 'soon', is not a number"),
        ("measurements", (0, "observableId"), "levl", "measurements.tsv, line 2: .*level"),
        ("conditions", (1, "gut"), "dose", "conditions.tsv, line 3: 'dose' is neither"),
        ("conditions", (1, "gutt"), "1", "conditions.tsv: its column 'gutt'"),
        ("parameters", (1, "lowerBound"), "9", "parameters.tsv, line 3: .*swapped"),
        ("observables", (0, "observableFormula"), "gain * blod", "observables.tsv, line 2: 'blod'"),
        ("observables", (0, "observableFormula"), "__import__('os').getcwd()", "line 2: .* cannot be read"),
        ("parameters", (0, "priorDistribution"), "normal", "parameters.tsv, line 2: .* belongs to version 2"),
        ("measurements", (0, "noiseparameters"), "1", "must be spelt noiseParameters"),
        ("observables", (0, "noiseFormula"), "noiseParameter1_level", "measurements.tsv, line 2: its noiseParameters"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(dosing, table, place, text, words):
    with pytest.raises(en.InputError, match=words):
        en.petab(dosing(**{table: {place: text}}))


@pytest.mark.slow
def test_a_run_is_resumed_with_the_same_bits_and_sampled(dosing, tmp_path):
    def run(name, evaluations, **keywords):
        stop = en.Stop(evaluations=evaluations)
        return en.solve(en.petab(dosing()), seed=1, stop=stop, output=tmp_path / name, progress=False, **keywords)

    whole = run("whole.h5", 400)
    assert run("parts.h5", 400, callback=lambda now: now.evaluations > 50).evaluations < whole.evaluations
    assert run("parts.h5", 400, resume=True).x.tolist() == whole.x.tolist()
    sampled = en.sample(tmp_path / "whole.h5", en.petab(dosing()), draws=300, seed=1, progress=False)
    assert np.std(sampled.posterior.draws["ke"]) == pytest.approx(whole.errors["ke"], rel=0.3)


def test_priors_count_for_nothing_in_the_information_criteria(dosing):
    cells = {(0, "objectivePriorType"): "logNormal", (1, "objectivePriorType"): "laplace"}
    cells |= {(0, "objectivePriorParameters"): "0.3;0.2", (1, "objectivePriorParameters"): "0.3;0.2"}
    result = en.solve(en.petab(dosing(parameters=cells)), "marquardt", progress=False)
    deviance = -2 * stats.norm.logpdf(DATA.measurement, bateman(*result.x), result.parameters["sd"]).sum()
    assert (result.aic, result.bic) == pytest.approx((deviance + 8, deviance + 4 * math.log(20)), abs=1e-4)
    assert "(−2 log posterior) from 20 observations" in str(result)


def test_a_table_of_the_problem_is_never_written_over(dosing, tmp_path):
    path = dosing(parameters={(0, "nominalValue"): "1000"})
    table = (tmp_path / "parameters.tsv").rename(tmp_path / "fit.parameters.tsv")
    before = table.read_text()
    path.write_text(path.read_text().replace("parameters.tsv", table.name))
    case = read_case(path)
    assert "line 2: 'ka' cannot start at its nominal value" in case.notes
    message = case.write(tmp_path / "fit.h5", {"best": {"x": [1, 2, 3]}, "noise": {"label": [], "value": np.empty(0)}})
    assert table.read_text() == before
    assert "fit.parameters.new.tsv" in message
