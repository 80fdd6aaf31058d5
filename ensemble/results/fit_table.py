"""Separate fits of many data sets, as plain data with a row for each."""

import json
import math
from pathlib import Path

import numpy as np

from ensemble.records import Array, length
from ensemble.store.contents import Contents

_NOT_FITTED = 1  # the doubt of a set that has no row yet
_FIRST_AXIS = "axis 0"  # of an array with no names
_AT_BOUND = 1e-12  # of its value: the rounding of a logarithm
_UNLIKE_NOISE = 2.5  # standard deviations, in the pilot's typical set


class FitTable:
    """Attributes:
    shape, dimensions, labels: Of the sets.
    names: Of the parameters, and then of the derived quantities.
    doubt: Each set's, as a place in `reasons`; 0 for none.
    worst: The file's /worst group.
    """

    def __init__(self, contents: Contents, path: Path | None) -> None:
        self.contents = contents
        self.path = path
        groups = contents.groups
        sets = groups["sets"]
        self.shape = tuple(sets["shape"].tolist())
        self.size = math.prod(self.shape)
        unnamed = [f"axis {i}" for i in range(len(self.shape))] if self.shape[1:] else ["set"]
        self.dimensions: list[str] = json.loads(sets["dimensions"]) or unnamed
        self.labels: dict[str, Array] = {self.dimensions[int(i)]: one for i, one in sets.get("labels", {}).items()}
        self.names: list[str] = groups["parameters"]["name"].tolist()
        self.reasons: Array = groups["doubts"]["reason"]
        self.worst = groups.get("worst", {})
        rows = contents.table("fits")
        self.done = length(rows)
        is_whole = self.done == self.size and bool((np.diff(rows["set"]) > 0).all())

        def column(key: str, otherwise: float) -> Array:
            if is_whole:
                return np.asarray(rows[key])
            whole = np.full((self.size, *rows[key].shape[1:]), otherwise, rows[key].dtype)
            whole[rows["set"]] = rows[key]
            return whole

        self.x = column("x", np.nan)
        self.errors = column("errors", np.nan)
        self.cost = column("cost", np.nan)
        self.has_fit: Array = np.isfinite(self.cost)
        self.observations = column("observations", 0)
        self.doubt = column("doubt", _NOT_FITTED)

    @property
    def warnings(self) -> list[str]:
        pattern, scatter = self.contents.groups.get("lessons", {}).get("usual", (0, 0))
        applies = {
            f"The run has not finished: it is '{self.contents.attributes['reason']}'.": self.done < self.size,
            "The residuals of most sets have a pattern, so the model does not describe them fully, and the errors may "
            "be too small. A set is doubted only where its pattern is unusual.": pattern > _UNLIKE_NOISE,
            "The residuals of most sets are larger than their noise allows, so the errors are too small. A set is "
            "doubted only where they are unusually large.": scatter > _UNLIKE_NOISE,
        }
        parameters = self.contents.groups["parameters"]
        is_at_bound = np.logical_or(*(np.isclose(self.x, parameters[end], _AT_BOUND, 0) for end in ("low", "high")))
        for name, count, fixed in zip(self.names, is_at_bound.sum(axis=0), parameters["fixed"], strict=True):
            where = f"{name} is on a bound in {count:,} of the sets"
            applies[f"{where}, whose errors do not allow for that. Their fits may be better beyond it."] = (
                count and not fixed
            )
        return [text for text, holds in applies.items() if holds]

    def places(self, sets: slice) -> dict[str, Array]:
        """Of some sets, along each axis: their labels, or else their indices."""
        indices = zip(self.dimensions, np.unravel_index(np.arange(*sets.indices(self.size)), self.shape), strict=True)
        return {name: self.labels[name][index] if name in self.labels else index for name, index in indices}

    def name_of(self, number: int) -> str:
        places = self.places(slice(number, number + 1))
        if self.dimensions[0] == _FIRST_AXIS:
            return str([int(one[0]) for one in places.values()])
        return ", ".join(
            f"{name} {one[0]:g}" if one.dtype.kind == "f" else f"{name} {one[0]}" for name, one in places.items()
        )
