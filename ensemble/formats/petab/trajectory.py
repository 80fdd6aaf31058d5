"""One run of a model with libroadrunner's CVODE: from its initial values, through its jumps, and to a steady state.

Both accuracy and rest are judged in the model's own units.

A state's absolute tolerance is a share of its size. That is its initial value, or 1 if it begins at zero.

The unit of time is that of the quickest turnover, τ = 1/max|∂fᵢ/∂xᵢ|. Rounding makes a conserved total drift by about
10⁻¹⁶ in each τ. So the model is followed for 10⁸τ at least, and is at rest once no state has changed by 10⁻⁶ of itself
while the time grew tenfold. That shows a process that is 10¹⁴ times slower than the quickest. A state that is dying out
never passes that test. It is set to zero once it is as small as the integrator can tell.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ensemble.formats.petab import events, switches
from ensemble.formats.petab.sbml import Sbml
from ensemble.records import Array

RELATIVE_TOLERANCE = 1e-8
_ABSOLUTE_TOLERANCE = 1e-12  # of a state's size
_NOTHING = 1e-30  # A value below this is taken for zero, as libroadrunner takes it.
_INSTANT = 1e-14  # of the time: an interval that is too short for CVODE to begin
_MOST_STEPS = 10_000  # between two times of measurement; past it, the point has failed
_FEW_TIMES = 10  # Up to so many, a call for each is quicker than one for all.
_MOST_JUMPS = 20_000  # in one run
_STEADY = 1e-6  # of each state: the most that it may change while the time grows tenfold
_DIED_OUT = 100 * _ABSOLUTE_TOLERANCE  # A state is gone if it is below this share of its size,
_FALLS = 3  # and has halved in each of so many tenfolds. An exponential approach to any other value would have ended.
_LEAST_TURNOVERS = 1e8
_FIRST_WAIT = 10 * math.pi  # turnovers, at most. It is irrational, so that a rhythm is not always met in one phase.
_LONGEST_WAIT = 1e30  # in the model's unit of time
_LATEST_JUMP = 1e13  # the same: how long a model that is at rest waits for a switch or an event
_IDLE_SWITCHES = 20  # After so many that have left a model at rest, the integration stops at no more of them.
_NUDGE = 1e-6  # of a state, for the slope of its rate


class IntegrationError(RuntimeError):
    pass


Setting = dict[str, int]  # for a symbol of the model, the index of its value


class Compiled(NamedTuple):
    """libroadrunner's objects are kept at hand, since asking for one takes as long as a step of a small model."""

    runner: Any
    model: Any
    integrator: Any
    integrated: list[str]  # the names in CVODE's vector of states
    compartments: list[str | None]  # of each of those that is a concentration
    switched: dict[float, float]  # see `switches.next_switch`


class Start(NamedTuple):
    """A setting, as the steps that make it. The model's parameters come first, in one call."""

    parameters: Array  # libroadrunner's indices
    slots: Array  # the indices of their values
    steps: list[tuple[str, int | str]]  # for each other selection, the index of its value or the name of its helper

    @classmethod
    def of(cls, setting: Setting, sbml: Sbml, compiled: Compiled) -> "Start":
        index = {name: i for i, name in enumerate(compiled.model.getGlobalParameterIds())}
        parameters = [name for name in setting if name in index]
        sources: dict[str, int | str] = {**sbml.helpers, **setting}
        others = sources.keys() - parameters
        return cls(
            np.array([index[name] for name in parameters], np.int32),
            np.array([setting[name] for name in parameters], int),
            [(sbml.selections[name], sources[name]) for name in sbml.order if name in others],
        )


def compiled(sbml: Sbml, outputs: list[str]) -> Compiled:
    import roadrunner

    roadrunner.Logger.disableLogging()
    runner: Any = roadrunner.RoadRunner(sbml.text)
    runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
    runner.integrator.maximum_num_steps = _MOST_STEPS
    runner.timeCourseSelections = ["time", *(sbml.selections[name] for name in outputs)]
    count = len(runner.integrator.getAbsoluteToleranceVector())
    integrated = [runner.model.getStateVectorId(i) for i in range(count)]
    compartments = [None if sbml.selections[name] == name else sbml.compartments[name] for name in integrated]
    return Compiled(runner, runner.model, runner.integrator, integrated, compartments, {})


