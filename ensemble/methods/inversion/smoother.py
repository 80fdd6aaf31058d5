"""The smoother's settings, and how a run of it begins. `realizations.py` has its iterations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engine.method import Method, Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_count
from ensemble.methods.inversion.base import InversionMethod
from ensemble.methods.inversion.chains import InversionStrategy, output_at
from ensemble.methods.inversion.once import OnceMethod
from ensemble.methods.inversion.prior import check_prior
from ensemble.methods.inversion.realizations import TRIALS, Ensemble, base_of
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS, MOST_REALIZATIONS
from ensemble.problem.objective import Objective
from ensemble.records import Array

_REALIZATIONS = 300  # With these, and the trials of λ, a run takes under 2,000 evaluations.
_MOST_VALUES = 100_000_000  # realisations × parameters; one copy of the ensemble then takes 800 MB


@dataclass(frozen=True, kw_only=True)
class Smoother(Settings):
    """The iterative ensemble smoother, for up to 200,000 parameters. Its ensemble is the result's `posterior`.

    Args:
        realizations: The size of the ensemble, beside the base. By default, a control file's, or 300.
        iterations: The most, each of which runs every realisation once. By default, a control file's NOPTMAX, or 5.
            With 0, it only runs the prior. A finished run can be resumed with more.
    """

    realizations: int | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.realizations is not None:
            self._set(
                realizations=check_count("realizations", self.realizations, FEWEST_REALIZATIONS, MOST_REALIZATIONS)
            )
        if self.iterations is not None:
            self._set(iterations=check_count("iterations", self.iterations, least=0))


@register("smoother", Smoother)
class SmootherMethod(InversionMethod[Smoother]):
    most_parameters = None
    checks_derivatives = False
    takes_starts = False
    usual_iterations = 5

    def suited_to(self, objective: Objective) -> Method[Any]:
        """As in PESTPP-IES, NOPTMAX −2 runs the ensemble's mean, or the realisation that the file names."""
        given = objective.info.inversion
        if self.settings.iterations is not None or given.noptmax != -2:
            return super().suited_to(objective)
        self.check(objective)
        if given.ensemble is None or given.names is None:
            return OnceMethod(base_of(objective))
        x = (dict(zip(given.names, given.ensemble, strict=True)) | {BASE: given.base}).get(given.chosen)
        space = objective.space
        return OnceMethod(space.coordinates(given.ensemble).mean(axis=0) if x is None else space.coordinates(x))

    def first_point(self, objective: Objective) -> Array:
        return base_of(objective, self._size(objective), restarted=True)

    def looks_for_noise(self, objective: Objective) -> bool:
        return self.iterations(objective) > 0

    def strategy(self, search: SearchContext) -> Strategy:
        objective = search.objective
        start = search.best.u[None].copy()
        output = output_at(objective, search.best)
        size = self._size(objective)
        return InversionStrategy(Ensemble(start, np.full(1, np.inf), size, self.iterations(objective), output=output))

    def check(self, objective: Objective) -> None:
        super().check(objective)
        check_prior(objective)
        definition = objective.definition
        given = objective.info.inversion
        if given.counts_twice and self.iterations(objective):
            raise InputError(given.counts_twice)
        is_weighted = definition.absolute_sigma or definition.likelihood or given.weights_are_sigmas
        if not is_weighted and objective.groups and all(group.sigma is None for group in objective.groups):
            raise InputError("The smoother needs to know the data's noise. Give sigma.")
        if (values := self._size(objective) * objective.space.n) > _MOST_VALUES:
            raise InputError(f"Realisations × parameters is {values:,}; the limit is {_MOST_VALUES:,}. Use fewer.")

    def usual_evaluations(self, n: int) -> int:
        return _evaluations(
            self.settings.realizations or _REALIZATIONS, self.settings.iterations or self.usual_iterations
        )

    def usual_evaluations_for(self, objective: Objective) -> int:
        return _evaluations(self._size(objective), self.iterations(objective))

    def _size(self, objective: Objective) -> int:
        """As in PEST++, the base is one of those that a control file asks to be drawn."""
        given = objective.info.inversion
        if given.names is None:
            drawn = given.realizations and max(given.realizations - given.lists_base, FEWEST_REALIZATIONS)
            return self.settings.realizations or drawn or _REALIZATIONS
        most = len(given.names) if given.noise is None else len(given.noise) - 1
        return min(self.settings.realizations or given.realizations or most, most)


def _evaluations(size: int, iterations: int) -> int:
    return (1 + iterations) * (1 + size) + iterations * TRIALS
