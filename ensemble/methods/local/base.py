"""What the local methods that a user can name have in common: one descent, from the user's start."""

from functools import partial
from typing import Any

import numpy as np

from ensemble.engine.descents import Descents
from ensemble.engine.leg import Leg, stream
from ensemble.engine.method import Method, S, Settings, method_for
from ensemble.engine.past import Past
from ensemble.engine.protocol import Chains, StepContext, Steps, trace_rows
from ensemble.engine.strategy import Plan, SearchContext, Strategy
from ensemble.errors import check_choice
from ensemble.methods import all_methods
from ensemble.methods.local.assembly import start_descents
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import is_free
from ensemble.records import Array, record

_LEG_STEPS = 30  # where nobody watches; most descents then take one leg
_OF_A_STEP = 0  # keeps the key of a step apart from that of a leg, which is one number


class LocalMethod(Method[S]):
    """Only `descents` must be written. The method then also serves as the `local` of `Multistart` and `TwoStage`."""

    counts_finds = False

    def strategy(self, search: SearchContext) -> Strategy:
        return SingleDescent.of(start_descents(search, search.origin[None]), search)

    @property
    def sized(self) -> bool:
        return True

    @property
    def polishes(self) -> bool:
        return False

    @property
    def solves_linear(self) -> bool:
        """Whether its settings allow linear parameters to be solved for."""
        return True

    def separable(self, objective: Objective) -> Array | bool:
        """A start is honoured, unless its parameter is declared linear: it is what tells like terms of a sum apart."""
        declared = np.array([bool(p.linear) for p in objective.parameters if is_free(p)])
        return (np.isnan(objective.space.start) | declared) & self.solves_linear

    def usual_evaluations(self, n: int) -> int:
        return 100 * (n + 1)


@record("local.path")
class Path(Chains):
    """A descent that adds each of its steps to the trace. Each has random numbers of its own, whatever leg it is in."""

    descent: Descents
    seed: int
    steps: int = 0

    is_local_search = True

    @property
    def done(self) -> bool:
        return self.descent.done

    @property
    def wide(self) -> bool:
        return self.descent.wide

    @property
    def shows_path(self) -> bool:
        return True

    def evaluations_needed(self, context: StepContext) -> int:
        return self.descent.evaluations_needed(context)

    def disown_flat_ends(self) -> None:
        self.descent.disown_flat_ends()

    def step(self, context: StepContext) -> Steps[None]:
        yield from self.descent.step(context.drawing_from(partial(stream, self.seed, (self.steps, _OF_A_STEP))))
        self.start_cost = self.descent.start_cost
        improved = self.descent.cost < self.cost
        self.u = self.descent.u.copy()
        self.cost = self.descent.cost.copy()
        context.trace.append(trace_rows(self.steps, self.u, self.cost, self.cost, improved, np.zeros(1)))
        self.steps += 1


@record("local.single-descent")
class SingleDescent(Strategy):
    """If the run is watched, each step is a leg. Its end goes into the catalogue."""

    path: Path

    @classmethod
    def of(cls, descent: Descents, search: SearchContext) -> "SingleDescent":
        return cls(Path(descent.u.copy(), descent.cost.copy(), descent, seed=search.key[0]))

    @property
    def exhausted(self) -> bool:
        return self.path.done

    def go_on_from(self, past: Past, search: SearchContext) -> None:
        self.path.steps = past.steps

    def plan(self, search: SearchContext) -> Plan | None:
        if search.pending or self.exhausted:
            return None
        return Plan(self.path, np.zeros(1, int), search.unreserved, steps=1 if search.is_watched else _LEG_STEPS)

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        assert isinstance(leg.chains, Path)
        self.path = leg.chains
        search.conclude(self.path.course, self.path.descent)


def local_settings(given: object) -> Settings:
    """From the settings of a local method, its name, or a mapping of `name` and its settings."""
    if isinstance(given, Settings) and isinstance(method_for(given), LocalMethod):
        return given
    keys = dict(given) if isinstance(given, dict) else {"name": given}
    name = keys.pop("name", None)
    known = {name: method for name, method in all_methods().items() if issubclass(method, LocalMethod)}
    check_choice("local method", name, known)
    return known[str(name)].make_settings(keys)


def local_method(settings: Settings) -> LocalMethod[Any]:
    method = method_for(settings)
    assert isinstance(method, LocalMethod)
    return method
