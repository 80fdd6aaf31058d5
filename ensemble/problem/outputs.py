"""The user's functions, wrapped so that each returns real numbers in the one form that the rest expects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.problem.definition import Definition, Model
from ensemble.problem.observations import order_of_parts
from ensemble.records import Array

BOTH = "both"  # the kind of a call that gives the values and their derivatives together


class BadOutput(BaseException):
    """A model has returned something of the wrong form. It is told from the model's own errors by being none."""


def model_functions(definition: Definition) -> dict[str, Any]:
    """By the kind of call. Those that the problem lacks are None."""
    model = definition.model
    functions: dict[str, Any] = {"values": model, "jacobian": definition.jacobian, "gradient": definition.gradient}
    functions[BOTH] = None
    if definition.together:
        functions["values"] = _OneOfPair(model, definition.together, 0)
        functions[definition.together] = _OneOfPair(model, definition.together, 1)
        functions[BOTH] = _SideBySide(model, definition.together)
    count, order = order_of_parts(definition.groups)
    if order.size > count and not definition.info.sigma_x:  # With errors in x, the model parts them itself.
        for kind in "values", "jacobian", BOTH:
            functions[kind] = functions[kind] and _InParts(functions[kind], count, order, int(definition.vectorized))
    return functions


def pair(returned: Any, derivatives: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise BadOutput(f"With {derivatives}=True, the model must return a pair: its values, and their {derivatives}")
    return returned[0], returned[1]


@dataclass
class _OneOfPair:
    model: Model
    derivatives: str  # "jacobian" or "gradient"
    index: int

    def __call__(self, p: Array) -> Any:
        return pair(self.model(p), self.derivatives)[self.index]


@dataclass
class _SideBySide:
    """Gives (values, 1 + parameters): each value, and then its derivatives."""

    model: Model
    derivatives: str

    def __call__(self, p: Array) -> Array:
        values, slopes = map(np.asarray, pair(self.model(p.copy()), self.derivatives))
        values = values.reshape(*p.shape[:-1], -1, 1)
        shape = (*values.shape[:-1], p.shape[-1])
        if [d for d in slopes.shape if d != 1] != [d for d in shape if d != 1]:
            raise BadOutput(f"The model's {self.derivatives} must have shape {shape}, but it has {slopes.shape}")
        return np.concatenate([values, slopes.reshape(shape)], axis=-1)


@dataclass
class _InParts:
    """For complex data: gives the real and the imaginary parts, in the order of the observations."""

    function: Model
    count: int  # of the observations, with a complex one as one
    order: Array  # into all the real parts, followed by all the imaginary ones
    axis: int  # along which the values lie

    def __call__(self, p: Array) -> Any:
        returned = self.function(p)
        array = np.asarray(returned)
        if array.dtype.kind not in "cfiu" or array.ndim <= self.axis:
            return returned  # Whoever called it knows what to say of that.
        count = self.count
        if array.shape[self.axis] != count and array.size == count * (len(p) if self.axis else 1):
            array = array.reshape(*array.shape[: self.axis], count)
        if array.shape[self.axis] != count:
            raise BadOutput(f"The model returned {array.shape[self.axis]} values, but there are {count} observations")
        return np.concatenate([array.real, array.imag], axis=self.axis).take(self.order, axis=self.axis)
