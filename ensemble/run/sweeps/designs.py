"""Which points a sweep runs. A design stands where a fit has its method."""

import os
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.engine.method import Method, Settings
from ensemble.errors import InputError, check_choice, check_count
from ensemble.methods.multistart import has_named_columns
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import is_free
from ensemble.records import Array, Table
from ensemble.results.fit import Fit
from ensemble.results.result import Result, as_result, fit_of
from ensemble.run import given_starts
from ensemble.run.request import Request
from ensemble.studies import prior_draws, sensitivity
from ensemble.text.plain import listed

MOST_RUNS = 10_000_000
MOST_COORDINATES = 100_000_000  # runs × parameters, which are held in memory
_SAME_VALUE = 1e-6  # the share by which a file may have rounded a value that is not free

# It yields points. Once they have all been run, it is sent the table, and their rows of it.
Rounds = Generator[Array, tuple[Table, slice], None]


class Design(Method[Settings]):
    """Attributes:
    notes: On what was given, for the user.
    """

    name = "sweep"
    minimises = False
    seeks_best = False
    most_parameters = None

    def __init__(self) -> None:
        super().__init__(Settings())
        self.notes: list[str] = []

    @property
    def sized(self) -> bool:
        return True

    def points(self, objective: Objective, seed: int) -> Array:
        """Rows of all the parameters, as the model gets them."""
        raise NotImplementedError

    def go_on_with(self, rows: int) -> None:
        """It is told how many a resumed table has."""

    def rounds(self, objective: Objective, seed: int) -> Rounds:
        """For a design whose points follow from the outputs so far, and from nothing else."""
        yield self.points(objective, seed)

    def products(self, objective: Objective, seed: int, runs: Table) -> dict[str, dict[str, Any]]:
        """Groups for the file, once every point has been run."""
        return {}


@dataclass
class SweepRequest(Request):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.notes += self.method.notes

    def _objective(self) -> Objective:
        """A point is run as it is given, though it may break a constraint."""
        return Objective(self.problem, eliminate=isinstance(self.method, Drawn | Stars))


class Exact(Design):
    """Points that need no checking."""

    def __init__(self, x: Array) -> None:
        super().__init__()
        self._x = x

    def points(self, objective: Objective, seed: int) -> Array:
        return self._x


class Given(Exact):
    """By the user, in any of the forms that `sweep` takes."""

    def __init__(self, given: Any) -> None:
        super().__init__(np.empty(0))
        self._given = given

    def check(self, objective: Objective) -> None:
        given = self._given
        parameters = objective.problem.parameters
        if isinstance(given, Result) or (isinstance(given, str | os.PathLike) and Path(given).suffix == ".h5"):
            given = _drawn_in(fit_of(as_result(given, "points")))
        if not has_named_columns(given):
            given = _by_name(given, objective)
        x, note = given_starts.rows_of(given, parameters, "the points")
        _check_size(len(x), objective)
        space = objective.space
        whole = space.free[space.integer]
        for j in whole[(x[:, whole] % 1).any(axis=0)]:
            raise InputError(f"'{space.names[j]}' is an integer, but not all the points have a whole number for it.")
        if space.ties:
            space.ties.fill(x)
        self._x = x
        self.notes += filter(None, [note])


def _drawn_in(fit: Fit) -> dict[str, Array]:
    """By name, the draws of a fit's posterior or ensemble; or the points of a sweep."""
    if "posterior" not in fit.contents.groups and not fit.is_sweep:
        raise InputError(
            f"{fit.path or 'The result'} has no posterior to run the model at. Sample it first (ensemble sample)."
        )
    x = fit.contents.groups["runs" if fit.is_sweep else "posterior"]["x"].reshape(-1, len(fit.names))
    varies = np.ptp(x, axis=0).astype(bool) & fit.declared["fixed"]
    return {fit.names[j]: x[:, j] for j in [*fit.free, *np.flatnonzero(varies)]}


