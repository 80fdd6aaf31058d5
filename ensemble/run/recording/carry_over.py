"""Going on with a run that another release began.

Its private state is of no use, since the search may have changed in any way. So a new search begins, from what every
release records: the minima, the best point, the counts, and how far the chains had got. Three kinds of record are also
taken from `/state`, by the names of their fields, since each may stand for days of model runs: the finished runs of a
slow model, the smoother's ensemble, and a regularised fit's Jacobian. A field of those must keep its meaning.
"""

import json
from typing import Any

import numpy as np

from ensemble.engine.catalogue import AGREEING, KnownMinimum
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.leg import NO_CHAIN, Point
from ensemble.engine.past import Past
from ensemble.engine.state import CoordinatorState
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.records import Table, take
from ensemble.run import same_model
from ensemble.run.recording.file_groups import STATE_VERSION
from ensemble.run.request import Request
from ensemble.run.scheduling.model_runs import FinishedRun, RunQueue
from ensemble.run.scheduling.unused import Unused
from ensemble.run.warm_start import MOST_STARTS
from ensemble.store import codec
from ensemble.store.contents import Contents
from ensemble.uncertainty.polish import Polish

NOTE = (
    "This run was begun by another release of Ensemble. It goes on from what it recorded, but its bits will differ "
    "from an unbroken run's."
)
_INVERSIONS = "smoother.ensemble", "regularized.chains"
_UNFINISHED = "running", "interrupted", "seconds", "callback"
_LIMITS = "evaluations", "target", "confidence"  # of a `Stop`; with the same ones, a run that has ended stays so
_MOST_UNSETTLED = 1000  # chains; a multistart leaves few, and a random search has no use for its many
_TRIES = 5  # at the best point, for a model that fails by chance


def is_from_another_release(recorded: Contents) -> bool:
    return bool(recorded.attributes.get("state_version") != STATE_VERSION)


def drop_retired_settings(recorded: Contents) -> None:
    """`auto` once recorded a number of chains, which cannot be given any more."""
    settings = json.loads(recorded.groups["settings"]["method"])
    if settings["name"] == "auto":
        recorded.groups["settings"]["method"] = json.dumps({"name": "auto"})


class CarryOver:
    """The coordinator plans nothing until `take_best` has run the model at the best point.

    Attributes:
        has_ended: The run needs no more work, and its record must stay as it is.
    """

    def __init__(self, request: Request, recorded: Contents, given: Contents) -> None:
        self._request = request
        self._recorded = recorded
        self.has_ended = _has_ended(request, recorded)
        self.unused = Unused(RunQueue(request.objective.vectorized))
        inversion: dict[str, Any] = {}
        try:
            for tag, fields in codec.records_in(recorded.state, ("model-run", *_INVERSIONS)):
                if tag in _INVERSIONS:
                    inversion = fields
                else:
                    self.unused.keep(FinishedRun(RunQueue.ANYONE, fields["name"], fields["values"], fields["failures"]))
        except ValueError as error:
            raise InputError(f"Cannot resume {request.output}: {error}. Its results can still be read.") from None
        self.coordinator = Coordinator(request.objective, request.method, Polish.at, self._state(inversion))
        if not self.has_ended:
            recorded.attributes["state_version"] = STATE_VERSION  # The next fold writes the whole state anew.
            recorded.groups |= {"ties": given.groups["ties"]} if "ties" in given.groups else {}

    def _state(self, inversion: dict[str, Any]) -> CoordinatorState:
        request = self._request
        recorded = self._recorded
        objective = request.objective
        attributes = recorded.attributes
        minima = _minima(objective, recorded)
        past = _past(objective, recorded, minima, inversion)
        starts = request.earlier
        if request.method.seeks_best:
            best = objective.space.coordinates(recorded.groups["best"]["x"])
            others = [u for u in (*(minimum.u for minimum in minima), *past.unsettled) if not np.array_equal(u, best)]
            starts = np.array([best, *others][:MOST_STARTS])
        state = Coordinator.first_state(objective, request.method, request.stop, attributes["seed"], starts)
        state.past = past
        state.catalogue.take_over(minima)
        state.planned = int(recorded.table("legs")["leg"].max(initial=-1)) + 1
        # An inversion's step under way is taken again from its finished runs, which are counted then.
        state.spent = int(recorded.table("legs")["evaluations"].sum()) if inversion else attributes["evaluations"]
        state.failed = attributes["failures"]
        state.given_up = attributes.get("given_up", 0)
        state.first_failure = attributes.get("first_failure", "")
        state.owes_subsample = objective.blocks is not None and not self.has_ended
        state.properties.preference_constant = recorded.groups.get("preference", {}).get("constant", 0.0)
        return state

    def take_best(self, run_at: same_model.RunAt) -> None:
        """The file has the best point as users see it, and the search needs the model's own output there."""
        objective = self._request.objective
        state = self.coordinator.state
        constant = state.properties.preference_constant
        recorded = self._recorded.groups["best"]
        u = objective.space.coordinates(recorded["x"])
        cost = float(objective.likelihood.searched(recorded["cost"]))
        anchor = same_model.Anchor.at(u, cost, state, objective).for_resuming(self._request.output)
        anchor._replace(p=recorded["x"]).check(objective, run_at, constant)
        for _ in range(_TRIES):
            (output,) = run_at(objective.space.natural(u[None]))
            rows = output.values
            if rows is not None and (
                best := Point.lowest(objective, u[None], objective.values(u[None], rows, constant))
            ):
                state.properties.output_size = rows.shape[1]
                return self.coordinator.go_on_from(best, self._recorded.attributes["reason"] * self.has_ended)
        raise InputError(anchor.message(objective, "it fails at the best point"))


