"""What an SBML model may hold, against closed forms: jumps, steady states, stoichiometries and compartments."""

import math

import libsbml
import numpy as np
import pytest
from petab_problems import formula, observing, sbml, simulated
from sbml_events import add_event

import ensemble as en

INF = math.inf


def close_to(expected):
    return pytest.approx(expected, rel=2e-6, abs=0)


@pytest.mark.parametrize("is_on", ["time >= 600", "time > 600", "clock >= 600"])
def test_a_large_step_late_in_a_run(tmp_path, is_on):
    model = sbml({"x": 0}, {"clock": 0}, rates={"x": f"piecewise(1000, {is_on}, 0) - x", "clock": "1"})
    assert simulated(observing(tmp_path, model, "x", [601, 700])) == close_to([1000 * (1 - math.exp(-1)), 1000])


@pytest.mark.parametrize(
    ("is_on", "total"),
    [
        ("time > 50 && time < 50.01", 0.01),
        ("abs(since) < 0.005", 0.01),
        ("since^2 < 1e-4", 0.02),
        ("time - 24 * floor(time / 24) < 0.01", 0.05),
        ("rem(time, 24) < 0.01", 0.05),
        ("sin(time / 10) > 0.99999", 4 * 10 * math.acos(0.99999)),
    ],
)
def test_a_short_pulse_is_not_stepped_over(tmp_path, is_on, total):
    rules = {"since": "time - 50 * k"}
    model = sbml({"x": 0}, {"k": 9, "since": None}, rates={"x": f"piecewise(1, {is_on}, 0)"}, rules=rules)
    assert simulated(observing(tmp_path, model, "x", [100])) == close_to([total])


def test_a_pulse_in_a_function_of_a_local_parameter(tmp_path):
    document = sbml({"x": 0}, reactions=[("", "x", "pulse(time, at)")])
    function = document.getModel().createFunctionDefinition()
    function.setId("pulse")
    function.setMath(formula("lambda(a, b, piecewise(1, a > b && a < b + 0.01, 0))"))
    add_local_parameter(document, "at", 50)
    assert simulated(observing(tmp_path, document, "x", [100])) == close_to([0.01])


@pytest.mark.parametrize("count", [3, 40])
def test_few_or_many_times_between_a_steady_state_and_the_next(tmp_path, count):
    times = np.append(np.linspace(0, 5, count), INF)
    model = sbml({"x": 0}, {"u": 1}, rates={"x": "u - x"})
    path = observing(tmp_path, model, "x", times, periods={-INF: {}, 0: {"u": 3}})
    assert simulated(path) == close_to(3 - 2 * np.exp(-times))


def test_a_measurement_at_a_switch_sees_the_side_that_the_formula_gives(tmp_path):
    rules = {"a": "piecewise(1, time >= 5, 2)", "b": "piecewise(1, time > 5, 2)", "c": "piecewise(1, time == 5, 2)"}
    model = sbml({"x": 1}, dict.fromkeys("abc"), rates={"x": "1"}, rules=rules)
    assert simulated(observing(tmp_path, model, "a;b;c;x", [5, 6])) == close_to([1, 1, 2, 1, 1, 2, 6, 7])


def test_an_event_at_the_time_of_a_condition_follows_it(tmp_path):
    path = observing(tmp_path, sbml({"x": 1}, rates={"x": "1"}), "x", [3, 4], periods={0: {}, 3: {"x": "x + 1"}})
    add_event(tmp_path / "model.xml", "time >= 3", x="10 * x")
    assert simulated(path) == close_to([50, 51])


@pytest.mark.parametrize(
    ("trigger", "persistent", "expected"),
    [
        ("time >= 0", True, [11, 11, 11]),
        ("time >= 1", True, [1, 11, 11]),
        ("time >= 1 && time < 2", False, [1, 1, 1]),
        ("clock > 1.5", True, [1, 1, 11]),
    ],
)
def test_a_delayed_event_outlasts_a_change_of_condition(tmp_path, trigger, persistent, expected):
    model = sbml({"x": 1}, {"clock": 0, "idle": 0}, rates={"clock": "1"})
    path = observing(tmp_path, model, "x", [2, 3, 4], periods={0: {}, 2.5: {"idle": 1}})
    add_event(tmp_path / "model.xml", trigger, "2", persistent, x="x + 10")
    assert simulated(path) == close_to(expected)


