"""The checksum of a problem's model and tables, by which a run is not resumed on a changed problem.

Results files hold it, so its value for given files must never change. It is of the model in a form of its own, which
owes nothing to how the model is simulated: each formula of an initial value or an event is also a parameter's rule, and
no value that will be set is missing.
"""

import hashlib
from collections.abc import Collection, Iterator
from typing import Any

import libsbml

from ensemble.formats.petab.plain_sbml import read_as_written, read_joined
from ensemble.formats.petab.sbml import add_helper, give_a_value
from ensemble.formats.petab.tables import TableRow, Tables


def checksum(tables: Tables) -> str:
    document = read_as_written(tables.model)
    if document.isPackageEnabled("comp") and document.getPlugin("comp").getNumExternalModelDefinitions():
        document = read_joined(tables.model)  # Other files hold a part of it.
    _normalise(document.getModel(), {*tables.parameters, *tables.targets})
    cells = map(_all_cells, tables.rows)
    times = [period.time for periods in tables.periods.values() for period in periods]
    return hashlib.sha256(repr([libsbml.writeSBMLToString(document), *cells, *times]).encode()).hexdigest()


def _all_cells(row: TableRow) -> dict[str, str]:
    cells = list(row.cells.items())
    for position, cell in row.unnamed.items():
        cells.insert(position, (f"Unnamed: {position}", cell))
    return dict(cells)


def _normalise(model: Any, varied: Collection[str]) -> None:
    for element, math in _initial_values(model, varied):
        add_helper(model, f"initial_{element.getId()}", math)
        model.removeInitialAssignment(element.getId())
        give_a_value(element)
    for number, event in enumerate(model.getListOfEvents()):
        if event.isSetTrigger() and event.getTrigger().isSetMath():
            for name, math in _formulas(event):
                add_helper(model, f"event{number}_{name}", math)
            event.getTrigger().setInitialValue(True)
    for element in *model.getListOfParameters(), *model.getListOfCompartments():
        if element.getId() in varied:
            give_a_value(element)


def _initial_values(model: Any, varied: Collection[str]) -> list[tuple[Any, Any]]:
    """Pairs of an element and its formula."""
    assignments = [one for one in model.getListOfInitialAssignments() if one.isSetMath()]
    initial = {one.getSymbol(): one.getMath().deepCopy() for one in assignments}
    for one in model.getListOfSpecies():
        name = one.getId()
        has_formula = name in initial or model.getAssignmentRuleByVariable(name) is not None
        is_resized = one.getCompartment() in varied or one.getCompartment() in initial
        if is_resized and one.isSetInitialConcentration() and not has_formula:
            size = f" * {one.getCompartment()}" if one.getHasOnlySubstanceUnits() else ""
            initial[name] = libsbml.parseL3Formula(f"{one.getInitialConcentration()!r}{size}")
    elements = (model.getSpecies(name) or model.getParameter(name) or model.getCompartment(name) for name in initial)
    return [(element, math) for element, math in zip(elements, initial.values(), strict=True) if element is not None]


def _formulas(event: Any) -> Iterator[tuple[str, Any]]:
    for i, one in enumerate(event.getListOfEventAssignments()):
        if one.isSetMath():
            yield f"value{i}", one.getMath()
    trigger = libsbml.parseL3Formula("piecewise(1, true, 0)")
    trigger.replaceChild(1, event.getTrigger().getMath().deepCopy())
    yield "trigger", trigger
    if event.isSetPriority() and event.getPriority().isSetMath():
        yield "priority", event.getPriority().getMath()
