"""Where a run stands just now, counting the work that the coordinator has not yet taken in."""

import json
import math
from typing import Any

import numpy as np

from ensemble.diagnostics.residuals import is_worthless
from ensemble.engine import kept_runs
from ensemble.engine.coordinator import Coordinator
from ensemble.engine.descents import FAILED, Descents
from ensemble.engine.leg import Leg, Point
from ensemble.engine.noisy_end import cost_scatter
from ensemble.engine.protocol import Closing
from ensemble.engine.state import CoordinatorState
from ensemble.numerics.block_squares import BlockCovariance
from ensemble.records import Array
from ensemble.run.progress import Progress
from ensemble.run.recording import file_groups
from ensemble.run.recording.minima import minima_groups


class Status:
    """The `loose` legs, and a point that was met `ahead`, count only while the search has no ending of its own.

    Attributes:
        better: After such an ending, a clearly better point whose turn never came.
    """

    def __init__(self, coordinator: Coordinator, loose: list[Leg], ahead: Point | None = None) -> None:
        self._coordinator = coordinator
        state = coordinator.state
        self.better = None
        if coordinator.finished:
            self.better = _clearly_better([ahead, *(leg.best for leg in loose)], state)
            loose = []
            ahead = None
        elif state.closing:
            loose = [leg for leg in loose if leg.index >= state.closing.index]
        points = filter(None, [state.best, *(leg.best for leg in loose), ahead])
        self.best = min(points, key=lambda point: point.rank, default=None)
        self.evaluations = state.spent + sum(leg.evaluations for leg in loose)
        self.failures = state.failed + sum(leg.failed for leg in loose)
        self.starts_done = state.catalogue.searches
        self.starts_wanted = None if state.strategy is None else state.strategy.starts_wanted
        if self.starts_wanted:  # On many workers, a great many may be waiting for one slow start to be taken in.
            ended = (leg.chains for leg in loose if leg.finished and isinstance(leg.chains, Descents))
            self.starts_done += sum(int(np.count_nonzero((one.status > 0) & (one.status != FAILED))) for one in ended)

    def progress(self, seconds: float, seconds_left: float | None) -> Progress:
        objective = self._coordinator.objective
        space = objective.space
        best = self.best
        x = np.full(len(space.names), np.nan) if best is None else space.natural(best.u)
        catalogue = self._coordinator.state.catalogue
        lowest = catalogue.minima[0] if catalogue.minima else None
        return Progress(
            x=x,
            parameters=dict(zip(space.names, x.tolist(), strict=True)),
            cost=math.inf if best is None else float(objective.likelihood.reported(best.cost)),
            evaluations=self.evaluations,
            failures=self.failures,
            minima=len(catalogue.minima),
            seconds=seconds,
            starts_done=self.starts_done,
            starts=self.starts_wanted,
            hits=lowest.hits if lowest and best and catalogue.is_level(lowest.cost, best.cost) else 0,
            seconds_left=seconds_left,
        )

    def update(self, halt: str | None, aside: Closing | None) -> dict[str, Any]:
        """For the record. A run that was halted may have had its covariance found `aside` from the plan."""
        coordinator = self._coordinator
        best = self.best
        objective = coordinator.objective
        state = coordinator.state
        properties = state.properties
        closing = state if aside is None else aside
        covariance = closing.covariance if best is state.best or aside is not None else None
        size = 0 if best is None else objective.data_residuals(best.r).size
        attributes = {
            "reason": state.reason if coordinator.finished else halt or "running",
            "evaluations": self.evaluations,
            "failures": self.failures,
            "given_up": state.given_up,
            "first_failure": state.first_failure,
            "observations": size if objective.least_squares else 0,
            "freedom": 0 if best is None else objective.degrees_of_freedom(size + objective.priors.size),
            "equalities": objective.space.n - objective.fitted,
            "absolute_sigma": objective.definition.absolute_sigma and objective.loss is None,
            "converged": coordinator.finished and state.converged,
            "doubt": (state.doubt or state.closing_doubt * state.closed) if coordinator.finished else "",
            "wrong_derivatives": json.dumps(wrong_derivatives(coordinator)),
            "steps": json.dumps(_steps(coordinator, best, covariance)),
            "far_origin": next((low for low, _ in objective.scales.far), math.nan),
            "no_better_than_constant": best is not None
            and coordinator.method.minimises
            and is_worthless(objective, best.r, best.predicted),
            "prior_cost": float(objective.prior_cost(best.u[None])[0]) if best and objective.priors.size else 0.0,
            "cost_scale": state.catalogue.scale(best.cost) if best else math.nan,
            "model_noise": properties.noise_in_residuals,
            "stochastic": properties.stochastic,
            "cost_scatter": cost_scatter(objective, properties, best.r) if best and properties.noise else 0.0,
            "appraised": covariance is not None,
            "descents": state.catalogue.descents,
            "starts_done": self.starts_done,
            "starts_wanted": self.starts_wanted or 0,
            "stream_seed": state.seed,
            "runs_are_full": state.kept_values > kept_runs.MOST_VALUES,
            "outcomes": state.absorbed,
        }
        groups = {
            "best": file_groups.best_group(objective, best, covariance, final=not coordinator.method.minimises),
            **minima_groups(objective, state.catalogue, best),
            **file_groups.combinations_groups(objective, best, None if covariance is None else closing.combinations),
            **file_groups.noise_group(objective, best, None if covariance is None else closing.noise_variance),
        } | (coordinator.products() if coordinator.finished or halt else {})
        if self.better is not None:
            cost = float(objective.likelihood.reported(self.better.cost))
            groups["ahead"] = {"x": objective.space.natural(self.better.u), "cost": cost}
        return {
            "attributes": attributes | coordinator.figures(),
            "replace": groups | file_groups.added_terms(objective, best, state),
            "append": file_groups.new_rows(coordinator),
        }


def wrong_derivatives(coordinator: Coordinator) -> list[str]:
    """The parameters in which the user's derivatives have proved wrong."""
    space = coordinator.objective.space
    return [space.names[space.free[j]] for j in coordinator.state.properties.wrong_derivatives]


def _steps(
    coordinator: Coordinator, best: Point | None, covariance: Array | BlockCovariance | None
) -> dict[str, list[float]]:
    """For each parameter that places a step, and so has no error, the data on either side of it."""
    objective = coordinator.objective
    space = objective.space
    if best is None or covariance is None:
        return {}
    steps = {}
    for j in np.flatnonzero(coordinator.state.properties.stepped(objective) & np.isnan(covariance.diagonal())):
        axis = objective.scales.axis_around(best.u[j])
        if axis is not None and axis.min() < best.u[j]:
            sides = axis[axis < best.u[j]].max(), axis[axis >= best.u[j]].min()
            steps[space.names[space.free[j]]] = [float(side) for side in sides]
    return steps


def _clearly_better(points: list[Point | None], state: CoordinatorState) -> Point | None:
    """Where the least cost is zero, or the model is noisy, a lower cost need not mean another minimum."""
    lowest = min(filter(None, points), key=lambda point: point.rank, default=None)
    if lowest is None or lowest.violation or state.best is None:
        return None
    return None if state.catalogue.is_level(state.best.cost, lowest.cost) else lowest