def _by_name(given: Any, objective: Objective) -> dict[str, Array]:
    """Rows have all the parameters, or only the free ones."""
    parameters = objective.problem.parameters
    free = [p.name for p in parameters if is_free(p)]
    try:
        x = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError("points must be a count, rows of numbers, a data frame, a CSV file or a Result.") from None
    x = x[:, None] if x.ndim == 1 and len(free) == 1 else np.atleast_2d(x)
    if x.ndim != 2 or x.shape[1] not in (len(free), len(parameters)):
        raise InputError(f"The points have the shape {np.shape(given)}, but each needs a row with {listed(free)}.")
    if x.shape[1] == len(free):
        return dict(zip(free, x.T, strict=True))
    for p, column in zip(parameters, x.T, strict=True):
        if p.fixed and not np.allclose(column, p.start or 0.0, rtol=_SAME_VALUE, atol=0):
            raise InputError(f"'{p.name}' is fixed at {p.start:g}, but the points have other values. Make it free.")
    return {p.name: column for p, column in zip(parameters, x.T, strict=True) if is_free(p)}


class Drawn(Design):
    """From the prior."""

    def __init__(self, count: Any) -> None:
        super().__init__()
        self._count = check_count("The number of points", count, most=MOST_RUNS)

    def check(self, objective: Objective) -> None:
        _check_size(self._count, objective)
        prior_draws.check_proper(objective)
        self.notes += prior_draws.left_out(objective)

    def points(self, objective: Objective, seed: int) -> Array:
        return objective.space.natural(prior_draws.draw(objective, seed, self._count))


def for_sweep(points: Any) -> Design:
    return Drawn(points) if isinstance(points, Real) and not isinstance(points, Iterable) else Given(points)


class Stars(Design):
    """Of a sensitivity analysis."""

    def __init__(self, kind: str, evaluations: Any) -> None:
        super().__init__()
        check_choice("method", kind, sensitivity.KINDS)
        self.name = kind  # type: ignore[misc]
        self._kind = sensitivity.KINDS[kind]
        self._evaluations = None if evaluations is None else check_count("evaluations", evaluations, most=MOST_RUNS)

    def check(self, objective: Objective) -> None:
        n = check_count("The number of free parameters", objective.space.n, most=sensitivity.MOST_PARAMETERS)
        size = self._kind.star_size(n)
        if self._stars(n) < sensitivity.FEWEST_STARS:
            raise InputError(
                f"For {n:,} parameters, '{self.name}' needs at least {sensitivity.FEWEST_STARS * size:,} evaluations, "
                f"and usually takes {self._kind.usual_stars * size:,}."
            )
        _check_size(self._stars(n) * size, objective)
        prior_draws.check_proper(objective)
        self.notes += prior_draws.left_out(objective, correlations=True)

    def points(self, objective: Objective, seed: int) -> Array:
        n = objective.space.n
        cube = sensitivity.design(self._kind, n, self._stars(n), seed)
        return objective.space.natural(prior_draws.at_quantiles(objective, cube))

    def products(self, objective: Objective, seed: int, runs: Table) -> dict[str, dict[str, Any]]:
        """The cost follows the outputs, as one more of them."""
        failed = runs["message"] != ""
        if failed.all():
            return {}
        each = [
            sensitivity.indices(self._kind, objective.space.n, seed, values, failed)
            for values in (np.asarray(runs["outputs"]), runs["cost"][:, None])
        ]
        return {"sensitivity": {name: np.concatenate([one[name] for one in each], axis=2) for name in each[0]}}

    def go_on_with(self, rows: int) -> None:
        self._evaluations = self._evaluations or rows

    def _stars(self, n: int) -> int:
        return self._kind.usual_stars if self._evaluations is None else self._evaluations // self._kind.star_size(n)


def _check_size(runs: int, objective: Objective) -> None:
    check_count("The number of points", runs, most=MOST_RUNS)
    if (size := runs * len(objective.space.names)) > MOST_COORDINATES:
        raise InputError(f"points × parameters is {size:,}; the limit is {MOST_COORDINATES:,}.")
