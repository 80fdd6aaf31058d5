"""One unknown of a model."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from ensemble.errors import InputError, check_flag, check_number, checks_keywords
from ensemble.problem.formula import expression


@checks_keywords
@dataclass(frozen=True)
class Parameter:
    """A named unknown, in natural units.

    Args:
        low, high: Bounds, outside which the model is never called. Either may be left open.
        start: A value to try first; the value itself if `fixed`. Or `(low, high)`: starts are then drawn from that
            range, the first at its middle, and the whole box is still searched.
        log: Search by order of magnitude. The parameter is then positive.
        fixed: Hold it at `start`.
        linear: Whether the residuals are affine in it, so that it can be solved for. None means "find out".
        prior: `(mean, sigma)` of a Gaussian prior; its standard deviation is in decades if `log`.
        integer: The model is only ever given whole numbers for it.
        expr: A formula of other parameters, such as "a1/2", to which it is tied. It is then not searched.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    _: KW_ONLY
    start: float | None = None
    log: bool = False
    fixed: bool = False
    linear: bool | None = None
    prior: tuple[float, float] | None = None
    integer: bool = False
    expr: str | None = None
    start_range: tuple[float, float] | None = field(default=None, repr=False)  # holds a `start` that was a pair

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or not self.name.isprintable():
            raise InputError(f"A parameter's name must be printable text, not {self.name!r}.")
        try:
            for name, value in self._checked().items():
                object.__setattr__(self, name, value)
        except InputError as error:
            raise InputError(f"Parameter '{self.name}': {error}") from None

    def _checked(self) -> dict[str, Any]:
        low = -math.inf if self.low in (None, -math.inf) else check_number("low", self.low)
        high = math.inf if self.high in (None, math.inf) else check_number("high", self.high)
        log = check_flag("log", self.log)
        start, start_range = self._checked_start(low, high)
        fixed = check_flag("fixed", self.fixed)
        linear = None if self.linear is None else check_flag("linear", self.linear)
        integer = check_flag("integer", self.integer)
        if integer:
            low, high = self._checked_whole(low, high, start)
        if self.expr is not None:
            self._check_tie()
        if low > high:
            raise InputError(f"its bounds are swapped: low ({low:g}) is above high ({high:g}).")
        if low == high and not fixed:
            raise InputError(f"low and high are both {low:g}. To hold it there, make it fixed.")
        if log and (-math.inf < low <= 0 or high <= 0 or (start is not None and start <= 0)):
            reached = min(value for value in (low, high, start) if value is not None and math.isfinite(value))
            raise InputError(f"a log parameter must stay above zero, but it reaches {reached:g}. Give a positive low.")
        if start is not None and not low <= start <= high:
            raise InputError(f"its start ({start:g}) is outside its bounds ({low:g} to {high:g}).")
        if fixed and start is None:
            if low != high:
                raise InputError("it is fixed, so it needs a start: the value to hold it at.")
            start = low
        checked = {"low": low, "high": high, "start": start, "log": log, "fixed": fixed, "linear": linear}
        return checked | {"prior": self._checked_prior(), "integer": integer, "start_range": start_range}

    def _checked_start(self, low: float, high: float) -> tuple[float | None, tuple[float, float] | None]:
        given: Any = self.start
        if not isinstance(given, tuple | list):
            return None if given is None else check_number("start", given), self.start_range
        if len(given) != 2:
            raise InputError(f"start must be a number, or a range (low, high), not {given!r:.40}.")
        first = check_number("the low end of its starts", given[0], 0 if self.log else -math.inf)
        last = check_number("the high end of its starts", given[1], first)
        if self.fixed:
            raise InputError("it is fixed, so its start must be one number: the value to hold it at.")
        if first < low or last > high:
            raise InputError(f"its starts ({first:g} to {last:g}) reach outside its bounds ({low:g} to {high:g}).")
        middle = math.sqrt(first) * math.sqrt(last) if self.log else first / 2 + last / 2
        return float(round(middle)) if self.integer else middle, (first, last)

    def _checked_whole(self, low: float, high: float, start: float | None) -> tuple[float, float]:
        """The bounds, moved inward to whole numbers."""
        if self.linear:
            raise InputError(
                "it cannot be both linear and integer. A linear parameter is solved for, as a real number."
            )
        if start is not None and not start.is_integer():
            raise InputError(f"it is an integer, but its start is {start:g}.")
        whole_low = float(math.ceil(low)) if math.isfinite(low) else 1.0 if self.log else low
        whole_high = float(math.floor(high)) if math.isfinite(high) else high
        if low <= high and whole_low > whole_high:
            raise InputError(f"it is an integer, but no whole number lies between its bounds ({low:g} to {high:g}).")
        return whole_low, whole_high

    def _check_tie(self) -> None:
        expression("its expr", self.expr)
        for name in "fixed", "integer", "linear", "prior":
            if getattr(self, name):
                raise InputError(f"it is tied to '{self.expr}', so it takes no '{name}'.")

    def _checked_prior(self) -> tuple[float, float] | None:
        if self.prior is None:
            return None
        try:
            mean, sigma = self.prior
        except (TypeError, ValueError):
            raise InputError(f"prior must be (mean, standard deviation), not {self.prior!r}.") from None
        least = 0 if self.log else -math.inf
        return check_number("the prior's mean", mean, least), check_number("the prior's standard deviation", sigma, 0)


def is_free(parameter: Parameter) -> bool:
    """Whether it is searched, or solved for: neither fixed nor tied."""
    return not parameter.fixed and parameter.expr is None


def check_distinct(parameters: Sequence[Parameter]) -> None:
    for name, count in Counter(p.name for p in parameters).items():
        if count > 1:
            raise InputError(f"Duplicate parameter name '{name}': it is declared {count} times.")