def test_an_event_that_sets_its_own_next_time(tmp_path):
    path = observing(tmp_path, sbml({"x": 0}, {"due": 0}, rates={"x": "-x / 24"}), "x", [48])
    add_event(tmp_path / "model.xml", "time >= due", x="x + 1", due="due + 24")
    assert simulated(path) == close_to([1 + math.exp(-1) + math.exp(-2)])


@pytest.mark.parametrize("rate", [1e-18, 1e-9, 1e9])
@pytest.mark.parametrize("unit", [1, 1e-18])
def test_a_steady_state_in_any_units(tmp_path, rate, unit):
    model = sbml({"A": 1, "B": 0}, {"k": 1}, [("A", "B", "k * (3 * A - B) * V")], volume=1e-12)
    path = observing(tmp_path, model, "A;B", [INF], k=rate, periods={0: {"A": unit}})
    assert simulated(path) == close_to([unit / 4, 3 * unit / 4])


@pytest.mark.parametrize(("start", "end"), [(1, 2), (1e-15, 2e-15), (0, 1e-15)])
def test_a_slow_or_tiny_state_beside_a_quick_and_large_one(tmp_path, start, end):
    """It is pre-equilibrated, and only then acts on what is observed."""
    rates = {"large": f"5 + on * slow / {end} - large", "slow": f"1e-12 * ({end} - slow)"}
    model = sbml({"large": 1, "slow": start}, {"on": 0}, rates=rates)
    assert simulated(observing(tmp_path, model, "large", [50], periods={-INF: {}, 0: {"on": 1}})) == close_to([6])


def test_a_tiny_state_is_integrated_as_finely_as_a_large_one_beside_it(tmp_path):
    model = sbml({"large": 1, "tiny": 0}, rates={"large": "0", "tiny": "1e-15 - tiny"})
    assert simulated(observing(tmp_path, model, "large;tiny", [2])) == close_to([1, 1e-15 * (1 - math.exp(-2))])


def test_a_species_that_dies_out_slowly_comes_to_rest(tmp_path):
    model = sbml({"A": 1, "B": 0}, reactions=[("A A", "B", "A * A")])
    assert simulated(observing(tmp_path, model, "B", [INF])) == close_to([0.5])


@pytest.mark.parametrize(
    ("supply", "expected"), [("piecewise(7, time > 1e10, 1)", 7), ("1 + off * piecewise(1, rem(time, 24) < 12, 0)", 1)]
)
def test_a_steady_state_waits_for_a_late_step_but_not_for_an_idle_rhythm(tmp_path, supply, expected):
    model = sbml({"x": 0}, {"off": 0}, rates={"x": f"{supply} - x"})
    assert simulated(observing(tmp_path, model, "x", [INF])) == close_to([expected])


def test_growth_that_never_ends_is_no_steady_state(tmp_path):
    with pytest.raises(RuntimeError, match="no steady state"):
        simulated(observing(tmp_path, sbml({"x": 1}, rates={"x": "1e-12"}), "x", [INF]))


@pytest.mark.parametrize(
    ("formulas", "periods", "expected"),
    [
        ({"initial": {"n": "k"}}, None, 3),
        ({"rules": {"n": "2 * k * A"}}, None, 3),
        ({}, {0: {"n": 5}}, 5),
        ({}, {0: {}, math.log(2): {"n": 5}}, 3),
    ],
)
def test_a_stoichiometry_follows_what_sets_it(tmp_path, formulas, periods, expected):
    document = sbml({"A": 1, "B": 0}, {"k": 1}, [("A", "B", "A * V")], volume=2, **formulas)
    product = document.getModel().getReaction(0).getProduct(0)
    product.setId("n")
    product.setConstant(False)
    assert simulated(observing(tmp_path, document, "B", [50], k=3, periods=periods)) == close_to([expected])


def test_a_stoichiometry_and_a_local_parameter_of_level_2(tmp_path):
    document = sbml({"A": 1, "B": 0}, {"k": 1}, [("A", "B", "rate * A")])
    add_local_parameter(document, "rate", 2)
    assert document.setLevelAndVersion(2, 4, False)
    document.getModel().getReaction(0).getProduct(0).createStoichiometryMath().setMath(formula("k"))
    assert simulated(observing(tmp_path, document, "B", [1], k=3)) == close_to([3 * (1 - math.exp(-2))])


