"""The outcome of a run."""

from dataclasses import dataclass

import numpy as np

from ensemble.records import Array
from ensemble.store.contents import Contents
from ensemble.store.summary import summary


@dataclass(frozen=True, eq=False)
class Minimum:
    """A distinct minimum, and how many descents ended in it."""

    x: Array
    cost: float
    hits: int


@dataclass(frozen=True)
class Constraint:
    """One constraint, low ≤ value ≤ high, at the best point. A formula's value is its left side less its right."""

    name: str
    value: float
    low: float
    high: float
    active: bool
    violated: bool


class Result:
    """What `solve`, `fit` and `load` return. It prints as a table.

    Arrays hold every parameter, fixed ones too, in declared order and natural units.

    Attributes:
        x, parameters: The best point, as an array and by name. NaN if the model never worked.
        errors: Standard errors by name: zero for a fixed parameter, NaN where the data do not determine one.
        covariance: The matrix that the errors come from.
        cost: The whole sum of squares, not half.
        misfit: The cost without the preference term.
        constraints: Each with `name`, `value`, `low`, `high`, `active` and `violated`.
        residuals: At the best point, weighted; those of priors come last.
        minima: The distinct minima, best first, each with `x`, `cost` and `hits`.
        evaluations, failures: How many times the model was run, and how many of those failed.
        seed: Repeats the run.
        reason: Why it ended.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        facts, best, minima = contents.attributes, contents.groups["best"], contents.groups["minima"]
        names = contents.groups["parameters"]["name"].tolist()
        self.x: Array = best["x"]
        self.cost = float(best["cost"])
        self.residuals: Array = best["residuals"]
        self.covariance: Array = best["covariance"]
        self.parameters: dict[str, float] = dict(zip(names, self.x.tolist(), strict=True))
        self.errors: dict[str, float] = dict(zip(names, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))
        self.minima = [
            Minimum(*row) for row in zip(minima["x"], minima["cost"].tolist(), minima["hits"].tolist(), strict=True)
        ]
        self.misfit = self.cost - float(contents.groups.get("preference", {}).get("term", 0.0))
        table = contents.groups.get("constraints", {})
        columns = (table[key].tolist() for key in ("name", "value", "low", "high", "active", "violated") if table)
        self.constraints = [Constraint(*row) for row in zip(*columns, strict=True)]
        self.evaluations: int = facts["evaluations"]
        self.failures: int = facts["failures"]
        self.seed: int = facts["seed"]
        self.reason: str = facts["reason"]

    def __repr__(self) -> str:
        return summary(self._contents)