class Trajectory:
    """It takes over the `compiled` model, and sets the initial values: the `start`'s, and else the model's own.

    Args:
        values: Those that the `start` has indices of.
        scale: The size of a state that begins at zero. If it is below 1, no state is taken to be larger.
        carried: States from a pre-equilibration. They replace the initial values, once those have all been computed.
    """

    def __init__(
        self,
        compiled: Compiled,
        sbml: Sbml,
        start: Start,
        values: Array,
        time: float,
        scale: float,
        carried: Mapping[str, float],
    ) -> None:
        self._runner, model, self._integrator, self._integrated, compartments, self._switched = compiled
        self._runner.resetAll()
        self._model = model
        self._sbml = sbml
        self._queue = events.Queue(model, sbml.events)
        self._switches = sbml.switches
        self._jumps = 0
        self._must_restart = True  # CVODE's history of steps does not lead up to the model as it is.
        self.time = time
        model.setTime(time)
        if start.slots.size:
            model.setGlobalParameterValues(start.parameters, values[start.slots])
        for selection, source in start.steps:
            model.setValue(selection, model.getValue(source) if isinstance(source, str) else values[source])
        self._sizes = self._initial_sizes(compartments, scale)
        if self._sizes:
            self._integrator.setValue("absolute_tolerance", [_ABSOLUTE_TOLERANCE * size for size in self._sizes])
        self._assign(carried)
        self._queue.fire(time, [event.begins_true for event in sbml.events])

    def value(self, name: str) -> float:
        return float(self._model.getValue(self._sbml.selections[name]))

    def outputs(self) -> Array:
        """The runner's selections now, as one row."""
        return np.asarray(self._runner.getSelectedValues())[None]

    def approach(self, end: float, times: Sequence[float]) -> list[Array]:
        """Goes on to `end`, where a `jump` must follow. Gives blocks of outputs, at the `times` from now until then."""
        blocks = []
        while self.time < end:
            stop = self._next_switch(min(end, self._queue.next_due))
            blocks += self._integrate(times[bisect_left(times, self.time) : bisect_left(times, stop)], stop)
            if stop < end:
                self.jump(stop, {})
        return blocks

    def jump(self, time: float, changes: Mapping[str, Callable[[], float]]) -> None:
        """Sets the time, then makes the `changes`, and then fires the events that either has triggered.

        All the changes are evaluated before any is made.
        """
        self._jumps += 1
        if self._jumps > _MOST_JUMPS:
            raise IntegrationError(f"the model's inputs have switched over {_MOST_JUMPS:,} times")
        self._must_restart = True
        before = self._queue.triggers()
        self.time = time
        self._model.setTime(time)
        switches.hold(self._model, self._switches)
        self._assign({name: change() for name, change in changes.items()})
        self._queue.fire(time, before)

    def settle(self) -> None:
        """Goes on to the steady state."""
        start = self.time
        turnover = self._turnover()
        wait = _FIRST_WAIT / max(turnover, 1.0)
        least_wait = 0.0 if all(event.is_timed for event in self._sbml.events) else _LATEST_JUMP
        history = [self._amounts()]
        was_at_rest = False
        while wait < _LONGEST_WAIT:
            earlier_jumps = self._jumps
            self.approach(start + wait, [])
            jumps = self._jumps - earlier_jumps
            if self._sbml.events or self._sbml.switches.helpers:
                self.jump(start + wait, {})
            history.append(self._amounts())
            is_at_rest = all(map(_is_at_rest, zip(*history, strict=True), self._sizes))
            if is_at_rest:
                if wait * turnover < _LEAST_TURNOVERS and (jumps or not was_at_rest):
                    turnover = max(turnover, self._turnover())
                is_late = wait * turnover >= _LEAST_TURNOVERS and wait >= least_wait
                if (is_late or 10 * wait >= _LONGEST_WAIT) and not jumps and not self._has_jumps_ahead():
                    self._end_wait(history)
                    return
                if jumps >= _IDLE_SWITCHES:
                    self._switches = self._switches._replace(helpers=[])
            was_at_rest = is_at_rest
            wait *= 10
        raise IntegrationError("no steady state was reached")

    def _end_wait(self, history: list[list[float]]) -> None:
        for name, amounts, size in zip(self._integrated, zip(*history, strict=True), self._sizes, strict=True):
            if _has_died_out(amounts, size):
                self._model.setValue(name, 0.0)
        self._switches = self._sbml.switches
        self._must_restart = True

    def _initial_sizes(self, compartments: list[str | None], scale: float) -> list[float]:
        """Of what CVODE integrates, which for a species is its amount."""
        volumes = {name: (name and abs(self._model.getValue(name))) or 1.0 for name in set(compartments)}
        sizes = []
        for amount, compartment in zip(map(abs, self._amounts()), compartments, strict=True):
            volume = volumes[compartment]
            if _NOTHING * volume < amount < math.inf:
                sizes.append(min(amount, scale * volume) if scale < 1 else amount * scale)
            else:
                sizes.append(scale * volume)
        return sizes

    def _assign(self, values: Mapping[str, float]) -> None:
        """A species that is a concentration keeps it if its compartment is given a size."""
        if not values:
            return
        sbml = self._sbml
        resized = [name for name, compartment in sbml.compartments.items() if compartment in values]
        values = {name: self.value(name) for name in resized} | dict(values)
        for name in filter(values.__contains__, sbml.order):
            self._model.setValue(sbml.selections[name], values[name])

    def _integrate(self, times: Sequence[float], stop: float) -> list[Array]:
        """Up to `stop`, as if nothing switched there."""
        soon = self.time + max(_INSTANT * abs(self.time), _NOTHING)
        at_once = bisect_right(times, soon)
        blocks = [self.outputs()] * at_once
        switches.hold(self._model, self._switches, stop)
        if stop > soon:
            try:
                blocks += self._advance(times[at_once:], stop)
            except RuntimeError as error:
                raise IntegrationError(str(error).partition("; In ")[0][:200]) from None
        self.time = stop
        self._model.setTime(stop)
        return blocks

    def _advance(self, times: Sequence[float], stop: float) -> list[Array]:
        """`simulate` is slow to call, and always restarts CVODE. But it is quick at each time, and minds the events."""
        if len(times) > _FEW_TIMES or self._sbml.events:
            return [np.array(self._runner.simulate(times=[self.time, *times, stop]))[1:-1]]
        if self._must_restart:
            self._integrator.restart(self.time)
            self._must_restart = False
        blocks = []
        for now, then in pairwise([self.time, *times, stop]):
            self._integrator.integrate(now, then - now)
            blocks.append(self.outputs())
        return blocks[:-1]

    def _amounts(self) -> list[float]:
        return list(map(self._model.getValue, self._integrated))

    def _turnover(self) -> float:
        """1/τ"""
        rates = self._runner.getRatesOfChange()
        slopes = [0.0]
        for i, (name, amount) in enumerate(zip(self._integrated, self._amounts(), strict=True)):
            step = _NUDGE * max(abs(amount), _NUDGE * self._sizes[i])
            self._model.setValue(name, amount + step)
            slopes.append(abs(float(self._runner.getRatesOfChange()[i] - rates[i])) / step)
            self._model.setValue(name, amount)
        return max(filter(math.isfinite, slopes))

    def _has_jumps_ahead(self) -> bool:
        end = self.time + _LATEST_JUMP
        return min(self._queue.next_due, self._next_switch(end)) < end

    def _next_switch(self, end: float) -> float:
        return switches.next_switch(self._model, self._switches, self.time, end, self._switched)


def _is_at_rest(amounts: Sequence[float], size: float) -> bool:
    """Here and below, `amounts` are a state's at each tenfold of the time."""
    return abs(amounts[-1] - amounts[-2]) <= _STEADY * abs(amounts[-1]) or _has_died_out(amounts, size)


def _has_died_out(amounts: Sequence[float], size: float) -> bool:
    if not abs(amounts[-1]) < _DIED_OUT * size:
        return False
    shares = [abs(amount) / size for amount in amounts[-_FALLS - 1 :]]
    keeps_falling = len(shares) > _FALLS and all(after < before / 2 for before, after in pairwise(shares))
    return keeps_falling or max(shares[-2:]) < _NOTHING
