"""Records: dataclasses of plain values and arrays, which can be copied, sent and stored without pickling.

The state of every chain and of the coordinator is a tree of records. In a file, a record is its tag and its fields.
Only a class with a tag can be rebuilt from a file, and rebuilding sets attributes and runs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Table = dict[str, Array]  # columns of equal length
T = TypeVar("T")

TINY = 1e-300  # stands in for zero as a divisor, or under a logarithm

CLASSES: dict[str, type] = {}  # of records, by tag
TAGS: dict[type, str] = {}
ATOMS = frozenset({int, float, bool, str, type(None)})


@dataclass_transform(field_specifiers=(field,))
def record(tag: str) -> Callable[[type[T]], type[T]]:
    """Makes a class a record.

    Args:
        tag: Its name in files, such as "annealing.chains". Begin it with the name of your method, so that it is unique.
            The class may then be renamed or moved freely.
    """
    if not isinstance(tag, str):
        raise TypeError('A record needs a tag: write @record("my-method.chains").')

    def register(cls: type[T]) -> type[T]:
        owner = CLASSES.get(tag, cls)
        if (owner.__module__, owner.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"The tag '{tag}' is that of {owner.__module__}.{owner.__qualname__}. Choose another.")
        CLASSES[tag] = cls
        TAGS[cls] = tag
        return dataclass(eq=False)(cls)

    return register


def rebuild(cls: type[T], fields: dict[str, Any]) -> T:
    """A record from its fields. One that is left out has the class's default."""
    made = object.__new__(cls)
    made.__dict__.update(fields)
    return made


def some(flags: Array) -> bool:
    """`flags.any()`, in a tenth of the time for a short array. Each flag must be one byte."""
    return bool(flags.tobytes().lstrip(b"\0"))


def every(flags: Array) -> bool:
    """`flags.all()`, likewise."""
    return 0 not in flags.tobytes()


class ByChain:
    """Every array has a row for each chain, here and in any part that is `ByChain` too."""

    def subset(self, rows: Array) -> Self:
        fields = vars(self).copy()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = value.take(rows, axis=0)  # This is several times quicker than a mask.
            elif isinstance(value, ByChain):
                fields[name] = value.subset(rows)
        return rebuild(type(self), fields)

    def chosen(self, flags: Array) -> Self:
        """The flagged chains. If that is all of them, it is no copy."""
        return self if every(flags) else self.subset(flags.nonzero()[0])

    def with_chosen(self, flags: Array, part: Self) -> Self:
        """With the arrays of `part` in the place of the flagged chains'. Neither is altered."""
        if every(flags):
            return part
        fields = vars(self).copy()
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = value.copy()
                fields[name][flags] = getattr(part, name)
        return rebuild(type(self), fields)


def frozen(array: Array) -> Array:
    """It can no longer be changed, so clones share it."""
    array.flags.writeable = False
    return array


def clone(tree: Any) -> Any:
    """A deep copy, several times faster than the standard library's."""
    kind = type(tree)
    if kind is np.ndarray:
        return tree.copy() if tree.flags.writeable else tree
    if kind is list or kind is tuple:
        return kind([clone(item) for item in tree]) if tree else kind()
    if kind is dict:
        return _cloned_values(tree)
    return rebuild(kind, _cloned_values(tree.__dict__)) if kind in TAGS else tree


def _cloned_values(fields: dict[Any, Any]) -> dict[Any, Any]:
    return {key: item if type(item) in ATOMS else clone(item) for key, item in fields.items()}


def join(tables: list[Table]) -> Table:
    """The rows of several tables with the same columns, as one."""
    if len(tables) == 1:
        return tables[0]
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def padded(tables: list[Table]) -> Table:
    """As `join`, for model runs. Those that failed before the model first worked have no `outputs`, and get NaN."""
    width = max(table["outputs"].shape[1] for table in tables)
    return join([table | {"outputs": widened(table["outputs"], width)} for table in tables])


def widened(rows: Array, width: int) -> Array:
    """With NaN, to at least that width."""
    lacking = width - rows.shape[1]
    return np.hstack([rows, np.full((len(rows), lacking), np.nan)]) if lacking > 0 else rows


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def take(table: Table, rows: Any) -> Table:
    return {name: column[rows] for name, column in table.items()}
