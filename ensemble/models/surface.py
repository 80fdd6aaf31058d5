"""A cost known only on a grid of two parameters, from earlier runs of a slow model (after Jurado).

It is interpolated along each axis in turn. At the fraction t of the way from node 0 to node 1,

    bilinear    f = (1 − t)·f₀ + t·f₁
    quadratic   f = (1 − t)·f₀ + t·f₁ + t(t − 1)/2 · (δ²f₀ + δ²f₁)/2,   δ²fᵢ = fᵢ₋₁ − 2fᵢ + fᵢ₊₁

The second is Bessel's formula, cut after its second differences. It is the mean of the two parabolas through the cell
and a node beside it. Both pass through the cell's own nodes, so it is exact there, and continuous from cell to cell. A
cell at the edge of the grid has only one such parabola.

The file holds a title line, then `x1min x1max x2min x2max`, `n1 n2`, and n1 rows of n2 values.

Reference: "Bessel interpolation formula", Encyclopedia of Mathematics, equation 3.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.errors import InputError
from ensemble.models.base import Setup
from ensemble.problem.definition import ModelInfo
from ensemble.problem.problem import Problem, definition_of
from ensemble.records import Array
from ensemble.schemas import Section
from ensemble.text.fortran_numbers import read_number
from ensemble.text.plain import excerpt

# The nodes around a cell, and each term of the formulas as weights on them.
_STENCIL = np.array([-1, 0, 1, 2])
_NODE_0 = np.array([0, 1, 0, 0])
_NODE_1 = np.array([0, 0, 1, 0])
_SECOND_DIFFERENCE_0 = np.array([1, -2, 1, 0])
_SECOND_DIFFERENCE_1 = np.array([0, 1, -2, 1])


class Options(Section):
    file: str
    interpolation: Literal["bilinear", "quadratic"] = "bilinear"


@dataclass
class Surface:
    box: Array  # the low and the high end of each axis, (2, 2)
    values: Array
    quadratic: bool

    def __call__(self, p: Array) -> Array:
        rows, row_weights = self._stencil(p[:, 0], axis=0)
        columns, column_weights = self._stencil(p[:, 1], axis=1)
        patches = self.values[rows[:, :, None], columns[:, None, :]]  # (points, 4, 4)
        return np.asarray((row_weights[:, :, None] * patches * column_weights[:, None, :]).sum(axis=(1, 2)))

    def _stencil(self, x: Array, axis: int) -> tuple[Array, Array]:
        """Four nodes around each point, and their weights."""
        low, high = self.box[axis]
        cells = self.values.shape[axis] - 1
        position = (x - low) / (high - low) * cells
        cell = np.clip(np.floor(position), 0, cells - 1).astype(int)
        t = (position - cell)[:, None]
        weights = (1 - t) * _NODE_0 + t * _NODE_1
        if self.quadratic and cells > 1:
            has_left = (cell > 0)[:, None]
            has_right = (cell < cells - 1)[:, None]
            second_differences = has_left * _SECOND_DIFFERENCE_0 + has_right * _SECOND_DIFFERENCE_1
            parabolas = 1 + (has_left & has_right)
            weights += t * (t - 1) / 2 * second_differences / parabolas
        nodes = np.clip(cell[:, None] + _STENCIL, 0, cells)  # Those off the grid have no weight.
        return nodes, weights


def parse(text: str, file: str) -> tuple[Array, Array]:
    """The box and the values of a surface's file."""
    numbers = _numbers_below_title(text, file)
    limits = numbers[:4]
    sizes = numbers[4:6]
    values = numbers[6:]
    if len(sizes) < 2 or not all(size >= 2 and size.is_integer() for size in sizes):
        raise InputError(f"{file} must have a title line, then x1min x1max x2min x2max, then n1 n2, each 2 or more.")
    box = np.reshape(limits, (2, 2))
    if (box[:, 0] >= box[:, 1]).any():
        raise InputError(f"{file}: each minimum of its box must be below the maximum.")
    n1, n2 = map(int, sizes)
    if len(values) != n1 * n2:
        raise InputError(f"{file} has {len(values)} values, but its grid of {n1} × {n2} needs {n1 * n2}.")
    return box, np.reshape(values, (n1, n2))


def _numbers_below_title(text: str, file: str) -> list[float]:
    numbers = []
    for line, content in enumerate(text.split("\n")[1:], 2):
        for word in content.replace("−", "-").split():
            value = read_number(word)
            if value is None:
                raise InputError(f"{file}, line {line}: {excerpt(word)} is not a number.")
            numbers.append(value)
    return numbers


def build(setup: Setup) -> Problem:
    options: Options = setup.options(Options)
    file = options.file
    box, values = parse(setup.text(file), file)
    parameters = setup.parameters([(f"x{i}", low, high) for i, (low, high) in enumerate(box, 1)])
    for parameter, (low, high) in zip(parameters, box, strict=True):
        extremes = [parameter.start] if parameter.fixed else [parameter.low, parameter.high]
        if not all(low <= value <= high for value in extremes):
            raise InputError(
                f"'{parameter.name}' reaches outside the grid of {file}, which is from {low:g} to {high:g}."
            )
    model = Surface(box, values, quadratic=options.interpolation == "quadratic")
    problem = Problem(parameters, cost=model, vectorized=True, **setup.settings)
    definition_of(problem).info = ModelInfo(setup.description | {"box": box, "values": values})
    return problem
