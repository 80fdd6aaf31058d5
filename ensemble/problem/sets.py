"""Several data sets that are fitted together, with some parameters shared and some for each.

The rows of one set depend only on the shared parameters and its own. So points that differ only in the parameters of
different sets can share a model run. A Jacobian then takes as many runs for fifty sets as for one. It is the grouping
of columns by Curtis, Powell and Reid (1974), done for any batch of points.

Reference: the `sparsity` argument of `scipy.optimize._numdiff.approx_derivative`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.problem.formula.parser import renamed
from ensemble.records import Array
from ensemble.text.plain import as_seen, printable

MOST_SETS = 1000


@dataclass
class Sets:
    labels: list[str]  # in the order in which they first appear
    of_row: Array  # the index of each row's label
    each: list[str]  # the names that stand for a parameter of each set

    @classmethod
    def labelled(cls, by: Any, each: Sequence[str]) -> "Sets":
        """From a label for each row."""
        distinct, first, inverse = np.unique(
            [label_text(label) for label in by], return_index=True, return_inverse=True
        )
        if distinct.size > MOST_SETS:
            raise InputError(f"by has {distinct.size:,} different labels; the limit is {MOST_SETS:,} data sets.")
        order = np.argsort(first)
        return cls(distinct[order].tolist(), np.argsort(order)[inverse], list(dict.fromkeys(each)))

    def for_rows(self, by: Any, size: int) -> "Sets":
        """The same sets over other rows, which have one label for all, or one each."""
        labels = [label_text(label) for label in np.ravel(np.asarray(by, object))]
        index = {label: i for i, label in enumerate(self.labels)}
        for label in set(labels) - index.keys():
            raise InputError(f"No data set is labelled '{label}'. {suggestion(label, self.labels)}")
        if len(labels) not in (1, size):
            raise InputError(f"by has {len(labels)} labels, but there are {size} values of x.")
        return Sets(self.labels, np.broadcast_to([index[label] for label in labels], size), self.each)

    def names_for(self, name: str) -> list[str]:
        return [f"{name}[{label}]" for label in self.labels] if name in self.each else [name]

    def labelled_in(self, text: str, label: str) -> str:
        """A formula, with the names of `each` as those of one set."""
        return renamed(text, {name: f"{name}[{label}]" for name in self.each})

    def places(self, name: str, parameters: Sequence[str]) -> Array:
        """For each set, the index of the parameter that a name of the curve stands for."""
        index = {parameter: j for j, parameter in enumerate(parameters)}
        return np.broadcast_to([index[own] for own in self.names_for(name)], len(self.labels))


def label_text(label: Any) -> str:
    """A whole number that is held as a float loses its point. Square brackets would end the label in a name."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return printable(as_seen(str(label))).replace("[", "(").replace("]", ")") or "''"


class Packed(NamedTuple):
    p: Array  # the points to run
    first: Array  # for each of those, one of the points that were asked for, which it serves
    run_of: Array  # (points asked for, sets): the run that has that set's rows


class ColumnGrouping:
    """
    Attributes:
        own: (sets, names): the indices of each set's parameters.
        set_of_output: For each value of the model's output.
    """

    def __init__(self, sets: Sets, parameters: Sequence[str], set_of_output: Array) -> None:
        self.own = np.column_stack([sets.places(name, parameters) for name in sets.each])
        self.set_of_output = set_of_output
        self._shared = np.delete(np.arange(len(parameters)), self.own.ravel())

    def pack(self, p: Array) -> Packed | None:
        """None if no run would be saved."""
        groups: dict[bytes, list[int]] = {}
        for i, shared in enumerate(p[:, self._shared]):
            groups.setdefault(shared.tobytes(), []).append(i)
        if len(groups) == len(p):
            return None
        runs: list[Array] = []
        first: list[int] = []
        run_of = np.empty((len(p), len(self.own)), int)
        for rows in groups.values():
            points, slots = self._packed_group(p[rows])
            run_of[rows] = len(first) + slots
            runs.append(points)
            first += rows[: len(points)]
        return Packed(np.concatenate(runs), np.array(first), run_of) if len(first) < len(p) else None

    def _packed_group(self, p: Array) -> tuple[Array, Array]:
        """Of points with the same shared values. Each distinct choice of a set's own values gets a run."""
        values = p[:, self.own].T  # (names, sets, points)
        order = np.lexsort(values)
        in_order = np.take_along_axis(values, order[None], axis=2)
        is_new = (in_order[:, :, 1:] != in_order[:, :, :-1]).any(axis=0)
        slots = np.zeros(order.shape, int)
        np.put_along_axis(slots, order[:, 1:], np.cumsum(is_new, axis=1), axis=1)
        slots = slots.T
        points = np.tile(p[0], (slots.max() + 1, 1))
        points[slots[:, :, None], self.own] = p[:, self.own]
        return points, slots

    def unpack(self, packed: Packed, output: Array) -> Array:
        """The output at the points that were asked for, from that of the runs."""
        return np.asarray(output[packed.run_of[:, self.set_of_output], np.arange(output.shape[1])])