@pytest.mark.parametrize("formulas", [{"initial": {"V": "k"}}, {"rules": {"V": "k"}}])
def test_initial_values_in_a_compartment_whose_size_is_a_parameter(tmp_path, formulas):
    document = sbml({"A": 2, "B": 0, "C": 2}, {"k": 1}, **formulas)
    document.getModel().getSpecies("B").setInitialAmount(2)
    document.getModel().getSpecies("C").setHasOnlySubstanceUnits(True)
    assert simulated(observing(tmp_path, document, "A;B;C", [1], k=4)) == close_to([2, 0.5, 8])


def test_a_constant_concentration_is_kept_as_a_condition_resizes_its_compartment(tmp_path):
    document = sbml({"A": 2})
    document.getModel().getSpecies("A").setConstant(True)
    assert simulated(observing(tmp_path, document, "A", [2], periods={0: {}, 1: {"V": 4}})) == close_to([2])


def test_an_initial_value_that_follows_a_reaction_s_rate(tmp_path):
    model = sbml({"A": 1, "Z": 1}, {"k": 1, "a": None}, [("Z", "", "2 * Z")], initial={"A": "r0", "Z": "a", "a": "k"})
    assert simulated(observing(tmp_path, model, "A", [1], k=3)) == close_to([6])


def test_a_conversion_factor_that_is_a_parameter(tmp_path):
    document = sbml({"A": 1}, {"k": 1}, [("A", "", "A")])
    document.getModel().setConversionFactor("k")
    assert simulated(observing(tmp_path, document, "A", [1], k=3)) == close_to([math.exp(-3)])


def add_local_parameter(document, name, value):
    local = document.getModel().getReaction(0).getKineticLaw().createLocalParameter()
    local.setId(name)
    local.setValue(value)


def test_a_local_parameter_is_set_only_through_the_mapping_table(tmp_path):
    document = sbml({"A": 1}, reactions=[("A", "", "k * A")])
    add_local_parameter(document, "k", 1)
    with pytest.raises(en.InputError, match=r"parameter.tsv, line 2: 'k' is local .* r0\.k"):
        en.petab(observing(tmp_path, document, "A", [1], k=3))
    mapping = ["petabEntityId|modelEntityId", "k|r0.k", "drug|A"]
    assert simulated(observing(tmp_path, document, "drug", [1], k=3, mapping=mapping)) == close_to([np.exp(-3)])
    with pytest.raises(en.InputError, match=r"mapping\.tsv, line 2: 'r9\.k' is not in the model"):
        en.petab(observing(tmp_path, document, "A", [1], mapping=[mapping[0], "k|r9.k"]))


def test_a_submodel_follows_a_parameter_and_its_file_is_part_of_the_problem(tmp_path):
    inner = sbml({"A": 1}, {"k": 1}, initial={"A": "2 * k"})
    document = libsbml.SBMLDocument(libsbml.CompPkgNamespaces(3, 2, 1))
    document.setPackageRequired("comp", True)
    inner.getModel().setId("inner")
    libsbml.writeSBML(inner, str(tmp_path / "inner.xml"))
    external = document.getPlugin("comp").createExternalModelDefinition()
    external.setId("inner")
    external.setSource("inner.xml")
    part = document.createModel().getPlugin("comp").createSubmodel()
    part.setId("cell")
    part.setModelRef("inner")
    path = observing(tmp_path, document, "cell__A", [1], periods={0: {"cell__k": 4}})
    assert simulated(path) == close_to([8])

    keywords = {"output": tmp_path / "run.h5", "resume": True, "stop": en.Stop(evaluations=1), "progress": False}
    en.solve(en.petab(path), **keywords)
    inner.getModel().getParameter("k").setValue(2)
    libsbml.writeSBML(inner, str(tmp_path / "inner.xml"))
    with pytest.raises(en.InputError, match="its SBML model or one of its PEtab tables has changed"):
        en.solve(en.petab(path), **keywords)


def test_what_cannot_be_simulated_is_refused_by_name(tmp_path):
    document = sbml({"A": 1}, {"k": 1, "dose": None}, initial={"A": "dose"})
    with pytest.raises(en.InputError, match="line 2: 'dose' has no value in the model, and 'e' gives it none"):
        en.petab(observing(tmp_path, document, "A", [2], periods={0: {}, 1: {"dose": 1}}))
    document.getModel().createAlgebraicRule().setMath(formula("dose - 1"))
    with pytest.raises(en.InputError, match=r"model\.xml, line \d+: an algebraic rule"):
        en.petab(observing(tmp_path, document, "A", [2]))