def _has_ended(request: Request, recorded: Contents) -> bool:
    reason = recorded.attributes["reason"]
    stop = json.loads(recorded.groups["settings"]["stop"])
    has_same_limits = all(stop[key] == getattr(request.stop, key) for key in _LIMITS)
    return bool(reason == "finished" or (reason not in _UNFINISHED and has_same_limits))


def _minima(objective: Objective, recorded: Contents) -> list[KnownMinimum]:
    """The best point heads the file's list even if no descent has converged to it. Then it is left out."""
    listed = recorded.groups["minima"]
    first = int(listed["hits"].sum() > recorded.attributes["descents"])
    rows = zip(objective.space.coordinates(listed["x"]), listed["cost"], listed["hits"].tolist(), strict=True)
    return [KnownMinimum.listed(u, float(objective.likelihood.searched(cost)), hits) for u, cost, hits in rows][first:]


def _past(objective: Objective, recorded: Contents, minima: list[KnownMinimum], inversion: dict[str, Any]) -> Past:
    trace = recorded.table("trace")
    last_step = trace["step"][-1] if trace["step"].size else -1
    ends = _last_places(recorded.table("legs"))
    costs = objective.likelihood.searched(ends["cost"])
    known = np.array([-np.inf, *(minimum.cost for minimum in minima)])
    nearest_below = known[np.searchsorted(known, costs, side="right") - 1]
    unsettled = take(ends, np.isfinite(costs) & (costs - nearest_below > AGREEING * np.abs(costs)))
    unsettled = take(unsettled, np.argsort(unsettled["cost"], kind="stable")[:_MOST_UNSETTLED])
    return Past(
        chains=int(ends["chain"].max(initial=NO_CHAIN)) + 1,
        steps=int(last_step) + 1,
        temperature=float(trace["temperature"][trace["step"] == last_step].min(initial=np.inf)),
        unsettled=objective.space.coordinates(unsettled["x"]),
        numbers=unsettled["chain"],
        inversion=inversion,
    )


def _last_places(legs: Table) -> Table:
    """A row for each chain."""
    latest_first = take(legs, np.flatnonzero(legs["chain"] != NO_CHAIN)[::-1])
    return take(latest_first, np.unique(latest_first["chain"], return_index=True)[1])
