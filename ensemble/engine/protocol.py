"""The state that steps: a record of plain arrays, with a `step` generator.

Between two steps the record is its whole state, so a leg may be paused there, stored, and continued on another machine.
A step may also be cut off at any `yield`, when the budget runs out, so the record must be valid at each of them.
"""

from dataclasses import field
from typing import ClassVar

import numpy as np

from ensemble.engine.course import Course
from ensemble.numerics.block_squares import BlockCovariance
from ensemble.numerics.evaluation import Ask, StepContext, Steps
from ensemble.records import Array, Table, record

__all__ = ["Ask", "Chains", "Closing", "StepContext", "Steps", "trace_rows"]


@record("chains")
class Chains:
    """k points that move together: annealing chains, descents, or the members of a population."""

    u: Array  # (k, n), in search coordinates
    cost: Array  # (k,); infinite for a point that has not been evaluated, or where the model failed
    # The driver keeps here the points, and the derivatives that came with the model's values at them.
    derivatives: tuple[tuple[Array, Array], ...] = field(default=(), kw_only=True)
    # Of local searches:
    course: Course | None = field(default=None, kw_only=True)
    chosen_start: Array | None = field(default=None, kw_only=True)  # if that is not where they were planned
    start_cost: Array | None = field(default=None, kw_only=True)  # if the model was not simply run at the start first

    is_local_search: ClassVar[bool] = False  # If so, it has a `course`, for its strategy to `conclude` at its end.

    @property
    def done(self) -> bool:
        """Whether there is no step left to take."""
        raise NotImplementedError

    @property
    def wide(self) -> bool:
        """Whether its steps ask for several points at once, which idle workers could share."""
        return True

    @property
    def shows_path(self) -> bool:
        """Whether the file's /history has a row for each of its steps that gains, and not one for each leg."""
        return False

    def evaluations_needed(self, context: StepContext) -> int:
        """What the next step usually takes. It is not begun with fewer left in the leg's budget."""
        return 1

    def disown_flat_ends(self) -> None:
        """The model has more structure than its leg knew of, so an end that seemed merely redundant is a plateau."""

    def step(self, context: StepContext) -> Steps[None]:
        """One iteration. It gets the model's values by `r, cost = yield Ask(u, chain)`, as often as it likes."""
        raise NotImplementedError


@record("closing")
class Closing(Chains):
    """The chain of a run's last leg, which polishes the best point and finds its errors."""

    covariance: Array | BlockCovariance | None  # in search coordinates, not rescaled; NaN for undetermined parameters
    combinations: Table | None  # of the undetermined parameters, those that the data do determine
    labelled: Array | None = field(default=None, kw_only=True)  # the strategy's point, to go on from instead
    seeks_twin: bool = field(default=False, kw_only=True)  # of the best point: see `catalogue.py`
    twin: Array | None = field(default=None, kw_only=True)
    # How its descent has ended, as a status of `descents.py`; RUNNING if that is not known.
    ending: int = field(default=0, kw_only=True)
    codes: tuple[str, ...] = field(default=(), kw_only=True)  # of the findings on its end
    active: Array | None = field(default=None, kw_only=True)  # the constraints' entries that the errors take as binding
    noise_variance: Array | None = field(default=None, kw_only=True)  # of each ln σ, from the parameters' errors
    finished: bool = field(default=False, kw_only=True)

    @property
    def done(self) -> bool:
        return self.finished

    def evaluations_needed(self, context: StepContext) -> int:
        """It makes do with whatever is left."""
        return 0


def trace_rows(step: int, u: Array, cost: Array, proposed: Array, accepted: Array, temperature: Array) -> Table:
    """A row of the file's /trace for each chain: its state after the step, and the cost of what was proposed to it."""
    return {
        "chain": np.arange(len(u)),
        "step": np.full(len(u), step),
        "x": u.copy(),
        "cost": cost.copy(),
        "proposed": proposed.copy(),
        "accepted": accepted.copy(),
        "temperature": temperature.copy(),
    }
