"""From the conditions of version 1, or the periods of version 2, to the experiments that the simulator runs."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.formats.petab.expressions import Tree, evaluate, names_in, parsed
from ensemble.formats.petab.sbml import Sbml
from ensemble.formats.petab.simulator import Change, Experiment
from ensemble.formats.petab.tables import Period, TableRow, Tables, as_number
from ensemble.formats.petab.trajectory import Setting
from ensemble.records import Array

_LABELS = "conditionId", "conditionName"


class ValueSlots:
    """The vector of all that a table's cell may stand for: the parameters, and then numbers and formulas of them."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.others: dict[Tree, int] = {}
        self.index = {name: i for i, name in enumerate(names)}
        self._has_formulas = False

    def of(self, cell: str, row: TableRow) -> int:
        if cell in self.index:
            return self.index[cell]
        if (number := as_number(cell)) is None:
            row.fail(f"'{cell}' is neither a number nor in the parameter table. {suggestion(cell, self.names)}")
        return self._of_other(number)

    def of_condition(self, cell: str, row: TableRow, constants: Mapping[str, float]) -> int:
        """It may also name one of the model's `constants`."""
        return self._of_other(constants[cell]) if cell in constants and cell not in self.index else self.of(cell, row)

    def of_first_change(self, row: TableRow) -> int:
        tree = parsed(row, "targetValue")
        for name in (name for name in names_in(tree) if name not in self.index):
            row.fail(f"'{name}' is not in the parameter table, which is all that an experiment's first period may use.")
        self._has_formulas |= isinstance(tree, tuple)
        return self.index[tree] if isinstance(tree, str) else self._of_other(tree)

    def values(self, p: Array) -> Array:
        if not self._has_formulas:
            return np.concatenate([p, list(self.others)])
        by_name = dict(zip(self.names, p, strict=True))
        return np.concatenate([p, [evaluate(tree, by_name) for tree in self.others]])

    def leaf(self, index: int) -> Tree:
        return self.names[index] if index < len(self.names) else list(self.others)[index - len(self.names)]

    def _of_other(self, tree: Tree) -> int:
        return self.others.setdefault(tree, len(self.names) + len(self.others))


class ExperimentalDesign(NamedTuple):
    experiments: list[Experiment]
    sample: Array  # the row of the simulator's output for each measurement


def settings_of(tables: Tables, sbml: Sbml, slots: ValueSlots) -> dict[str, Setting]:
    """What is set before the model is initialised, by the name of the condition or the experiment."""
    constants = {name: sbml.constants[name] for name in sbml.constants.keys() - tables.targets}
    return {
        name: {
            key: slots.of_condition(cell, row, constants)
            for key, cell in row.cells.items()
            if cell and key not in _LABELS
        }
        for name, row in tables.conditions.items()
    } | {
        name: {key: slots.of_first_change(row) for key, row in first.changes.items()}
        for name, (first, *_) in tables.periods.items()
    }


def check_targets(tables: Tables, sbml: Sbml, observed: list[str]) -> None:
    """`observed` are the names in the observables' formulas, which a condition may set too."""
    known = {*_LABELS, *sbml.order, *observed}
    for row in tables.conditions.values():
        for column in row.cells.keys() - known:
            raise InputError(f"{row.file}: its column '{column}' is nothing in the model that can be set.")
    for row in (row for row in tables.changes if row.text("targetId") in tables.parameters):
        row.fail(f"'{row.text('targetId')}' is in the parameter table, so no condition may change it.")
    for first, *later in tables.periods.values():
        wrong = [row for key, row in first.changes.items() if key not in known]
        wrong += [row for period in later for key, row in period.changes.items() if key not in sbml.order]
        for row in wrong:
            row.fail(f"'{row.text('targetId')}' is nothing in the model that can be set.")


def design_of(tables: Tables, sbml: Sbml, slots: ValueSlots, settings: dict[str, Setting]) -> ExperimentalDesign:
    members: dict[tuple[str, str], list[int]] = {}
    for i, row in enumerate(tables.measurements):
        before = row.text("preequilibrationConditionId", "") and row.choice("preequilibrationConditionId", settings)
        members.setdefault((before, row.choice("simulationConditionId", settings)), []).append(i)
    settable = set(sbml.order)
    for name, row in tables.parameters.items():
        if name in sbml.compartments or (name in sbml.selections and name not in settable):
            row.fail(f"'{name}' is a species, or is set by a rule of the model, so it cannot be a parameter.")

    def on_model(condition: str, row: TableRow, carried: list[str]) -> Setting:
        setting = {name: i for name, i in (slots.index | settings[condition]).items() if name in settable}
        for name in (name for name in sbml.valueless if name not in setting and name not in carried):
            row.fail(f"'{name}' has no value in the model, and '{condition}' gives it none at the start.")
        return setting

    experiments: list[Experiment] = []
    sample = np.empty(len(tables.measurements), int)
    done = 0
    for (before, condition), rows in members.items():
        periods = tables.periods.get(condition, [])
        start = next((period.time for period in periods if math.isfinite(period.time)), 0.0)
        measured = [_time(tables.measurements[i], start) for i in rows]
        changes = [_change(period, sbml, slots) for period in periods[1:] if period.time <= max(measured)]
        times, places = np.unique([*measured, start, *(change.time for change in changes)], return_inverse=True)
        settles_first = bool(periods) and math.isinf(periods[0].time)
        carried = [name for name in sbml.states if before and name not in settings[condition]]
        setting = on_model(condition, tables.measurements[rows[0]], carried)
        earlier = on_model(before, tables.measurements[rows[0]], []) if before else None
        experiments.append(Experiment(setting, earlier, carried, times, settles_first, changes))
        sample[rows] = done + places[: len(rows)]
        done += times.size
    return ExperimentalDesign(experiments, sample)


def _time(measurement: TableRow, start: float) -> float:
    if not measurement.number("time") >= start:
        measurement.fail(f"its time is before the start, which is at {start:g}.")
    return measurement.number("time")


def _change(period: Period, sbml: Sbml, slots: ValueSlots) -> Change:
    formulas = {key: parsed(row, "targetValue") for key, row in period.changes.items()}
    own = [(name, period.changes[key]) for key, tree in formulas.items() for name in names_in(tree)]
    return Change(
        period.time, formulas, {name: slots.of(name, row) for name, row in own if name not in sbml.selections}
    )
