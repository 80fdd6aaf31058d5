"""Formulas: parsed into a graph of arithmetic, differentiated exactly, and evaluated on arrays. Never `eval`."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.formula.calculus import NoDerivative, derivative
from ensemble.problem.formula.graph import Evaluator, Graph
from ensemble.problem.formula.parser import left_text, parse, quoted_names
from ensemble.records import Array

_POWERS = "power", "sqrt", "cbrt", "log", "ln", "log10", "log2"

Places = Sequence[str] | Mapping[str, Any]  # the parameters in order, or by name as an `Evaluator` takes them


class Formula:
    """`left = right`, where the left side names what was measured, and is `y` if left out.

    Attributes:
        left_names, names: Those that the left and the right side use, in the order in which they first appear.
        left_text: The left side as it was written, or None.
        quoted: The names that can only be columns, each with the header that was written for it.
        is_implicit: It was made by `implicit`.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self._graph = Graph()
        left, self._right = parse(text, self._graph)
        self._left = self._graph.name("y") if left is None else left
        self._slopes: dict[str, int | None] = {}
        self.left_text = left_text(text)
        self.left_names = self._graph.names(self._left)
        self.names = self._graph.names(self._right)
        self.quoted = quoted_names(text)
        self.is_implicit = False

    def implicit(self) -> "Formula":
        """The same equation, as 0 = left − right."""
        moved = copy.copy(self)
        moved._left = self._graph.zero  # noqa: SLF001
        moved._right = self._graph.call("subtract", self._left, self._right)  # noqa: SLF001
        moved._slopes = {}  # noqa: SLF001
        moved.left_names = []
        moved.names = list(dict.fromkeys(self.left_names + self.names))
        moved.is_implicit = True
        return moved

    @property
    def is_complex(self) -> bool:
        """Whether the right side holds an imaginary number."""
        return self._graph.is_complex(self._right)

    @property
    def has_complex_left(self) -> bool:
        return self._graph.is_complex(self._left)

    @property
    def has_bare_left(self) -> bool:
        """Whether the left side is just a name."""
        return self._graph.nodes[self._left][0] == "name"

    def partners(self, name: str) -> list[str | None]:
        """For each use of a name on the right, the name that it is added to or multiplied by, or None."""
        return self._graph.partners(self._right, name)

    def jumps_in(self, name: str) -> bool:
        """Whether the right side may have a step in this name, which its slope would not show."""
        return not self._graph.is_smooth_in(self._right, name)

    def takes_power_of(self, names: Collection[str]) -> bool:
        """Whether the right side has a power, a root or a logarithm of any of these, whose zero no parameter moves."""
        bases = self._graph.bases(self._right, _POWERS)
        return any(used and set(used) <= set(names) for used in map(self._graph.names, bases))

    def observed(self, columns: Mapping[str, Array]) -> Array:
        """The values of the left side."""
        for name in self.left_names:
            if name not in columns:
                raise InputError(f"'{name}', on the left of the formula, is not a column. {suggestion(name, columns)}")
        no_parameters = np.empty((1, 0))
        (values,) = Evaluator(self._graph, [self._left], {}, columns)(no_parameters)
        return np.asarray(values)

    def parts_for(self, names: Sequence[str], y: Array) -> Array:
        """The real columns for two names of a complex left side, such as `re - 1j*im`, at which it is `y`."""
        units = [self.observed(dict(zip(names, row[:, None], strict=True))).item() for row in np.eye(2)]
        matrix = np.array([np.real(units), np.imag(units)])
        with np.errstate(all="ignore"):
            parts = np.linalg.pinv(np.nan_to_num(matrix)) @ [y.real, y.imag]
            if not np.allclose(self.observed(dict(zip(names, parts, strict=True))), y, atol=0, equal_nan=True):
                raise InputError(f"y is complex already. Write the left side as y, or give {' and '.join(names)} in x.")
        return np.asarray(parts)

    def linear(self, candidates: Sequence[str]) -> list[str]:
        """Those of the candidates in which the right side is jointly affine: their slopes hold none of them."""
        found: list[str] = []
        for name in candidates:
            slope = None if self.jumps_in(name) else self._slope(name)
            if slope is not None and {name, *found}.isdisjoint(self._graph.names(slope)):
                found.append(name)
        return found

    def of(self, known: Sequence[str]) -> Callable[[Array], Array]:
        """The right side, as a function of a vector of the `known` names."""
        evaluate = Evaluator(self._graph, [self._right], self.places_among(known), {})
        return lambda values: np.ravel(evaluate(values[None])[0])

    def of_arrays(self) -> Callable[[Mapping[str, Array]], Array]:
        """The right side, as a function of arrays for all its names."""
        return Evaluator(self._graph, [self._right], dict.fromkeys(self.names, 0), {}).first_at

    def with_slopes(self, names: Sequence[str]) -> Callable[[Mapping[str, Array]], list[Any]] | None:
        """As `of_arrays`, followed by its slope in each of some names. None if those have no closed form."""
        slopes = [slope for slope in map(self._slope, names) if slope is not None]
        evaluator = Evaluator(self._graph, [self._right, *slopes], dict.fromkeys(self.names, 0), {})
        return evaluator.at if len(slopes) == len(names) else None

    def places_among(self, known: Sequence[str]) -> dict[str, int]:
        """The index of each name of the right side. Letter case counts only where it must."""
        places = {name.lower(): i for i, name in reversed(list(enumerate(known)))}
        for name in self.names:
            if name not in known and name.lower() not in places:
                raise InputError(f"'{name}' is not a parameter. {suggestion(name, known)}")
        return {name: known.index(name) if name in known else places[name.lower()] for name in self.names}

    def has_slopes(self, names: Iterable[str]) -> bool:
        """Whether the right side has a derivative in closed form in each of these."""
        return all(self._slope(name) is not None for name in names)

    def bind(self, parameters: Places, columns: Mapping[str, Array], size: int, slopes: bool = True) -> "BoundFormula":
        """The right side as a model of the `parameters`, on columns of `size` rows. `slopes` take time to prepare."""
        places = parameters if isinstance(parameters, Mapping) else {name: j for j, name in enumerate(parameters)}
        places = {name: places[name] for name in self.names if name in places}
        values = Evaluator(self._graph, [self._right], places, columns)
        roots = [self._slope(name) for name in places] if slopes else [None]
        known = [root for root in roots if root is not None]
        derivatives = Evaluator(self._graph, known, places, columns) if known == roots else None
        return BoundFormula(values, derivatives, list(places.values()), size, self.is_complex)

    def _slope(self, name: str) -> int | None:
        if name not in self._slopes:
            try:
                self._slopes[name] = derivative(self._graph, self._right, name)
            except NoDerivative:
                self._slopes[name] = None
        return self._slopes[name]


