"""Going on with a run that has no private state of this release's: one that another began, or was merged or saved.

A new search begins, from what every release records: the minima, the best point, the counts, the starts, and how far
the chains had got. Another release's search may have been different in any way. But three kinds of record are also
taken from `/state`, by the names of their fields, since each may stand for days of model runs: the finished runs of a
slow model, the smoother's ensemble, and a regularised fit's Jacobian. A field of those must keep its meaning.
"""

import json
from typing import Any

import numpy as np

from ensemble.engine import kept_runs
from ensemble.engine.catalogue import AGREEING, KnownMinimum
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.course import Course
from ensemble.engine.leg import NO_CHAIN, Point
from ensemble.engine.past import Past
from ensemble.engine.state import CoordinatorState
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.records import length, take
from ensemble.results import starts
from ensemble.run import same_model
from ensemble.run.recording.file_groups import STATE_VERSION, enter_series
from ensemble.run.recording.minima import known_minima
from ensemble.run.request import Request
from ensemble.run.scheduling.model_runs import FinishedRun, RunQueue
from ensemble.run.scheduling.unused import Unused
from ensemble.run.warm_start import MOST_STARTS, seed_after
from ensemble.store import codec
from ensemble.store.contents import UNFINISHED, Contents
from ensemble.uncertainty.polish import Polish

_NOTE = (
    "This run was begun by another release of Ensemble. It goes on from what it recorded, but its bits will differ "
    "from an unbroken run's."
)
_INVERSIONS = "smoother.ensemble", "regularized.chains"
_LIMITS = "evaluations", "target", "confidence"  # of a `Stop`; with the same ones, a run that has ended stays so
_MOST_UNSETTLED = 1000  # chains; a multistart leaves few, and a random search has no use for its many
_TRIES = 5  # at the best point, for a model that fails by chance


def is_needed(recorded: Contents) -> bool:
    return recorded.attributes.get("state_version") != STATE_VERSION or not recorded.state


def drop_retired_settings(recorded: Contents) -> None:
    """`auto` once recorded a number of chains, which cannot be given any more."""
    settings = json.loads(recorded.groups["settings"]["method"])
    if settings["name"] == "auto":
        recorded.groups["settings"]["method"] = json.dumps({"name": "auto"})


class CarryOver:
    """The coordinator plans nothing until `take_best` has run the model at the best point.

    Attributes:
        has_ended: The run needs no more work, and its record must stay as it is.
        notes: For the user, if it goes on.
    """

    def __init__(self, request: Request, recorded: Contents, given: Contents) -> None:
        self._request = request
        self._recorded = recorded
        self.has_ended = _has_ended(request, recorded, given)
        self.notes = [_NOTE] if recorded.state else []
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
        seed = _stream_seed(request, recorded, given)
        series = request.method.series_name(request.objective, seed)
        state = self._state(seed, series, inversion)
        self.coordinator = Coordinator(request.objective, request.method, Polish.at, state)
        if not self.has_ended:
            _take_starts(recorded, series, state)
            # The next fold writes the whole state anew.
            recorded.attributes |= {key: given.attributes[key] for key in ("state_version", "seed", "method")}
            if merged := json.loads(recorded.groups["settings"].get("merged", "{}")):
                recorded.groups["parameters"] = given.groups["parameters"]  # with the starts that it has now
                recorded.groups["settings"]["problem"] = given.groups["settings"]["problem"]
                for key in "gaps", "splits":  # It makes up only what its own series lacks.
                    merged[key] = {name: one for name, one in merged[key].items() if name and name != series}
                recorded.groups["settings"]["merged"] = json.dumps(merged)
            recorded.groups |= {"ties": given.groups["ties"]} if "ties" in given.groups else {}

    def _state(self, seed: int, series: str, inversion: dict[str, Any]) -> CoordinatorState:
        request = self._request
        recorded = self._recorded
        objective = request.objective
        attributes = recorded.attributes
        minima = known_minima(objective, recorded)
        past = _past(objective, recorded, series, minima, inversion)
        first = warm = request.earlier
        if seed == attributes.get("stream_seed"):
            first = warm = (
                objective.space.coordinates(recorded.groups["warm"]["x"]) if "warm" in recorded.groups else None
            )
        if request.method.seeks_best and not request.method.keeps_series:
            best = objective.space.coordinates(recorded.groups["best"]["x"])
            others = [u for u in (*(minimum.u for minimum in minima), *past.unsettled) if not np.array_equal(u, best)]
            first = np.array([best, *others][:MOST_STARTS])
            warm = first[: len(minima)]
        state = Coordinator.first_state(objective, request.method, request.stop, seed, first, warm)
        state.past = past
        state.catalogue.structure = int(recorded.groups.get("catalogue", {}).get("structure", 0))
        state.numbered = int(past.begun.max(initial=-1)) + 1
        state.catalogue.take_over(minima)
        if len(minima) < length(listed := recorded.groups["minima"]) and listed["hits"][0]:
            state.catalogue.lowest_stray = float(objective.likelihood.searched(listed["cost"][0]))
        if "runs" in recorded.groups:
            state.kept_values = kept_runs.size(recorded.table("runs"))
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


