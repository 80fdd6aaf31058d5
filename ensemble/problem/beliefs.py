"""What the user believes before the fit: correlated priors, and a preferred point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError, check_number, suggestion
from ensemble.problem.observations import cholesky_factor, finite_array, whiten
from ensemble.problem.parameter import Parameter
from ensemble.records import Array


class Prior:
    """A joint Gaussian prior on some parameters.

    Args:
        mean: By name, in natural units.
        covariance: In the order of `mean`; in decades for a `log` parameter.
        weight: Multiplies the prior's squared residuals.
    """

    def __init__(self, mean: Mapping[str, float], covariance: ArrayLike, weight: float = 1) -> None:
        self.mean = _named("A prior's mean", mean)
        self.covariance = np.atleast_2d(finite_array("A prior's covariance", covariance))
        self.weight = check_number("A prior's weight", weight, 0)
        self._factor = cholesky_factor("A prior's covariance", self.covariance, len(self.mean))


@dataclass(frozen=True)
class Preference:
    """Adds `constant` × the distance from `point` to the cost, with distances in the unit cube.

    By default the constant estimates the cost's Lipschitz constant. Too large a one pins the search to the point.
    """

    point: Mapping[str, float]
    constant: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", _named("The preferred point", self.point))
        if self.constant is not None:
            object.__setattr__(
                self, "constant", check_number("The preference's constant", self.constant, 0, closed=True)
            )


def _named(what: str, values: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{what} must map the names of parameters to values.")
    return {name: check_number(f"{what}, for '{name}',", value) for name, value in values.items()}


def locate(what: str, values: Mapping[str, float], parameters: Sequence[Parameter]) -> tuple[Array, Array]:
    """The places of named values among the search coordinates, and the values in those coordinates."""
    free = {p.name: (j, p) for j, p in enumerate(p for p in parameters if not p.fixed)}
    for name, value in values.items():
        if name not in free:
            raise InputError(f"{what} names '{name}', which is not a free parameter. {suggestion(name, free)}")
        if free[name][1].log and value <= 0:
            raise InputError(f"{what} must be above zero for the log parameter '{name}'.")
    coordinates = [np.log10(value) if free[name][1].log else value for name, value in values.items()]
    return np.array([free[name][0] for name in values], int), np.array(coordinates, float)


class Priors:
    """All the priors of a problem, as residuals (u[columns] − centre) @ matrix."""

    def __init__(self, parameters: Sequence[Parameter], joint: Sequence[Prior]) -> None:
        n = sum(not p.fixed for p in parameters)
        single = [p for p in parameters if p.prior and not p.fixed]
        blocks = [({p.name: p.prior[0]}, np.full((1, 1), 1 / p.prior[1]), p.prior[1]) for p in single if p.prior]
        for prior in joint:
            root = whiten(prior._factor, np.eye(len(prior.mean))) * np.sqrt(prior.weight)
            blocks.append((prior.mean, root, np.sqrt(np.diag(prior.covariance) / prior.weight)))
        self.size = sum(len(mean) for mean, _, _ in blocks)
        self.mean, self.deviation = np.full((2, n), np.nan)  # of each coordinate, where it has one
        self._columns, self._centre = np.zeros(self.size, int), np.zeros(self.size)
        self._matrix, self.slopes, at = np.zeros((self.size, self.size)), np.zeros((n, self.size)), 0
        for mean, root, deviation in blocks:
            rows, (columns, centre) = slice(at, at + len(mean)), locate("A prior", mean, parameters)
            self._columns[rows], self._centre[rows], self._matrix[rows, rows] = columns, centre, root
            self.mean[columns], self.deviation[columns], self.slopes[columns, rows] = centre, deviation, root
            at = rows.stop

    def residuals(self, u: Array) -> Array:
        return (u[:, self._columns] - self._centre) @ self._matrix