def expression(what: str, text: Any) -> Formula:
    """A formula with no left side and a real value, such as a tie. `what` opens the message of an error."""
    if not isinstance(text, str):
        raise InputError(f"{what} must be a formula, as text, not {text!r:.60}.")
    try:
        formula = Formula(text)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    if formula.left_text is not None:
        raise InputError(f"{what} must be a formula with no '=' in it, not '{text[:80]}'.")
    if formula.is_complex:
        raise InputError(f"{what} must be real, but '{text[:80]}' holds an imaginary number.")
    return formula


class BoundFormula:
    """A formula and its data, as a vectorised model."""

    def __init__(
        self, values: Evaluator, slopes: Evaluator | None, places: list[Any], size: int, is_complex: bool
    ) -> None:
        self._values = values
        self._slopes = slopes
        self._places = places  # of the parameters, in the order of the slopes
        self._size = size
        self._type = complex if is_complex else float
        self.differentiable = slopes is not None

    def values(self, p: Array) -> Array:
        """As (points, rows)."""
        (values,) = self._values(p)
        shape = (len(p), self._size)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape)

    def jacobian(self, p: Array) -> Array:
        """As (points, rows, parameters)."""
        assert self._slopes is not None
        columns = np.zeros((*p.shape, self._size), self._type)
        for place, slope in zip(self._places, self._slopes(p), strict=True):
            columns[:, place, np.arange(self._size) if np.ndim(place) else slice(None)] = slope
        return columns.swapaxes(1, 2)
