"""The state that the methods of inversion share. They ask for the model's own output, which may hold forecasts too."""

from dataclasses import field
from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.leg import Leg, Point
from ensemble.engine.past import Past
from ensemble.engine.protocol import Ask, Chains, StepContext, Steps
from ensemble.engine.strategy import Answer, SearchContext, Stepwise
from ensemble.methods.inversion.prior import spread_without_prior
from ensemble.numerics import differences
from ensemble.numerics.evaluation import one_chain
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table, clone, join, length, record

_LEAST_STEP = 1e-4  # relative; these methods need few digits of a slope, and large models seldom have many
_STEP_FACTORS = 1.0, -1.0, 1.7  # for the tries of one column: forward, back, and further forward
_MOST_NUMBERS = 20_000_000  # in the points of one request for a Jacobian


class RunOutputs(NamedTuple):
    """Of k points. The rows of a point that failed are NaN."""

    output: Array
    r: Array  # the observations' residuals, whose squares sum to their cost


def run(
    context: StepContext, u: Array, snapped: bool = True, fixed: tuple[Array, Array] | None = None
) -> Steps[RunOutputs]:
    output = yield Ask(u, one_chain(len(u)), raw=True, snapped=snapped, fixed=fixed)
    return RunOutputs(output, residuals_of(context.objective, u, output))


def output_at(objective: Objective, point: Point) -> Array | None:
    """The model's own, if the point has all of it."""
    if objective.likelihood.outputs:
        return None
    return point.r[: point.r.size - objective.priors.size] if point.predicted is None else point.predicted


def residuals_of(objective: Objective, u: Array, output: Array, one_sided: bool = True) -> Array:
    """If they are `one_sided`, that of a limit is zero where the limit is kept."""
    likelihood = objective.likelihood
    r = likelihood.residuals(objective.data_vector(u, output) if one_sided else likelihood.vector(output, u))
    if objective.loss is not None:
        r = np.copysign(np.sqrt(objective.loss.total(r.reshape(-1, 1), 1)).reshape(r.shape), r)
    return np.where(np.isfinite(r).all(axis=1, keepdims=True), r, np.nan)