def _has_ended(request: Request, recorded: Contents, given: Contents) -> bool:
    reason = recorded.attributes["reason"]
    stop = json.loads(recorded.groups["settings"]["stop"])
    has_same_limits = all(stop[key] == getattr(request.stop, key) for key in _LIMITS)
    then, now = (json.loads(contents.groups["settings"]["method"]) for contents in (recorded, given))
    has_same_size = all(now.get(key) == value for key, value in then.items())
    return has_same_size and bool(reason == "finished" or (reason not in UNFINISHED and has_same_limits))


def _stream_seed(request: Request, recorded: Contents, given: Contents) -> int:
    seed = given.attributes["seed"]
    if "merged" in recorded.groups["settings"] and not request.method.keeps_series:  # How far it had got is not known.
        return seed_after(recorded.attributes["series"].encode(), seed)
    if seed != recorded.attributes["seed"]:
        return request.stream_seed(seed)
    return int(recorded.attributes.get("stream_seed", seed))


def _take_starts(recorded: Contents, series: str, state: CoordinatorState) -> None:
    """An older file's chains become its first starts, but for those that are to go on."""
    assert state.past is not None
    if not starts.is_recorded(recorded):
        ended = starts.ended(recorded)
        recorded.groups["starts"] = take(ended, ~np.isin(ended["start"], state.past.courses.start))
        recorded.groups["catalogue"] = {"number": starts.minimum_numbers(recorded)}
    state.series = enter_series(recorded, series)
    state.catalogue.searches = length(recorded.table("starts"))
    state.catalogue.numbered = max(
        state.catalogue.numbered, int(recorded.groups["starts"]["found"].max(initial=-1)) + 1
    )


def _past(
    objective: Objective, recorded: Contents, series: str, minima: list[KnownMinimum], inversion: dict[str, Any]
) -> Past:
    trace = recorded.table("trace")
    last_step = trace["step"][-1] if trace["step"].size else -1
    ended = starts.ended(recorded)
    repeated = np.empty(0, int)  # of its own starts, those that a merge has counted under another series
    if starts.is_recorded(recorded):
        names = starts.series_names(recorded)
        own = names.index(series) if series in names else -1
        is_own = ended["series"] == own
        if (repeats := recorded.groups.get("repeats")) is not None:
            repeated = repeats["start"][repeats["series"] == own]
        unsettled = starts.unfinished(recorded)
    else:
        is_own = np.ones(length(ended), bool)
        costs = objective.likelihood.searched(ended["cost"])
        known = np.array([-np.inf, *(minimum.cost for minimum in minima)])
        nearest_below = known[np.searchsorted(known, costs, side="right") - 1]
        unsettled = take(ended, costs - nearest_below > AGREEING * np.abs(costs))
    unsettled = take(unsettled, np.isfinite(unsettled["cost"]))
    unsettled = take(unsettled, np.argsort(unsettled["cost"], kind="stable")[:_MOST_UNSETTLED])
    x0 = objective.space.coordinates(unsettled["x0"])
    spent = unsettled["evaluations"], unsettled["seconds"], unsettled["redrawn"]
    return Past(
        chains=int(recorded.table("legs")["chain"].max(initial=NO_CHAIN)) + 1,
        steps=int(last_step) + 1,
        temperature=float(trace["temperature"][trace["step"] == last_step].min(initial=np.inf)),
        begun=np.unique(np.concatenate([ended["start"][is_own], unsettled["start"], repeated])),
        others=int(np.count_nonzero(~is_own)) - repeated.size,
        unsettled=objective.space.coordinates(unsettled["x"]),
        courses=Course(unsettled["start"], x0, unsettled["cost0"], *spent),
        inversion=inversion,
    )
