"""The arguments of `fit` as the user gave them, and the checks of their plainest forms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ensemble.errors import InputError, suggestion
from ensemble.problem.curves import rows
from ensemble.problem.curves.times import Clock
from ensemble.problem.observations import (
    ESTIMATE,
    is_number,
)


@dataclass
class Arguments:
    """Those of `fit`, as the user gave them."""

    model: str | Callable[..., Any]
    x: Any
    y: Any
    start: Any = None
    bounds: Any = None
    p0: Any = None
    sigma: Any = None
    sigma_x: Any = None
    by: Any = None
    each: Any = ()
    tie: Any = None
    integer: Any = ()
    log: Any = ()
    jacobian: Any = None
    clock: Clock = field(default_factory=Clock)
    missing: Any = None
    per_row: dict[str, Any] = field(default_factory=dict)  # by a likelihood's keyword
    notes: list[str] = field(default_factory=list)

    @property
    def beside_x(self) -> dict[str, Any]:
        """Those that may have a value for each row, or name a column of x."""
        return {what: getattr(self, what) for what in ("y", "sigma", "sigma_x", "by")} | self.per_row

    @beside_x.setter
    def beside_x(self, values: dict[str, Any]) -> None:
        for what, value in values.items():
            (self.per_row if what in self.per_row else vars(self))[what] = value


def column_or_values(given: Arguments, what: str, value: Any) -> Any:
    """Text names a column of x."""
    if not isinstance(value, str):
        return value
    if not (rows.is_table(given.x) and value in given.x):
        known = suggestion(value, map(str, given.x.keys())) if rows.is_table(given.x) else "Give its values instead."
        raise InputError(f"{what} '{value}' is not a column of x. {known}")
    return given.x[value]


def checked_mapping(what: str, value: Any, example: str = "1.5") -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        example = "(0, 10)" if what == "bounds" else example
        raise InputError(f"{what} must map names to values, such as {{'a': {example}}}.")
    return value or {}


def checked_names(what: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value or []
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a list of the names of parameters, such as ['a'].")
    return sorted(names) if isinstance(names, set) else list(names)


def is_noise_formula(sigma: Any) -> bool:
    return isinstance(sigma, str) and not is_number(sigma) and sigma.strip() != ESTIMATE
