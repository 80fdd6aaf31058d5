"""Integrating an SBML model through the experiments, with libroadrunner's CVODE.

An experiment is a condition, perhaps after the steady state of another, and perhaps with changes on the way. Its result
depends only on the values that are set on the model, so recent results are kept. A change in a scale, an offset or the
noise then needs no integration, and one in a parameter of one condition needs only that condition's.

A state that begins at zero is taken to have a size of 1. If what is observed proves far smaller, as nanomolar values
are in mol/L, the experiment is integrated again on a scale that suits it.
"""

import contextlib
import math
import os
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.formats.petab.expressions import Tree, evaluate, names_in
from ensemble.formats.petab.sbml import Sbml
from ensemble.formats.petab.trajectory import IntegrationError, Setting, Start, Trajectory, compiled
from ensemble.host import processes
from ensemble.records import Array

_FINER = 1e-4  # If all the observed states are below this share of the scale, it shrinks by this, or a power of it,
_FINEST = 1e-40  # down to this.
_UNRESOLVED = 1e-8  # So it does if those of any one observable are below this share,
_ROUNDING = 1e-20  # unless they are so small that the others' rounding may be all that they hold.
# For SUNDIALS. A failure is told of once, by Ensemble.
_QUIET = {f"SUNLOGGER_{level}_FILENAME": os.devnull for level in ("WARNING", "ERROR")}
_COARSER = 1e4, 1e8  # the scales on which a run that has failed at a threshold is tried again
_REMEMBERED = 200  # results of each experiment: more than a Jacobian's runs,
_MOST_REMEMBERED = 10_000_000  # but at most so many values in all

SteadyStates = dict[Any, dict[str, float]]  # of the pre-equilibrations so far, by scale and setting


@dataclass
class Change:
    """One that is made in the course of an experiment. Its formulas see the model as it was just before."""

    time: float
    formulas: dict[str, Tree]  # by target
    parameters: Setting  # their names that are not the model's


@dataclass
class Experiment:
    setting: Setting
    before: Setting | None  # of the pre-equilibration
    carried: list[str]  # the states that it hands on
    times: Array  # rising, from the start; the last may be infinite
    settles_first: bool  # under its own setting
    changes: list[Change]  # Their times are among the `times`.

    @property
    def inputs(self) -> list[int]:
        settings = [self.setting, self.before or {}, *(change.parameters for change in self.changes)]
        return [i for setting in settings for i in setting.values()]


class SbmlSimulator:
    """It is compiled on first use, in each thread that runs it. `observed` has the names that each observable uses."""

    def __init__(self, sbml: Sbml, experiments: list[Experiment], observed: list[list[str]]) -> None:
        self.sbml = sbml
        self.experiments = experiments
        self._observed = observed
        self.outputs = outputs = list(dict.fromkeys(name for names in observed for name in names))
        self._inputs = [np.array(one.inputs, int) for one in experiments]
        size = sum(one.times.size for one in experiments) * (1 + len(outputs))
        self._room = len(experiments) * max(min(_REMEMBERED, _MOST_REMEMBERED // size), 1)
        states = set(outputs).intersection(sbml.states) or set(outputs)
        self._observed_states = [[outputs.index(name) for name in names if name in states] for names in observed]
        self._own = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return SbmlSimulator, (self.sbml, self.experiments, self._observed)

    def __call__(self, values: Array) -> Array:
        """A row for each time of each experiment, and a column for each output."""
        self.compile()
        remembered = self._own.remembered
        steady: SteadyStates = {}
        blocks = []
        for number, inputs in enumerate(self._inputs):
            key = number, values[inputs].tobytes()
            if key not in remembered:
                with processes.with_variables(_QUIET):
                    remembered[key] = self._run_finely(number, values, steady)
                if len(remembered) > self._room:
                    remembered.popitem(last=False)
            remembered.move_to_end(key)
            blocks.append(remembered[key])
        return np.concatenate(blocks)

    def compile(self) -> None:
        if not hasattr(self._own, "compiled"):
            with processes.with_variables(_QUIET):
                self._own.compiled = compiled(self.sbml, self.outputs)
            start = partial(Start.of, sbml=self.sbml, compiled=self._own.compiled)
            self._own.starts = [(start(one.before or {}), start(one.setting)) for one in self.experiments]
            self._own.remembered = OrderedDict()

    def _run_finely(self, number: int, values: Array, steady: SteadyStates) -> Array:
        scale = 1.0
        try:
            rows = self._run(number, values, steady, scale)
        except IntegrationError:
            # No step is short enough to cross a threshold, if the rate of a small state jumps far enough there.
            for coarse in _COARSER if self.sbml.switches.has_thresholds else ():
                with contextlib.suppress(IntegrationError):
                    rows = self._run(number, values, steady, coarse)
                    if self._suitable_scale(rows, coarse) == coarse:
                        return rows
            raise
        while (finer := self._suitable_scale(rows, scale)) < scale:
            scale = finer
            rows = self._run(number, values, steady, scale)
        return rows

    def _suitable_scale(self, rows: Array, scale: float) -> float:
        largest = np.abs(rows).max(axis=0).tolist()
        sizes = [max(map(largest.__getitem__, columns)) for columns in self._observed_states if columns]
        unresolved = [size for size in sizes if _ROUNDING < size < _UNRESOLVED * scale]
        size = min(unresolved, default=max(sizes, default=0.0))
        while _FINEST < size < _FINER * scale:
            scale *= _FINER
        return scale

    def _run(self, number: int, values: Array, steady: SteadyStates, scale: float) -> Array:
        def begun(start: Start, time: float, carried: dict[str, float]) -> Trajectory:
            return Trajectory(self._own.compiled, self.sbml, start, values, time, scale, carried)

        experiment = self.experiments[number]
        first_start, start = self._own.starts[number]
        carried = {}
        if experiment.before is not None:
            key = scale, *experiment.before.items()
            if key not in steady:
                run = begun(first_start, 0.0, {})
                run.settle()
                steady[key] = {name: run.value(name) for name in self.sbml.states}
            carried = {name: steady[key][name] for name in experiment.carried}
        times = list(filter(math.isfinite, experiment.times.tolist()))
        run = begun(start, 0.0 if experiment.settles_first else times[0], carried)
        stops = {change.time: self._changes(change, run, values) for change in experiment.changes}
        stops.setdefault(times[-1], {})
        if experiment.settles_first:
            run.settle()
            run.jump(times[0], stops.pop(times[0], {}))
        blocks = []
        for time, changes in stops.items():
            blocks += run.approach(time, times)
            run.jump(time, changes)
        blocks.append(run.outputs())
        if len(times) < experiment.times.size:
            run.settle()
            blocks.append(run.outputs())
        return np.concatenate(blocks)[:, 1:]

    @staticmethod
    def _changes(change: Change, run: Trajectory, values: Array) -> dict[str, Any]:
        """For each target, a function that gives its new value."""

        def value_of(tree: Tree) -> float:
            own = change.parameters
            known = {name: values[own[name]] if name in own else run.value(name) for name in names_in(tree)}
            return float(evaluate(tree, known))

        return {name: partial(value_of, tree) for name, tree in change.formulas.items()}
