"""An SBML model, made ready for parameters and conditions to be set on it.

To change an initial value, libroadrunner compiles the model anew. So each initial assignment becomes a rule for a
helper parameter instead. After the parameters are set, the helpers' values are copied to their targets, in an order in
which each follows all that it depends on.
"""

import graphlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import libsbml

from ensemble.errors import InputError
from ensemble.formats.petab import events, switches
from ensemble.formats.petab.plain_sbml import LOCAL, add_parameter, read_document
from ensemble.formats.petab.switches import symbols_in
from ensemble.formats.petab.tables import TableRow


@dataclass
class Sbml:
    text: str
    selections: dict[str, str]  # libroadrunner's name for each symbol: in brackets, a species' concentration
    order: list[str]  # of the symbols that may be set
    helpers: dict[str, str]  # by target
    states: list[str]  # which reactions, rate rules or events change, and a pre-equilibration hands on
    compartments: dict[str, str]  # of each species
    constants: dict[str, float]  # the parameters that have a plain value, which nothing in the model changes
    valueless: list[str]  # which the tables must give a value
    local: list[str]  # the reactions' own parameters, as reaction.parameter
    events: list[events.Event]
    switches: switches.Switches
    notes: list[str]


def read_sbml(path: Path, varied: Collection[str], aliases: Mapping[str, TableRow]) -> Sbml:
    """The arguments are those of `read_document`."""
    document = read_document(path, varied, aliases)
    model = document.getModel()
    species = list(model.getListOfSpecies())
    parameters = list(model.getListOfParameters())
    selections = {one.getId(): one.getId() for one in (*model.getListOfCompartments(), *parameters)}
    selections |= {one.getId(): one.getId() if _is_amount(one, model) else f"[{one.getId()}]" for one in species}
    compartments = {one.getId(): one.getCompartment() for one in species}
    rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
    computed = {rule.getVariable(): symbols_in(rule.getMath()) for rule in rules if rule.isAssignment()}
    laws = {one.getId(): one.getKineticLaw() for one in model.getListOfReactions()}
    computed |= {name: set() if law is None else symbols_in(law.getMath()) for name, law in laws.items()}
    integrated = {one.getId() for one in species if not one.getConstant()} - computed.keys()
    integrated |= {rule.getVariable() for rule in rules if rule.isRate()}

    needs = {name: set(computed.get(name, ())) for name in (*selections, *laws)}
    for name, compartment in compartments.items():
        needs[name].add(compartment)
    initial = _initial_values(model, {*varied, *computed})
    initial = {name: math for name, math in initial.items() if name in selections and name not in computed}
    starts_from = {name: used | symbols_in(initial.get(name)) for name, used in needs.items()}
    try:
        order = list(graphlib.TopologicalSorter({name: sorted(s) for name, s in starts_from.items()}).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"{path.name}: the initial values of {', '.join(error.args[1])} form a circle.") from None
    settable = [name for name in order if name in selections and name not in computed]
    sources: dict[str, set[str]] = {}  # of each symbol: all that it follows from at any moment, and itself
    for name in order:
        sources[name] = {name}.union(*(sources[used] for used in needs.get(name, ())))

    def varies_with(math: Any) -> switches.Dependence:
        used = set().union(*(sources.get(name, {name}) for name in symbols_in(math)))
        return switches.Dependence(time=switches.TIME in used, state=not integrated.isdisjoint(used))

    helper = partial(add_helper, model)
    found_switches = switches.prepared(model, varies_with, helper)
    found_events = events.prepared(model, selections, varies_with, helper)
    helpers = {name: helper(f"initial_{name}", math) for name, math in initial.items()}
    for name in initial:
        model.removeInitialAssignment(name)
    moving = integrated | {one.getVariable() for e in model.getListOfEvents() for one in e.getListOfEventAssignments()}
    plain = [one for one in parameters if one.isSetValue() and one.getId() not in {*initial, *computed, *moving}]
    constants = {one.getId(): one.getValue() for one in plain}
    given = [
        one for one in (*model.getListOfCompartments(), *parameters, *species) if one.getId() in {*varied, *initial}
    ]
    valueless = [one.getId() for one in given if give_a_value(one) and one.getId() not in {*initial, *computed}]
    return Sbml(
        text=libsbml.writeSBMLToString(document),
        selections=selections | {name: name for name in laws} | {"time": "time"},
        order=settable,
        helpers=helpers,
        states=[name for name in settable if name in moving],
        compartments=compartments,
        constants=constants,
        valueless=valueless,
        local=[one.getName() for one in parameters if one.getId().startswith(LOCAL)],
        events=found_events,
        switches=found_switches,
        notes=[f"{path.name}: its constraints are ignored."] * bool(model.getNumConstraints()),
    )


def _is_amount(species: Any, model: Any) -> bool:
    compartment = model.getCompartment(species.getCompartment())
    has_no_size = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
    return bool(species.getHasOnlySubstanceUnits() or has_no_size)


def _initial_values(model: Any, varied: Collection[str]) -> dict[str, Any]:
    """The formulas of those that may differ from run to run. A species' amount does if its compartment's size does."""
    initial = {
        one.getSymbol(): one.getMath().deepCopy() for one in model.getListOfInitialAssignments() if one.isSetMath()
    }
    for one in model.getListOfSpecies():
        is_resized = one.getCompartment() in varied or one.getCompartment() in initial
        if is_resized and one.isSetInitialConcentration() and one.getId() not in initial:
            size = f" * {one.getCompartment()}" if one.getHasOnlySubstanceUnits() else ""
            initial[one.getId()] = libsbml.parseL3FormulaWithModel(f"{one.getInitialConcentration()!r}{size}", model)
    return initial


def add_helper(model: Any, name: str, math: Any) -> str:
    """Adds a parameter that always has the value of a formula, and returns its id."""
    helper = add_parameter(model, f"ensemble_{name}")
    rule = model.createAssignmentRule()
    rule.setVariable(helper.getId())
    rule.setMath(math)
    return str(helper.getId())


def give_a_value(element: Any) -> bool:
    """Whether it had none. libroadrunner refuses a model in which one is missing, though it would be replaced."""
    if isinstance(element, libsbml.Parameter) and not element.isSetValue():
        element.setValue(1.0)
    elif isinstance(element, libsbml.Compartment) and not element.isSetSize():
        element.setSize(1.0)
    elif isinstance(element, libsbml.Species) and not (
        element.isSetInitialAmount() or element.isSetInitialConcentration()
    ):
        element.setInitialAmount(0.0)
    else:
        return False
    return True
