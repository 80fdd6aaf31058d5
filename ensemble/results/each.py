"""Separate fits of many data sets."""

import os
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

from ensemble.errors import check_path, checks_keywords
from ensemble.results.fit_table import FitTable
from ensemble.results.text import blocks
from ensemble.results.text.each import each_summary
from ensemble.store.contents import Contents


class Fits:
    """What `fit_each` returns. It prints as a summary.

    Every array has the shape of the sets, which is that of y without its last axis. If y was a DataArray or a data
    frame, it is a DataArray or a Series with the same labels.

    Attributes:
        parameters, errors: By name, with any derived quantities. They are NaN for a set that could not be fitted.
        cost: As for `fit`.
        observations: How many values each set has.
        doubtful: Flags the sets whose fit may not be the best one, or which have none.
        labels: By name, those of each axis that has any.
        warnings: What the summary warns of.
        seed: Repeats the fits.
    """

    def __init__(self, contents: Contents, path: Path | None = None) -> None:
        self._table = FitTable(contents, path)
        self._like: Any = None
        self.labels = self._table.labels
        self.seed: int = contents.attributes["seed"]
        self.warnings = self._table.warnings
        self._spread()

    def labelled_like(self, like: Any) -> "Fits":
        self._like = like
        self._spread()
        return self

    def _spread(self) -> None:
        table = self._table
        self.parameters = {name: self._shaped(table.x[:, j], name) for j, name in enumerate(table.names)}
        self.errors = {name: self._shaped(table.errors[:, j], name) for j, name in enumerate(table.names)}
        self.cost = self._shaped(table.cost, "cost")
        self.observations = self._shaped(table.observations, "observations")
        self.doubtful = self._shaped(table.doubt > 0, "doubtful")

    @cached_property
    def reasons(self) -> Any:
        """Why each set is doubtful, as text; empty if it is not."""
        return self._shaped(self._table.reasons[self._table.doubt], "reason")

    def summary(self) -> str:
        """The text that it prints as."""
        return blocks.as_text(each_summary(self._table))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes the summary, maps or histograms of the parameters, and the worst fits, as one HTML file."""
        from ensemble.results.export.each import write_report

        write_report(self._table, path)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes a row for each set."""
        from ensemble.results.export.each import write_csv

        write_csv(self._table, path)

    @checks_keywords
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes it as a results file."""
        from ensemble.store import files

        files.save(self._table.contents, check_path("path", path), overwrite)

    def _shaped(self, values: Any, name: str) -> Any:
        values = values.reshape(self._table.shape)
        if isinstance(self._like, tuple):
            coordinates, dimensions = self._like
            return sys.modules["xarray"].DataArray(values, coordinates.coords, dimensions, name)
        return values if self._like is None else sys.modules["pandas"].Series(values, self._like.index, name=name)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return blocks.in_notebook(each_summary(self._table))


def table_of(fits: Fits) -> FitTable:
    """The package's way in. It is a function, so that it is no part of the public surface."""
    return fits._table  # noqa: SLF001
