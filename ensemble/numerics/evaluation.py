"""How numerical code has the model evaluated: it yields an `Ask`, and is sent the reply.

    r, cost = yield Ask(u, chain)

So nothing here or in a method ever calls the model. Whoever drives the generator decides where the model runs, counts
the evaluations, and deals with failures. A function that needs evaluations returns `Steps[T]`, and is called with
`yield from`.

Before an `Ask`, code may also `speculate` on what it will probably ask for after it. Idle workers then run those points
at the same time. A guess that is wrong, by a single bit, wastes their time and changes nothing else.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ensemble.problem.objective import Objective
from ensemble.problem.space import Space
from ensemble.problem.transforms.misfit import Misfit
from ensemble.problem.transforms.penalties import Penalty
from ensemble.problem.transforms.robust import Robust
from ensemble.problem.transforms.window import Leading
from ensemble.records import Array, Table, rebuild, record

T = TypeVar("T")

SMOOTH_STEP = 2.0**-26  # √ε, which balances rounding against truncation in a forward difference


class Ask(NamedTuple):
    """A request to run the model. Each point costs one evaluation.

    The reply to "values" is the residuals (k, m) and the costs (k,). Where the model failed, the cost is infinite. For
    a plain cost, m is zero. The reply to "jacobian" is (k, n, m), and to "gradient", (k, n).
    """

    u: Array  # (k, n): the points, in search coordinates and inside the box
    chain: Array  # (k,): the row of the chain that each point is charged to
    kind: str = "values"
    penalty: Penalty | None = None  # in place of the run's own
    anew: bool = False  # the best point so far is forgotten, so that an equally good one can take its place
    repeats: int = 0  # if not zero, each point is run so many times, with new seeds, and the reply is for their mean
    raw: bool = False  # the reply is the model's own output, with NaN where it failed
    snapped: bool = True  # the points are moved to where a program's input files put them
    fixed: tuple[Array, Array] | None = None  # the places of some fixed parameters, and their values at each point


Steps = Generator[Ask, Any, T]


def relay(steps: Steps[T], through: Callable[[Ask], Steps[Any]]) -> Steps[T]:
    """Runs one method inside another, which may change what it asks and what it is told."""
    reply = None
    while True:
        try:
            ask = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        reply = yield from through(ask)


def amended(steps: Steps[T], change: Callable[[Ask], Ask]) -> Steps[T]:
    """The same steps, with each request changed."""

    def through(ask: Ask) -> Steps[Any]:
        return (yield change(ask))

    return relay(steps, through)


@record("model-properties")
class ModelProperties:
    """What has been learnt about the model. Each leg gets a copy, and the coordinator merges what comes back."""

    linear: Array  # (n,): flags the coordinates that are solved for
    undecided: Array  # (n,): flags those that may yet prove linear
    output_size: int | None = None
    difference_step: float = SMOOTH_STEP  # relative; its square is about the relative noise in the output
    noise: float = 0.0  # the length of the model's noise, in the vector that the methods carry
    noise_in_residuals: float = 0.0  # its rms, as the user sees it
    began_smooth: bool = False  # at the first point, to nine digits
    stochastic: bool = False  # The model has given two outputs at one point.
    repeats: int = 0  # as in an `Ask`, for all of them
    remeasure_below: float = np.inf  # the noise may be measured again at any cost below this
    confirmed: int = 0  # how often the model has verified a linear solve
    refuted: int = 0
    preference_constant: float = 0.0
    penalty: Penalty | None = None  # for methods that have none of their own
    rank: int = 0  # the most independent columns that a Jacobian has had
    sloped: tuple[bool, ...] = ()  # flags the coordinates whose column of a Jacobian has ever been other than zero
    wrong_derivatives: tuple[int, ...] = ()  # the coordinates in which the model's own disagree with differences

    @property
    def noisy(self) -> bool:
        return self.difference_step > SMOOTH_STEP

    @property
    def structure(self) -> int:
        """How much the model has shown of it. An end that seemed merely redundant while this was lower is a plateau."""
        return self.rank + sum(self.sloped)

    def view(self, objective: Objective) -> Objective:
        """The objective, less any derivatives that have proved wrong."""
        return objective.without_derivatives() if self.wrong_derivatives else objective

    def data_size(self, objective: Objective) -> int:
        """How many of the residuals are the data's."""
        observed = objective.observed
        return (self.output_size or 0) - objective.appended if observed is None else int(observed.size)

    @property
    def never_sloped(self) -> Array:
        """Flags the coordinates that have never had a slope, though they may well have an effect."""
        return np.asarray(~np.array(self.sloped or [True] * self.linear.size) & ~self.undecided & ~self.linear)

    def stepped(self, objective: Objective) -> Array:
        """Flags the coordinates that may place a step: a formula says so, or they have an effect but never a slope."""
        space = objective.space
        if not (objective.info.jumping or (self.sloped and not all(self.sloped))) or not objective.scales.axes:
            return np.zeros(space.n, bool)
        is_formula = "formula" in objective.info.description
        said = np.isin(np.array(space.names)[space.free], objective.info.jumping)
        return np.asarray((said if is_formula else self.never_sloped) & ~(self.linear | space.integer | space.log))

    @property
    def raw_penalty(self) -> Penalty | None:
        """With this in an `Ask`, the last residuals are the constraints' g, and the cost is free of any penalty."""
        return self.penalty and replace(self.penalty, kind="raw")


