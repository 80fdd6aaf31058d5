"""From the rows of a file's table to a source of sets and their fitter, for `ensemble fit --separately`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ensemble.batch.arguments import as_mapping, check_loss, fitter_for
from ensemble.batch.fitter import Fitter
from ensemble.batch.sources import Grouped, Source
from ensemble.errors import InputError
from ensemble.formats.tables.data import LABEL_COLUMN, Data
from ensemble.problem.curves.assembly import Layout
from ensemble.problem.curves.formulas import formula_problem
from ensemble.problem.formula import Formula
from ensemble.problem.observations import noise_of
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.sets import label_text
from ensemble.records import Array


def read_table(
    data: Data, by: str, formula: Formula, given: Sequence[Parameter], tie: Mapping[str, str], loss: Any, derived: Any
) -> tuple[Source, Fitter]:
    """`by` is what the sets are called."""
    check_loss(loss)
    if LABEL_COLUMN not in data.columns:
        raise InputError(
            "--separately needs to know the data sets. Name a column of labels with --by, or give several files."
        )
    labels = np.array([label_text(label) for label in data.columns.pop(LABEL_COLUMN)], object)
    source = Grouped.by(by, labels, data.columns, _sigma(data))

    def declare(columns: dict[str, Array], sigma: Array | None) -> Problem:
        problem = formula_problem(formula, columns, given, sigma, Layout(tie=dict(tie)), loss=loss, derived=derived)
        definition_of(problem).info.description |= data.counting
        return problem

    return source, fitter_for(source, declare, {"loss": loss}, as_mapping, checks_codes=False)  # The reader has.


def _sigma(data: Data) -> Array | None:
    """That of several files is a function, which makes a group of each."""
    parts = (
        [group.sigma if noise_of(group) is None else "" for group in data.sigma(np.zeros(data.size))]
        if callable(data.sigma)
        else [data.sigma]
    )
    if all(part is None for part in parts):
        return None
    if not all(isinstance(part, float | np.ndarray) for part in parts):
        raise InputError(
            "With --separately, --sigma must be a column or a number. If it is left out, each set's is estimated."
        )
    return np.concatenate([np.ravel(part) for part in parts])
