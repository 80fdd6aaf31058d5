"""The public face of a sensitivity analysis."""

from typing import Any

from ensemble.errors import InputError
from ensemble.records import Array, Table
from ensemble.results.result import Result, fit_of


class Indices:
    """Each is a dict by parameter, and is empty if the method does not give it.

    Attributes:
        first, total: Sobol's: the share of the variance that is due to a parameter alone, and that with any part in it.
        mu_star, mu, sigma: Morris's: the mean size of its effect across its whole range, the mean, and the scatter.
        intervals: By the name of an index, and then by parameter, the low and the high end of its 95% interval.
    """

    def __init__(self, free: list[str], found: Table) -> None:
        """By name, `found` has the estimates and the two ends, each with a row for each free parameter."""

        def by_parameter(name: str) -> dict[str, Any]:
            return dict(zip(free, found[name][0], strict=True)) if name in found else {}

        self.first = by_parameter("first")
        self.total = by_parameter("total")
        self.mu_star = by_parameter("mu_star")
        self.mu = by_parameter("mu")
        self.sigma = by_parameter("sigma")
        self.intervals: dict[str, dict[str, tuple[Array, Array]]] = {
            name: dict(zip(free, zip(*ends[1:], strict=True), strict=True)) for name, ends in found.items()
        }


class Sensitivity(Indices):
    """What `sensitivity` returns. For each parameter, an index has a value for each output. It prints as a table.

    Attributes:
        cost: The same indices for the cost, each with one number for a parameter.
        runs: The model runs that they come from.
        result: Those as a `Result`, which can be saved, exported and reported.
    """

    def __init__(self, result: Result) -> None:
        fit = fit_of(result)
        if "sensitivity" not in fit.contents.groups:
            raise InputError(
                f"There are no indices: the analysis ended as '{fit.reason}'. {fit.attributes['first_failure']}"
            )
        found = fit.contents.groups["sensitivity"]
        free = [fit.names[j] for j in fit.free]
        super().__init__(free, {name: values[:, :, :-1] for name, values in found.items()})
        self.cost = Indices(free, {name: values[:, :, -1] for name, values in found.items()})
        self.runs = result.runs
        self.result = result

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        return self.result._repr_html_()
