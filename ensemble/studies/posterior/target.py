"""What is sampled, and how many draws of it are wanted."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ensemble.engine.protocol import Ask, StepContext, Steps
from ensemble.engine.strategy import SearchContext
from ensemble.numerics.evaluation import feasible_costs, one_chain
from ensemble.problem.objective import Objective
from ensemble.records import Array, record
from ensemble.studies.posterior.copies import Copies
from ensemble.studies.posterior.prior import PriorDensity
from ensemble.studies.study import StudySettings

# With more energy, a place has no weight, even if three parameters that the best fit fixes to 1% are free there.
MOST_ENERGY = 20.0
MATTERS = 0.01  # of the posterior's weight
# Tuned: in the output of a vectorised model. Up to so many, Python's overhead is the greater part.
BATCH_NUMBERS = 20_000


@record("sample.density")
class Density:
    """How a cost S becomes −log p: (S − S₀)/2·unit, or (m/2)·log(S/S₀) where the σ of m residuals is unknown.

    The second is the first, integrated over σ with a flat prior on its logarithm. A temperature divides S − S₀ in
    both, which keeps a hot chain's density proper wherever the cold one's is.
    """

    least: float  # S₀
    unit: float
    residuals: int  # m; zero if σ is known

    def energy(self, cost: Array, temperature: Array | float = 1.0) -> Array:
        rise = (cost - self.least) / temperature
        return self.residuals / 2 * np.log1p(rise / self.least) if self.residuals else rise / (2 * self.unit)


@dataclass(frozen=True, kw_only=True)
class SampleSettings(StudySettings):
    residuals: int  # zero if their σ is known
    minima: Array  # where the posterior may have weight, from the best
    draws: int  # of each chain
    chains: int

    @property
    def density(self) -> Density:
        return Density(self.least, self.unit, self.residuals)


class Sample(NamedTuple):
    """Draws of equal weight. Those that depend on each other are neighbours, so that their autocorrelation shows it."""

    u: Array
    cost: Array
    log_integral: float  # of exp(`Target.log_density`)
    error: float  # of that


def in_file(search: SearchContext, u: Array, cost: Array) -> dict[str, Any]:
    """What the /posterior of every sampler has. The draws are shaped (chains, draws)."""
    space = search.objective.space
    x = space.natural(space.clip(np.ascontiguousarray(u)))
    return {"x": x, "cost": np.ascontiguousarray(cost), "least": search.method.settings.least, "seed": search.key[0]}


def costs_at(context: StepContext, u: Array, chain: Array) -> Steps[Array]:
    """As the user sees them; infinite where the model fails, or a constraint is broken."""
    cost = yield from feasible_costs(context, context.space.clip(u), chain)
    return context.objective.likelihood.reported(cost)


def outputs_at(context: StepContext, u: Array) -> Steps[Array]:
    """The model's own, without the values of any constraints."""
    if not len(u):
        return np.empty((0, 1))
    rows = yield Ask(context.space.clip(u), one_chain(len(u)), raw=True)
    return np.asarray(rows[:, : rows.shape[1] - context.objective.appended])


def log_volume(objective: Objective, u: Array) -> Array | float:
    """A density of a value x is x times as great in log x. That belongs to the prior, so it is not tempered."""
    if not (names := set(objective.info.densities_of_value)):
        return 0.0
    space = objective.space
    is_of_value = np.array([space.names[j] in names for j in space.free])
    return np.asarray(np.log(10) * u[:, space.log & is_of_value].sum(axis=1))


@dataclass(frozen=True)
class Target:
    """The posterior, among the points that are labelled as the best fit is."""

    objective: Objective
    density: Density
    prior: PriorDensity
    copies: Copies | None = None

    def with_copies(self, copies: Copies) -> "Target":
        return replace(self, copies=copies)

    def log_density(self, u: Array, cost: Array, temperature: float = 1.0) -> Array:
        """But for a constant. The best fit's cost stands for zero."""
        return np.asarray(log_volume(self.objective, u) - self.density.energy(cost, temperature))

    def labelled(self, u: Array) -> Array:
        return u if self.copies is None else self.copies.labelled(u)

    def allows(self, u: Array) -> Array:
        """Flags the points that are worth a model run. The density is zero at the others."""
        is_allowed = np.isfinite(self.prior.log_density(u))
        is_allowed[is_allowed] = (self.labelled(u[is_allowed]) == u[is_allowed]).all(axis=1)
        return np.asarray(is_allowed)
