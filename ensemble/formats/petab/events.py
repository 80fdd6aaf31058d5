"""The SBML events that fire at a jump: as an experiment begins, as a condition changes the model, or at a switch.

libroadrunner fires an event whose trigger turns true in the course of an integration. It misses a trigger that a jump
turns true. And it fires those of the start as the model is reset, before any parameter or condition has been set.

So the model is told that every trigger begins as true, which fires nothing. Each trigger, delay, priority and
assignment gets a helper parameter, from which a `Queue` does that work at a jump, by SBML's rules.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import libsbml

from ensemble.formats.petab.switches import Dependence

_MOST_CASCADED = 10_000  # events at one time; a model that needs more would go on for ever


class EventError(RuntimeError):
    pass


class Event(NamedTuple):
    """Its formulas are the names of helpers."""

    trigger: str
    begins_true: bool
    is_persistent: bool
    is_timed: bool  # Its trigger uses no state, so it can change only at a jump.
    delay: str | None
    priority: str | None
    assignments: dict[str, str]  # by libroadrunner's name for the target
    uses_values_at_trigger: bool


class _Triggered(NamedTuple):
    due: float
    number: int  # of the event
    values: dict[str, float]


def prepared(
    model: Any,
    selections: Mapping[str, str],
    varies_with: Callable[[Any], Dependence],
    helper: Callable[[str, Any], str],
) -> list[Event]:
    """Changes the libsbml `model` as above. `helper` adds a parameter with a name and a formula, and gives its id."""

    def optional(name: str, part: Any) -> str | None:
        return helper(name, part.getMath()) if part is not None and part.isSetMath() else None

    events = []
    for number, event in enumerate(model.getListOfEvents()):
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            continue
        as_number = libsbml.parseL3Formula("piecewise(1, true, 0)")
        as_number.replaceChild(1, trigger.getMath().deepCopy())
        # A concentration that is assigned is one in the compartment as it was.
        ordered = sorted(event.getListOfEventAssignments(), key=lambda one: model.getSpecies(one.getVariable()) is None)
        assignments = {
            selections.get(one.getVariable(), one.getVariable()): helper(f"event{number}_value{i}", one.getMath())
            for i, one in enumerate(ordered)
            if one.isSetMath()
        }
        events.append(
            Event(
                trigger=helper(f"event{number}_trigger", as_number),
                begins_true=trigger.getInitialValue(),
                is_persistent=trigger.getPersistent(),
                is_timed=not varies_with(trigger.getMath()).state,
                delay=optional(f"event{number}_delay", event.getDelay()),
                priority=optional(f"event{number}_priority", event.getPriority()),
                assignments=assignments,
                uses_values_at_trigger=event.getUseValuesFromTriggerTime(),
            )
        )
        trigger.setInitialValue(True)
    return events


class Queue:
    """The events that jumps have triggered, until they are due. The `model` is libroadrunner's."""

    def __init__(self, model: Any, events: list[Event]) -> None:
        self._model = model
        self._events = events
        self._waiting: list[_Triggered] = []

    @property
    def next_due(self) -> float:
        return min(one.due for one in self._waiting) if self._waiting else math.inf

    def triggers(self) -> list[bool]:
        return [bool(self._model.getValue(event.trigger)) for event in self._events]

    def fire(self, time: float, before: list[bool]) -> None:
        """Takes in the events whose triggers are true now, and were not `before`. Carries out all that are due."""
        if not self._events:
            return
        for _ in range(_MOST_CASCADED):
            now = self.triggers()
            self._waiting += [self._triggered(i, time) for i, is_true in enumerate(now) if is_true and not before[i]]
            self._waiting = [one for one in self._waiting if now[one.number] or self._events[one.number].is_persistent]
            if self.next_due > time:
                return
            first = max((one for one in self._waiting if one.due <= time), key=self._priority)
            self._waiting.remove(first)
            event = self._events[first.number]
            for target, value in (first.values if event.uses_values_at_trigger else self._values(event)).items():
                self._model.setValue(target, value)
            before = now
        raise EventError("the model's events trigger each other without end")

    def _triggered(self, number: int, time: float) -> _Triggered:
        event = self._events[number]
        delay = self._model.getValue(event.delay) if event.delay else 0.0
        if delay and not (event.is_persistent or event.is_timed):
            raise EventError(
                "a delayed event that a state may cancel is triggered by the start, a condition or the time, "
                "which is not supported. Make its trigger persistent"
            )
        return _Triggered(time + delay, number, self._values(event))

    def _priority(self, triggered: _Triggered) -> float:
        priority = self._events[triggered.number].priority
        return float(self._model.getValue(priority)) if priority else 0.0

    def _values(self, event: Event) -> dict[str, float]:
        return {target: self._model.getValue(formula) for target, formula in event.assignments.items()}