def jacobian_by_differences(context: StepContext, u: Array, at: RunOutputs) -> Steps[RunOutputs]:
    """The slopes of both at one point, (n, m). A run that fails is tried again elsewhere; else its column is NaN."""
    space = context.space
    size = differences.sizes(space, u[None], np.minimum(spread_without_prior(context.objective), space.span(u)))
    step = max(context.properties.difference_step, _LEAST_STEP)
    slopes = RunOutputs(*(np.full((space.n, rows.shape[1]), np.nan) for rows in at))
    wanted = np.arange(space.n)
    for factor in _STEP_FACTORS:
        moved = differences.inward(space, u[None], space.step(u[None], abs(factor) * step * size))
        back = 2 * u - moved
        moved = space.snap(np.where((factor < 0) & (space.clip(back) == back), back, moved))
        for columns in np.array_split(wanted, 1 + wanted.size * space.n // _MOST_NUMBERS):
            there = yield from run(context, differences.shifted(u[None], moved, columns)[0], snapped=False)
            for found, new, old in zip(slopes, there, at, strict=True):
                found[columns] = (new - old) / (moved - u)[0, columns, None]
        wanted = np.flatnonzero(~np.isfinite(slopes.r).all(axis=1))
        if not 0 < wanted.size <= context.remaining:
            break
    return slopes


def data_rows(objective: Objective, size: int) -> Array:
    """Flags the residuals that are the data's: they have weight, and are no regularisation of a control file's."""
    weighted = [np.full(group.values.size, group.weight > 0) for group in objective.groups]
    rows = np.concatenate(weighted) if weighted else np.ones(size, bool)
    regularising = objective.info.inversion.regularising
    return rows if regularising is None else rows & ~regularising


def measurements(objective: Objective, data: Array) -> int:
    """How many of those have noise, and so add to the misfit of a true fit. A limit has none. It is at least 1."""
    sides = objective.info.sides
    return max(int(np.count_nonzero(data if sides is None else data & (sides == 0))), 1)


@record("inversion.chains")
class Inverting(Chains):
    """It is one chain, whose point is the answer so far, and whose cost is the data's misfit there."""

    output: Array | None = field(default=None, kw_only=True)  # the model's, at `u`
    iteration: int = field(default=0, kw_only=True)
    left_out: Array | None = field(default=None, kw_only=True)  # flags the observations that it has dropped
    ending: str = field(default="", kw_only=True)  # once it is done; `results/text/inversion.py` has words for each
    log: list[Table] = field(default_factory=list, kw_only=True)  # rows for the file's /iterations

    @property
    def done(self) -> bool:
        return bool(self.ending)

    def data(self, objective: Objective, size: int) -> Array:
        """Flags the residuals that it fits."""
        rows = data_rows(objective, size)
        return rows if self.left_out is None else rows & ~self.left_out

    def lengthen(self, objective: Objective, iterations: int) -> bool:
        """To so many in all. True if that gives it more to do."""
        return False

    def ensemble(self, objective: Objective) -> Table | None:
        """Rows for the file's /ensembles."""
        return None

    def note(self, objective: Objective, r: Array, **figures: float) -> None:
        """Logs the misfit of each group, as a mean over the rows of residuals. A second note replaces the first."""
        _, group_of_row = objective.named_groups(r.shape[1])
        squares = np.mean(r * r, axis=0)
        row = {"iteration": self.iteration, "misfit": squares[self.data(objective, r.shape[1])].sum()} | figures
        self.log = self.log[: self.iteration]
        self.log.append({key: np.array([value]) for key, value in row.items()})
        self.log[-1]["by_group"] = np.bincount(group_of_row, squares)[None]

    def covariance(self, objective: Objective) -> Array | None:
        """In search coordinates."""
        return None

    def products(self, objective: Objective) -> dict[str, dict[str, Any]]:
        """Its groups for the file. What it gives as `inversion` is added to the usual entries of that."""
        return {}


@record("inversion.strategy")
class InversionStrategy(Stepwise):
    def go_on_from(self, past: Past, search: SearchContext) -> None:
        super().go_on_from(past, search)
        vars(self.chains).update({name: past.inversion[name] for name in vars(self.chains).keys() & past.inversion})
        self.resize(search)

    def resize(self, search: SearchContext) -> bool:
        assert isinstance(self.chains, Inverting)
        if not hasattr(search.method, "iterations"):
            return False
        self.chains = clone(self.chains)  # A plan under way may have the same.
        return self.chains.lengthen(search.objective, search.method.iterations(search.objective))

    def absorb(self, leg: Leg, search: SearchContext) -> None:
        before = self.chains
        after = leg.chains
        assert isinstance(before, Inverting) and isinstance(after, Inverting)
        super().absorb(leg, search)
        if len(after.log) != len(before.log) and (rows := after.ensemble(search.objective)) is not None:
            search.rows["ensembles"].append(rows | {"evaluations": np.full(length(rows), search.spent)})
        # The run may have been made longer while this step was under way.
        after.lengthen(search.objective, getattr(before, "most_iterations", 0))

    def answer(self, search: SearchContext) -> Answer | None:
        chains = self.chains
        assert isinstance(chains, Inverting)
        if chains.output is None or not chains.log:
            return None
        objective = search.objective
        values = objective.values(chains.u, chains.output[None])
        predicted = None if objective.observed is None else values.predicted[0]
        point = Point(chains.u[0], float(values.cost[0]), values.r[0], predicted, values.constraints[0], 0.0)
        return Answer(point, chains.covariance(objective), chains.ending == "converged")

    def products(self, search: SearchContext) -> dict[str, dict[str, Any]]:
        chains = self.chains
        assert isinstance(chains, Inverting)
        if chains.output is None or not chains.log:
            return {}
        objective = search.objective
        size = residuals_of(objective, chains.u, chains.output[None]).shape[1]
        names, group_of_row = objective.named_groups(size)
        groups = chains.products(objective)
        usual = {"ending": chains.ending, "misfit": float(chains.cost[0]), "is_data": chains.data(objective, size)}
        usual |= {"group_name": np.array(names, object), "group_of_row": group_of_row}
        return groups | {"inversion": usual | groups.get("inversion", {}), "iterations": join(chains.log)}