class StepContext:
    """What a step may use, beside its own record.

    Attributes:
        space: The box. It has `n`, `low`, `high`, `clip`, `reflect` and `span`.
        window: If it is not None, the `misfit` is that of only so many leading residuals.
        around: If it is not None, it takes the place of `differences.evaluate_around`.
        user_function: A function that the user gave to the method, such as an annealing move.
        trace: Rows for the file's /trace, made by `trace_rows`.
        speculative: Likely requests, each with its chance. None if there is no worker to spare for them.
    """

    def __init__(
        self,
        objective: Objective,
        properties: ModelProperties,
        make_rng: Callable[[], np.random.Generator],
        remaining: int = 0,
        user_function: Callable[..., Any] | None = None,
    ) -> None:
        self.objective = properties.view(objective)
        self.space = self.objective.space
        self.properties = properties
        self.user_function = user_function
        self.window: int | None = None
        self.around: Callable[..., Steps[tuple[Array, Array]]] | None = None
        self.trace: list[Table] = []
        self.speculative: list[tuple[float, Ask]] | None = None
        self._make_rng = make_rng
        self._rng: list[np.random.Generator] = []  # once it is wanted, since many legs draw nothing
        self._budget = [remaining]  # Both are lists, so that its views share them.

    @property
    def rng(self) -> np.random.Generator:
        """The leg's random numbers. A step must use no others."""
        if not self._rng:
            self._rng.append(self._make_rng())
        return self._rng[0]

    @property
    def remaining(self) -> int:
        """The evaluations left in the leg's budget."""
        return self._budget[0]

    def spend(self, evaluations: int) -> None:
        self._budget[0] -= evaluations

    @cached_property
    def misfit(self) -> Misfit:
        """What a least-squares method lowers. The model must have been run, so that its size is known."""
        misfit: Misfit = self.objective.likelihood
        if self.window is not None:
            misfit = Leading(misfit, self.window)
        if self.objective.loss is not None:
            misfit = Robust(misfit, self.objective.loss, self.data_size)
        return misfit

    def leading(self, window: int | None) -> "StepContext":
        """A view in which only so many leading residuals count, or with None all of them."""
        return self if window == self.window else self._view(window=window)

    def within(self, space: Space) -> "StepContext":
        """A view with other coordinates. Whoever uses it must translate its requests."""
        return self._view(objective=self.objective.within(space), space=space, speculative=None)

    def differencing_by(self, around: Callable[..., Steps[tuple[Array, Array]]] | None) -> "StepContext":
        return self._view(around=around)

    def drawing_from(self, make_rng: Callable[[], np.random.Generator]) -> "StepContext":
        """A view with other random numbers."""
        return self._view(_make_rng=make_rng, _rng=[])

    def _view(self, **changed: Any) -> "StepContext":
        fields = vars(self) | changed
        fields.pop("misfit", None)
        return rebuild(StepContext, fields)

    def speculate(self, chance: float, steps: Steps[Any]) -> None:
        """Names the first request of `steps` as a likely one. Up to there, they must change nothing."""
        if self.speculative is not None:
            self.speculative.append((chance, next(steps)))

    @property
    def linear(self) -> Array:
        """Flags the linear coordinates of `space`, which may be a sub-box."""
        return np.asarray(self.properties.linear[self.space.columns])

    @property
    def data_size(self) -> int:
        return self.properties.data_size(self.objective)


def one_chain(k: int) -> Array:
    """The `chain` of an `Ask` whose k points are all charged to the first chain."""
    return np.zeros(k, int)


def feasible_costs(context: StepContext, u: Array, chain: Array) -> Steps[Array]:
    """The true costs at some points, and infinity at those that break a constraint."""
    constraints = context.objective.constraints
    r, cost = yield Ask(u, chain, penalty=context.properties.raw_penalty)
    if constraints is None:
        return np.asarray(cost)
    g = r[:, r.shape[1] - constraints.size :]
    return np.where(context.objective.feasibility.violation(u, g) > 0, np.inf, cost)
