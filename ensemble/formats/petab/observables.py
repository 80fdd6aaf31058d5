"""From the parameters, through the model's trajectories, to a simulated value for each measurement, and its noise."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.errors import suggestion
from ensemble.formats.petab.experiments import ValueSlots, check_targets, design_of, settings_of
from ensemble.formats.petab.expressions import TRANSFORMS, Tree, evaluate, names_in, parsed, replaced
from ensemble.formats.petab.sbml import Sbml
from ensemble.formats.petab.simulator import SbmlSimulator
from ensemble.formats.petab.tables import TableRow, Tables
from ensemble.formats.petab.trajectory import Setting
from ensemble.records import Array

_PLACEHOLDER = re.compile(r"(observable|noise)Parameter(\d+)_(.*)")
OBSERVED = "the observable"  # its name in the tree of a noise formula, which no table can have


@dataclass
class Observable:
    formula: Tree
    noise: Tree
    transform: str
    is_laplace: bool
    rows: Array  # its measurements
    slots: dict[str, Array]  # for each name that is not the model's, its slot in each of those


class Simulation(NamedTuple):
    values: Array  # untransformed
    sigma: Array
    outputs: Array  # for each measurement, a row of the model's values that the formulas use


class Measurements:
    """
    Attributes:
        dynamic: The parameters that are set on the model.
        used: Those, and the others that some measurement depends on.
        changing: The names in the model whose values a condition, a rate or an event changes.
        surplus: The measurements that give more values than their observable has placeholders, and for which kind.
    """

    def __init__(self, tables: Tables, sbml: Sbml) -> None:
        self.slots = ValueSlots(list(tables.parameters))
        self.size = len(tables.measurements)
        self.surplus: list[tuple[TableRow, str]] = []
        conditions = settings_of(tables, sbml, self.slots)
        names = np.array([row.choice("observableId", tables.observables) for row in tables.measurements])
        experiments, self._sample = design_of(tables, sbml, self.slots, conditions)
        self.observables = {
            name: self._observable(row, np.flatnonzero(names == name), tables, sbml, conditions)
            for name, row in tables.observables.items()
            if name in names
        }
        used = [names_in(("", one.formula, one.noise)) for one in self.observables.values()]
        observed = [[name for name in names if name in sbml.selections] for names in used]
        self.simulator = SbmlSimulator(sbml, experiments, observed)
        self._columns = [[(name, self.simulator.outputs.index(name)) for name in names] for names in observed]
        self.dynamic = {name for one in experiments for i in one.inputs for name in names_in(self.slots.leaf(i))}
        places = {i for one in self.observables.values() for slots in one.slots.values() for i in slots.tolist()}
        self.used = {*self.dynamic, *names_in(("", *map(self.slots.leaf, places)))}
        self.changing = {*sbml.states, *tables.targets}.intersection(sbml.selections)
        check_targets(tables, sbml, [name for names in used for name in names])

    def __call__(self, p: Array, with_noise: bool = False) -> Simulation:
        slots = self.slots.values(p)
        outputs = self.simulator(slots)[self._sample]
        simulated = np.empty(self.size)
        sigma = np.empty(self.size * with_noise)
        with np.errstate(all="ignore"):
            for one, columns in zip(self.observables.values(), self._columns, strict=True):
                own = outputs[one.rows]
                values = {name: own[:, j] for name, j in columns}
                values |= {name: slots[places] for name, places in one.slots.items()}
                simulated[one.rows] = evaluate(one.formula, values)
                if with_noise:
                    sigma[one.rows] = evaluate(one.noise, values | {OBSERVED: simulated[one.rows]})
        return Simulation(simulated, sigma, outputs)

    def noise_at(self, one: Observable, i: int) -> Tree:
        """The noise formula of its i-th measurement, with parameters and numbers for its placeholders.

        A value that only the simulation can give is named as in `output_name`.
        """
        outputs = [name for name in self.simulator.outputs if name not in self.slots.index or name in self.changing]
        leaves = {name: self.slots.leaf(places[i]) for name, places in one.slots.items()}
        return replaced(one.noise, {name: output_name(name) for name in outputs} | leaves)

    def _observable(
        self, row: TableRow, rows: Array, tables: Tables, sbml: Sbml, conditions: dict[str, Setting]
    ) -> Observable:
        formula = parsed(row, "observableFormula")
        noise = parsed(row, "noiseFormula")
        is_laplace = row.choice("noiseDistribution", ("normal", "laplace"), "normal") == "laplace"
        if row.text("observableId") not in {*sbml.selections, *tables.parameters}:
            noise = replaced(noise, {row.text("observableId"): formula})
        if not (is_laplace or isinstance(formula, float)):  # Laplace's prediction is not the observable's value.
            noise = replaced(noise, {formula: OBSERVED})
        transform = row.choice("observableTransformation", TRANSFORMS, "lin")
        measurements = [tables.measurements[i] for i in rows]
        for one in measurements:
            if not (0 if transform != "lin" else -math.inf) < one.number("measurement") < math.inf:
                one.fail(f"its measurement must be finite{', and above zero for a logarithm' * (transform != 'lin')}.")

        def slot(name: str, measurement: TableRow) -> int:
            if found := _placeholder(row, name):
                kind, number = found
                cells = measurement.items(f"{kind}Parameters")
                if not 0 < number <= len(cells):
                    measurement.fail(f"its {kind}Parameters has no value for {name}. Semicolons part its values.")
                return self.slots.of(cells[number - 1], measurement)
            place = conditions[measurement.text("simulationConditionId")].get(name, self.slots.index.get(name))
            if place is None:
                known = [*sbml.selections, *self.slots.names]
                row.fail(f"'{name}' is neither in the model nor in the parameter table. {suggestion(name, known)}")
            return place

        names = [name for name in names_in(("", formula, noise)) if name != OBSERVED]
        own = [name for name in names if name not in sbml.selections or _placeholder(row, name)]
        slots = {name: np.array([slot(name, one) for one in measurements]) for name in own}
        placeholders = [found for name in own if (found := _placeholder(row, name))]
        for kind in "observable", "noise":
            wanted = max((number for its_kind, number in placeholders if its_kind == kind), default=0)
            self.surplus += [(one, kind) for one in measurements if len(one.items(f"{kind}Parameters")) > wanted][:1]
        return Observable(formula, noise, transform, is_laplace, rows, slots)


def output_name(name: str) -> str:
    """In the tree of a noise formula, where it must differ from every parameter's."""
    return f"the model's {name}"


def _placeholder(observable: TableRow, name: str) -> tuple[str, int] | None:
    """Its kind, and its number from 1. Version 2 lists them, and version 1 has both in the name."""
    for kind in "observable", "noise":
        if name in (listed := observable.items(f"{kind}Placeholders")):
            return kind, listed.index(name) + 1
    found = _PLACEHOLDER.fullmatch(name)
    return (found[1], int(found[2])) if found and found[3] == observable.text("observableId") else None
