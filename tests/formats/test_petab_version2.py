"""PEtab version 2, against the library's conversion of the test suite, and against the closed form of the example."""

import math

import numpy as np
import pandas as pd
import pytest
import yaml
from petab.v2.petab1to2 import petab1to2
from petab_problems import simulated
from sbml_events import add_event
from scipy import stats
from support import ROOT, command_json, reference

import ensemble as en
from ensemble.formats.petab.case import read_case

pytestmark = pytest.mark.filterwarnings("ignore")  # The library's converter gives many.
KA, KE = 10, 0.01
TIMES = 2, 3, 4, 5, 9


@pytest.fixture
def dosing(tmp_path):
    """Gives the path of the example in version 2, after replacing tables by lines with | between cells."""
    petab1to2(ROOT / "launch/dosing/problem.yaml", tmp_path)

    def changed(**tables):
        for name, lines in tables.items():
            (tmp_path / f"{name}.tsv").write_text("\n".join(lines).replace("|", "\t"))
        return tmp_path / "problem.yaml"

    return changed


def schedule(changes, periods, times=TIMES):
    return {
        "conditions": ["conditionId|targetId|targetValue", *changes],
        "experiments": ["experimentId|time|conditionId", *(f"e|{period}" for period in periods)],
        "measurements": ["observableId|experimentId|time|measurement", *(f"level|e|{t}|1" for t in times)],
    }


def in_blood(dose, given_at):
    t = np.maximum(np.array(TIMES) - given_at, 0)
    return dose * KA / (KA - KE) * (np.exp(-KE * t) - np.exp(-KA * t))


@pytest.mark.slow
def test_the_test_suite_as_the_library_converts_it(tmp_path):
    """Only the simulations are compared, since the conversion loses transformations."""
    for folder in sorted(reference("petab/test_suite").glob("0*")):
        petab1to2(folder / f"_{folder.name}.yaml", tmp_path / folder.name)
        expected = pd.read_csv(folder / "_simulations.tsv", sep="\t").simulation.to_numpy()
        assert simulated(tmp_path / folder.name / f"_{folder.name}.yaml") == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_the_example_gives_the_fit_of_version_1_and_its_own_tables(dosing, tmp_path):
    found = command_json("run", dosing(), "--seed", 1, "--evaluations", 400, "--output", "two.h5", cwd=tmp_path)
    first = en.solve(en.petab(ROOT / "launch/dosing/problem.yaml"), "marquardt", progress=False)
    assert found["cost"] == pytest.approx(first.cost, abs=1e-4)
    given, written = (pd.read_csv(tmp_path / name, sep="\t") for name in ("parameters.tsv", "two.parameters.tsv"))
    assert written.drop(columns="nominalValue").equals(given.drop(columns="nominalValue"))


def test_a_late_start_and_further_doses(dosing):
    changes = ["first|gut|ka / 5", "again|gut|gut + 3 * gain"]
    path = dosing(**schedule(changes, ["1|first", "3|again", "4.5|again", "99|again"]))
    assert simulated(path) == pytest.approx(in_blood(2, 1) + in_blood(3, 3) + in_blood(3, 4.5), rel=1e-6)


def test_a_measurement_sees_a_change_at_its_own_time(dosing):
    path = dosing(**schedule(["dose|gut|1", "halve|blood|blood / 2"], ["0|dose", "9|halve"]))
    assert simulated(path) == pytest.approx(in_blood(1, 0) * [1, 1, 1, 1, 0.5], rel=1e-6)


def test_a_pre_equilibration_clears_the_first_dose(dosing):
    path = dosing(**schedule(["dose|gut|7", "again|gut|gut + 1"], ["-inf|dose", "2|again"]))
    assert simulated(path) == pytest.approx(in_blood(1, 2), abs=1e-6)


def test_log_normal_noise_with_named_placeholders(dosing):
    observables = ["observableId|observableFormula|noiseFormula|noiseDistribution|noisePlaceholders"]
    measurements = ["observableId|experimentId|time|measurement|noiseParameters", "level|e|2|0.7|0.1;3"]
    tables = schedule(["dose|gut|1"], ["0|dose"]) | {"measurements": measurements}
    case = read_case(dosing(**tables, observables=[*observables, "level|blood|a * b|log-normal|a;b"]))
    expected = -stats.lognorm(0.3, scale=in_blood(1, 0)[0]).logpdf(0.7)
    assert case.predictor.measures(case.predictor.nominal)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "periods", "words"),
    [
        (["c|gut|1"], ["0|d"], "experiments.tsv, line 2: its conditionId, 'd', is unknown"),
        (["c|gut|1", "c|gut|2"], ["0|c"], "experiments.tsv, line 2: 'gut' is changed twice .* line 3"),
        (["c|ka|1"], ["0|c"], "conditions.tsv, line 2: 'ka' is in the parameter table"),
        (["c|gutt|1"], ["0|", "1|c"], "conditions.tsv, line 2: 'gutt' is nothing in the model"),
        (["c|gut|blood"], ["0|c"], "conditions.tsv, line 2: 'blood' .* first period"),
        (["c|gut|1"], ["3|c"], "measurements.tsv, line 2: its time is before the start, which is at 3"),
        (["c|gut|1"], [f"{math.inf}|c"], "experiments.tsv, line 2: its time must be"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(dosing, changes, periods, words):
    with pytest.raises(en.InputError, match=words):
        en.petab(dosing(**schedule(changes, periods)))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"extensions": {"sciml": {}}}, "extensions of PEtab are not supported"),
        ({"model_files": {"m": {"location": "m.bngl", "language": "bngl"}}}, "must be sbml"),
        ({"experiments_files": []}, "Did you mean 'experiment_files'"),
        ({"format_version": 3}, "version 3"),
    ],
)
def test_the_rest_is_refused_by_name(dosing, entry, words):
    path = dosing()
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | entry))
    with pytest.raises(en.InputError, match=words):
        en.petab(path)


@pytest.mark.parametrize(
    ("column", "words"), [("observableTransformation", "belongs to version 1"), ("noisedistribution", "must be spelt")]
)
def test_a_column_that_would_be_ignored_is_refused(dosing, column, words):
    with pytest.raises(en.InputError, match=words):
        en.petab(dosing(observables=[f"observableId|observableFormula|noiseFormula|{column}", "level|blood|sd|log"]))


def test_a_measurement_of_another_model_is_refused(dosing):
    with pytest.raises(en.InputError, match="line 2: its modelId, 'other', is unknown"):
        en.petab(dosing(measurements=["modelId|observableId|time|measurement", "other|level|1|1"]))


def test_a_later_period_triggers_an_event(dosing, tmp_path):
    path = dosing(**schedule(["first|gut|1", "again|gut|gut + 5"], ["0|first", "3|again"]))
    add_event(tmp_path / "model.xml", "gut > 4", gut="gut - 3")
    assert simulated(path) == pytest.approx(in_blood(1, 0) + in_blood(2, 3), rel=1e-6)
