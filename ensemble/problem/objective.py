"""The one place that turns a model's output into residuals and a cost.

The residual vector is the whitened data, group by group, and then the priors. The cost is its sum of squares, or
another loss, or the model's own number. A preference adds C·‖d‖, where d is the offset from the preferred point in the
unit cube. A least-squares method sees that term as the further residuals d·√(C/‖d‖), and a penalty likewise.

For counts, or an unknown σ, a likelihood takes the place of the whitening and the sum: see `likelihoods/base.py`.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.blocks import blocks_of
from ensemble.problem.definition import Definition
from ensemble.problem.feasibility import Feasibility
from ensemble.problem.likelihoods.choice import likelihood_of
from ensemble.problem.outputs import BOTH, model_functions
from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.priors import Priors, locate
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.scales import Scales
from ensemble.problem.sets import ColumnGrouping
from ensemble.problem.space import Space
from ensemble.problem.ties import tie_from, with_bounds_passed_on
from ensemble.problem.transforms.cancellation import Cancellation
from ensemble.problem.transforms.penalties import Penalty
from ensemble.records import TINY, Array, every

_ASIDE = 0.05, 0.2  # of each span, from the first point to one at which no slope vanishes by chance
_STEP = 1e-5  # of each span, for central differences
_MOST_DESCRIBED = 40  # parameters, in a message
MOST_RESIDUALS = 50_000_000  # One residual vector then takes 400 MB.


class Values(NamedTuple):
    """Of k points. A failed point costs infinity."""

    r: Array  # (k, m); empty for a plain cost
    cost: Array  # with the preference term, and without penalties
    predicted: Array
    constraints: Array  # (k, c): the values of the user's constraint functions


class Objective:
    """A problem as the methods see it.

    Args:
        eliminate: Whether to turn equality constraints into ties, where that can be done.

    Attributes:
        problem: As the user declared it.
        parameters, definition: The same, after that elimination.
        eliminated: The constraints that have become ties.
        scored: Whether the cost is a likelihood that is no plain sum of squares.
        grouping: For several data sets, lets points share model runs.
        blocks: Their structure, if they are so many that the fit is solved by it.
        leaders: For each coordinate, the first that stands for the same name in any data set. Usually that is itself.
        space: The box, in search coordinates.
        scales: The units of the data.
        first: The point to try first.
        least_squares: Whether there are residuals. If not, the problem has a plain cost.
        errordef: The rise in a plain cost at one standard error.
        has_errors: Whether there are residuals, or the user has given that.
        unpenalised: Whether the model's cost is the whole cost, with neither constraints nor a preference.
        feasibility: Whether points meet the constraints. It is there only if there are some.
        functions: What gives the "values", "jacobian", "gradient", and "both". All but the first may be None.
        appended: How many values of constraints follow the model's own in its output.
        is_of_noise: Flags the coordinates that the likelihood itself depends on.
        linear: The coordinates that are known to be linear, and may be solved for.
        undecided: Those that may prove to be.
    """

    def __init__(self, problem: Problem, eliminate: bool = True) -> None:
        self.problem = problem
        self.eliminated: list[str] = []
        parameters = problem.parameters
        definition = definition_of(problem)
        if eliminate and definition.constraints is not None:
            parameters, definition, self.eliminated = _after_elimination(parameters, definition)
        self.parameters = with_bounds_passed_on(parameters)
        self.definition = definition
        self.info = definition.info
        self.groups = definition.groups
        self.likelihood = likelihood_of(definition, self.parameters)
        self.scored = not self.likelihood.is_squares
        self.observed: Array | None = self.likelihood.observed
        self.scales = Scales(self.info.axes or self.info.columns.values(), self.observed)
        if "builtin" in self.info.description:  # Its columns are for drawing, and may be map coordinates.
            self.scales = Scales()
        self.space = Space(self.parameters, self.info.written, self.info.least_steps, self.scales)
        self.least_squares = definition.kind != "cost"
        self.errordef = definition.errordef or 1.0
        self.has_errors = self.least_squares or definition.errordef is not None
        self.vectorized = definition.vectorized
        self.priors = definition.priors
        self.loss = definition.loss
        self.constraints = definition.constraints
        if self.constraints is not None:
            self.feasibility = Feasibility(self.constraints, self.space)
        self.preference = definition.preference
        self.first = self.space.first(self.priors.mean)
        self.unpenalised = self.constraints is None and self.preference is None
        self.functions = model_functions(definition)
        self._model = self.functions["values"]
        if not self.unpenalised:  # The terms that are added have no derivatives, so all is done by differences.
            self.functions = dict.fromkeys(self.functions)
            self.functions["values"] = self._model if self.constraints is None else self._with_constraints
        self.has_jacobian = self.functions["jacobian"] is not None
        self.has_gradient = self.functions["gradient"] is not None
        self.appended = 0 if self.constraints is None else self.constraints.width
        self.is_of_noise = (self.space.free[:, None] == self.likelihood.inputs).any(axis=1)
        self.linear, self.undecided = self._linearity()
        self.grouping = self._grouping()
        self.blocks = blocks_of(definition, self.parameters, self.grouping, self.own_columns)
        self.leaders = self._leaders()
        self._cancellation = Cancellation(self.space, self.observed)
        self._preferred = locate("The preference", self.preference.point if self.preference else {}, self.parameters)

    def _linearity(self) -> tuple[Array, Array]:
        """Only a sum of squares or a likelihood can be solved for. A prior in decades is not linear in the value."""
        space = self.space
        free = [p for p in self.parameters if is_free(p)]
        known = None if space.ties else self.info.linear
        separable = self.least_squares and self.unpenalised and self.loss is None and not self.info.sigma_x
        separable &= self.info.sides is None
        allowed = np.array([separable and p.linear is not False for p in free])
        allowed &= ~(space.log & np.isfinite(self.priors.mean)) & ~space.integer
        allowed &= ~self.is_of_noise
        said = set(known or ())
        linear = np.array([bool(p.linear or p.name in said) for p in free])
        undecided = np.array([known is None and p.linear is None for p in free])
        return allowed & linear, allowed & undecided

    def _grouping(self) -> ColumnGrouping | None:
        """A constraint may join the parameters of any sets."""
        sets = self.info.sets
        if sets is None or not sets.each or self.constraints is not None:
            return None
        return ColumnGrouping(sets, self.space.names, np.resize(sets.of_row, self.output_size or 0))

    def _leaders(self) -> Array:
        leaders = np.arange(self.space.n)
        for family in self.own_columns.T:
            leaders[family[family >= 0]] = family[family >= 0][:1]
        return leaders

    @property
    def own_columns(self) -> Array:
        """(data sets, names): the coordinates of the parameters that each set has; −1 for one that is not free."""
        column_of = np.full(len(self.space.names), -1)
        column_of[self.space.free] = np.arange(self.space.free.size)
        return np.empty((0, 0), int) if self.grouping is None else np.asarray(column_of[self.grouping.own])

    @property
    def output_size(self) -> int | None:
        """Of the model's own output, if the observations tell it."""
        if self.observed is None:
            return None
        return self.observed.size + self.likelihood.outputs

    @property
    def breadth(self) -> int:
        """The model runs that one Jacobian takes by forward differences. It measures the size of the problem."""
        return self.space.n if self.grouping is None else np.unique(self.leaders).size

    @property
    def together(self) -> bool:
        """Whether each run of the model brings derivatives that are of use."""
        return self.functions[BOTH] is not None and (self.has_jacobian or self.has_gradient)

    @property
    def data_length(self) -> float:
        return self.likelihood.data_length

    @cached_property
    def set_lengths(self) -> Array:
        """The `data_length` of each set, in a fit by blocks."""
        assert self.blocks is not None and self.observed is not None
        (scaled,) = self.likelihood.scaled(self.observed[None])
        return np.sqrt(self.blocks.by_set(np.pad(scaled**2, (0, self.blocks.set_of_residual.size - scaled.size))))[:-1]

    def residuals(self, r: Array) -> Array:
        """As the user sees them, from the vector that the methods carry for one point."""
        with np.errstate(all="ignore"):
            return np.asarray(self.likelihood.residuals(r[None])[0])

    def data_residuals(self, r: Array) -> Array:
        """The same, without those of the priors."""
        residuals = self.residuals(r)
        return residuals[: residuals.size - self.priors.size]

    def variance(self, r: Array) -> float:
        """What (JᵀJ)⁻¹ is multiplied by in the covariance. An estimated σ is too small by the parameters' share."""
        likelihood = self.likelihood
        is_absolute = self.loss is None and self.definition.absolute_sigma and not likelihood.unknown_noise
        if is_absolute or not self.least_squares:
            return 1.0
        residuals = self.residuals(r)
        degrees_of_freedom = self.degrees_of_freedom(residuals.size)
        if degrees_of_freedom <= 0:
            return np.nan
        if likelihood.unknown_noise:
            spread = likelihood.spread(float(likelihood.cost(r[None])[0]))
            return spread * (degrees_of_freedom + self.fitted) / degrees_of_freedom
        if self.loss is None:
            return float(residuals @ residuals) / degrees_of_freedom
        return self.loss.scatter(r, degrees_of_freedom)[0]

    def within(self, space: Space) -> "Objective":
        """A view for a method that searches a sub-box."""
        view = copy.copy(self)
        view.space = space
        return view

    def without_derivatives(self) -> "Objective":
        """A view for a model whose own derivatives have proved wrong."""
        view = copy.copy(self)
        view.has_jacobian = False
        view.has_gradient = False
        return view

    def _with_constraints(self, p: Array) -> Array:
        """The constraints are run with the model, so that they share its time-outs and failures."""
        assert self.constraints is not None
        output = self._model(p.copy())
        rows = np.atleast_2d(p)
        return np.hstack([np.reshape(output, (len(rows), -1)), [self.constraints(row) for row in rows]])

    def check_size(self, size: int, before: int | None, p: Array) -> None:
        """Refuses a model whose output has the wrong length, or another length than it had `before`."""
        size -= self.appended
        before = before and before - self.appended
        if not self.least_squares and size != 1:
            fault = f"cost must return one number, but it returned {size}. For a vector, use residuals"
        elif self.observed is not None and size != self.output_size:
            fault = f"predict returned {size} values, but there are {self.observed.size} observations"
        elif before is not None and size != before:
            fault = f"The residuals changed length from {before} to {size}; the model must always return as many"
        elif not 0 < size <= MOST_RESIDUALS:
            fault = f"The model returned {size:,} residuals; there must be from 1 to {MOST_RESIDUALS:,}"
        else:
            return
        raise InputError(f"{fault}. The parameters were {self.describe(p)}.")

    def degrees_of_freedom(self, residuals: int) -> int:
        """Observations of no weight are not among them."""
        weightless = sum(group.values.size for group in self.groups if not group.weight)
        return residuals - weightless - self.fitted

    @cached_property
    def fitted(self) -> int:
        """The free parameters, less the independent equalities among them."""
        space = self.space
        if self.constraints is None or not self.constraints.equal.any():
            return space.n
        span = space.span(self.first)
        u = space.clip(self.first + span * np.random.default_rng(0).uniform(*_ASIDE, space.n))
        steps = np.diag(_STEP * span)
        return max(space.n - self.constraints.equations(space.natural(np.vstack([u + steps, u - steps]), False)), 0)

    def describe(self, p: Array) -> str:
        """A parameter vector, for a message."""
        shown = zip(self.space.names[:_MOST_DESCRIBED], p, strict=False)
        more = f", and {len(p) - _MOST_DESCRIBED:,} more" if len(p) > _MOST_DESCRIBED else ""
        return ", ".join(f"{name} = {float(value)!r}" for name, value in shown) + more

    def values(self, u: Array, output: Array, preference_constant: float = 0.0) -> Values:
        """From the model's output at points `u`."""
        data = output.shape[1] - self.appended
        constraints = output[:, data:]
        output = output[:, :data]
        if self.least_squares:
            r = self.data_vector(u, output)
            if self.observed is not None:
                output = output[:, : self.observed.size]
            if (lost := self._cancellation.rows(u, output)).size:
                r = r.copy()
                r[lost] = np.nan
            if self.priors.size:
                r = np.concatenate([r, self.priors.residuals(u)], axis=1)
            cost = self.cost_of(r)
        else:
            r = output[:, :0]
            cost = output[:, 0].copy()
            if self.priors.size:
                cost += self.prior_cost(u)
        if preference_constant:
            cost += preference_constant * np.linalg.norm(self.offset(u), axis=1)
        if self.appended:
            cost[~np.isfinite(constraints).all(axis=1)] = np.inf
        if not every(worked := np.isfinite(cost)):
            cost[~worked] = np.inf
        return Values(r, cost, output, constraints)

    def prior_cost(self, u: Array) -> Array:
        """What the priors add to a sum of squares, or to a plain cost."""
        return np.asarray(self.errordef * np.sum(self.priors.residuals(u) ** 2, axis=1))

    def cost_of(self, r: Array) -> Array:
        """From the vectors that the methods carry, without a preference or penalties."""
        return self.likelihood.cost(r) if self.loss is None else self.loss.total(r, r.shape[1] - self.priors.size)

    def terms(self, r: Array) -> Array:
        """For one point, a term for each observation and prior. The cost rises and falls with their sum."""
        (terms,) = self.likelihood.terms(r[None])
        if self.loss is not None:
            terms[: r.size - self.priors.size] = self.loss.terms(r[: r.size - self.priors.size])
        return np.asarray(terms)

    def data_vector(self, u: Array, output: Array) -> Array:
        """The likelihood's part of what the methods carry. An observation that is a limit counts only if passed."""
        r = self.likelihood.vector(output, self.space.natural(u) if self.likelihood.inputs.size else u)
        return r if self.info.sides is None else np.where(r * self.info.sides < 0, 0.0, r)

    def named_groups(self, size: int) -> tuple[list[str], Array]:
        """The names of the groups of so many observations, and the index of each observation's."""
        if self.info.group_of_row is not None:
            names, first, rows = np.unique(self.info.group_of_row.astype(str), return_index=True, return_inverse=True)
            return names[np.argsort(first)].tolist(), np.argsort(np.argsort(first))[rows]
        if self.info.sets is not None:
            return self.info.sets.labels, np.resize(self.info.sets.of_row, size)
        sizes = [group.values.size for group in self.groups] or [size]
        return [f"group {i + 1}" if sizes[1:] else "all" for i in range(len(sizes))], np.repeat(
            range(len(sizes)), sizes
        )

    def penalised(
        self, u: Array, values: Values, preference_constant: float, penalty: Penalty | None
    ) -> tuple[Array, Array]:
        """The residuals and cost that a method minimises: the preference and the penalty are further residuals.

        Under a "raw" penalty, the last residuals are g itself, and the cost has no penalty in it.
        """
        blocks = [values.r]
        cost = values.cost
        if self.preference is not None:
            offset = self.offset(u)
            distance = np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), TINY)
            blocks.append(offset * np.sqrt(preference_constant / distance))
        if self.constraints is not None and penalty is not None:
            penalties = penalty.residuals(self.constraints.excess(values.constraints), self.constraints.equal)
            blocks.append(penalties)
            if penalty.kind == "raw":
                return np.concatenate(blocks if self.least_squares else [penalties], axis=1), cost
            cost = np.nan_to_num(cost + np.vecdot(penalties, penalties), nan=np.inf, posinf=np.inf)
        return np.concatenate(blocks, axis=1) if self.least_squares else values.r, cost

    def offset(self, u: Array) -> Array:
        """From the preferred point, in the unit cube."""
        columns, centre = self._preferred
        return (u[..., columns] - centre) / self.space.width[columns]

    def jacobian(self, p: Array, output: Array) -> Array:
        """∂r/∂u, as (k, n, m), from the model's own derivatives, (k, values, parameters)."""
        columns = output.swapaxes(1, 2)
        inputs = self.likelihood.inputs
        own = np.broadcast_to(np.arange(p.shape[1])[:, None] == inputs, (*p.shape, inputs.size))
        input_slopes = self.space.in_coordinates(p, own.astype(float)) if inputs.size else own
        columns = self.likelihood.slopes(self.space.in_coordinates(p, columns), input_slopes)
        if self.priors.size:
            slopes = np.broadcast_to(self.priors.slopes, (len(p), *self.priors.slopes.shape))
            columns = np.concatenate([columns, slopes], axis=2)
        return np.ascontiguousarray(columns)

    def gradient(self, u: Array, p: Array, output: Array) -> Array:
        """∂S/∂u, as (k, n), from the model's own gradient, which leaves the priors out."""
        gradient = self.space.in_coordinates(p, output[:, :, None])[:, :, 0]
        if self.priors.size:
            gradient = gradient + 2 * self.errordef * self.priors.residuals(u) @ self.priors.slopes.T
        return gradient


def _after_elimination(
    parameters: tuple[Parameter, ...], definition: Definition
) -> tuple[tuple[Parameter, ...], Definition, list[str]]:
    """With ties in the place of those equality constraints that allow it."""
    assert definition.constraints is not None
    barred = {name for prior in definition.joint_priors for name in prior.mean}
    barred.update(definition.preference.point if definition.preference else ())
    kept = []
    eliminated = []
    for item in definition.constraints.given:
        if tied := tie_from(item, parameters, barred) if isinstance(item, str) else None:
            parameters = tuple(tied if p.name == tied.name else p for p in parameters)
            eliminated.append(item)
        else:
            kept.append(item)
    if not eliminated:
        return parameters, definition, []
    priors = Priors(parameters, definition.joint_priors)
    constraints = definition.constraints.only(kept) if kept else None
    return parameters, replace(definition, priors=priors, constraints=constraints), eliminated
