"""Covariances of parameters (`parcov`) and of observations, from matrix files and uncertainty files (.unc)."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.pest.lines import Line, beside
from ensemble.formats.pest.matrices import MOST_BYTES, Matrix, read_matrix
from ensemble.problem.observations import MOST_CORRELATED
from ensemble.problem.parameter import Parameter
from ensemble.problem.priors import Prior, Priors
from ensemble.records import Array
from ensemble.text.files import read_text

_OF_A_MATRIX = "file", "variance_multiplier", "first_parameter", "last_parameter", "parameter_list_file"

_Keywords = dict[str, tuple[Line, str]]  # of a block: each one's line, and its value


def read_covariance(path: Path, listed: Sequence[str], active: Sequence[str]) -> Matrix:
    """From a matrix file, or from an uncertainty file, which has blocks of standard deviations and matrices.

    `listed` has the control file's names in order, and `active` those among them that are adjustable, or have weight.
    A matrix with no names must be of just the latter.
    """
    matrix = _uncertainty_file(path, listed, active) if path.suffix.lower() == ".unc" else _square(path)
    if not matrix.rows:
        if matrix.values.shape[0] != len(active):
            raise InputError(f"{path} has no names, so it must have {len(active):,} rows.")
        return Matrix(matrix.values, list(active), list(active))
    for name, count in Counter(matrix.rows).items():
        if count > 1:
            raise InputError(f"{path} has '{name}' {count} times.")
    if active and set(active).isdisjoint(matrix.rows):
        raise InputError(f"{path} has none of the names that it is for, such as '{active[0]}'.")
    return matrix


def _square(path: Path) -> Matrix:
    matrix = read_matrix(path)
    if matrix.rows != matrix.columns or matrix.values.shape[0] != matrix.values.shape[1]:
        raise InputError(f"{path} is no covariance: its rows and its columns differ.")
    return matrix


def _uncertainty_file(path: Path, listed: Sequence[str], active: Sequence[str]) -> Matrix:
    from scipy import sparse

    parts = []
    start = None
    keywords: _Keywords = {}
    for number, text in enumerate(read_text(path, MOST_BYTES).partition("\x1a")[0].splitlines(), 1):
        line = Line(number, text.strip(), path.name)
        if line.text[:1] in ("", "#"):
            continue
        word = line.words(1)[0].lower()
        if start is None:  # Text between blocks is comment.
            start = line if word == "start" else None
        elif word == "start":
            break
        elif word == "end":
            parts.append(_block(path.parent, start, keywords, listed, active))
            start = None
            keywords = {}
        elif word in keywords:
            line.fail(f"'{word}' is listed twice.")
        else:
            keywords[word] = line, line.words(2)[1]
    if start is not None:
        start.fail("this block has no END.")
    if not parts:
        raise InputError(f"{path} has no block that begins with START.")
    names = [name for part in parts for name in part.rows]
    return Matrix(sparse.csr_array(sparse.block_diag([part.values for part in parts])), names, names)


def _block(folder: Path, start: Line, keywords: _Keywords, listed: Sequence[str], active: Sequence[str]) -> Matrix:
    from scipy import sparse

    kind = start.text.lower()
    if "standard_deviation" in kind:
        factor = Line.value(*keywords.pop("std_multiplier")) if "std_multiplier" in keywords else 1.0
        deviations = factor * np.array([line.value(word) for line, word in keywords.values()])
        return Matrix(sparse.diags_array(deviations**2), list(keywords), list(keywords))
    if "covariance_matrix" not in kind or "file" not in keywords:
        start.fail("a block must be STANDARD_DEVIATION, or COVARIANCE_MATRIX with a file.")
    for word, (line, _) in keywords.items():
        if word not in _OF_A_MATRIX:
            line.fail(f"'{word}' is not one of {', '.join(_OF_A_MATRIX)}.")
    matrix = _square(beside(folder, keywords["file"][1]))
    size = matrix.values.shape[0]
    names = matrix.rows
    if "parameter_list_file" in keywords:
        names = read_text(beside(folder, keywords["parameter_list_file"][1]), MOST_BYTES).lower().split()
    if "first_parameter" in keywords or "last_parameter" in keywords:
        names = _range(start, keywords, listed)
        if len(names) != size:  # The matrix may leave out those that are fixed or tied.
            names = list(filter(set(active).__contains__, names))
    if len(names) != size:
        start.fail(f"the matrix of this block has {size:,} rows, but there are {len(names):,} names for them.")
    factor = Line.value(*keywords["variance_multiplier"]) if "variance_multiplier" in keywords else 1.0
    return Matrix(factor * matrix.values, names, names)


def _range(start: Line, keywords: _Keywords, listed: Sequence[str]) -> list[str]:
    """The names from the block's first parameter to its last."""
    if "parameter_list_file" in keywords or not {"first_parameter", "last_parameter"} <= keywords.keys():
        start.fail("give this block either both first_parameter and last_parameter, or a parameter_list_file.")
    ends = []
    for line, name in keywords["first_parameter"], keywords["last_parameter"]:
        if name.lower() not in listed:
            line.fail(f"'{name}' is not in the control file.")
        ends.append(listed.index(name.lower()))
    return list(listed[ends[0] : ends[1] + 1])


def among(matrix: Matrix, names: Sequence[str], path: Path) -> Any:
    """The sparse covariance of some of its names."""
    places = {name: i for i, name in enumerate(matrix.rows)}
    for name in names:
        if name not in places:
            raise InputError(f"{path} has no row for '{name}'.")
    rows = [places[name] for name in names]
    return matrix.values[rows][:, rows]


def priors_from(matrix: Matrix | None, deviations: dict[str, float], parameters: Sequence[Parameter]) -> Priors:
    """Around the starts, and in decades where a parameter is log. The `deviations` serve where the matrix does not."""
    starts = {p.name: float(p.start or 0) for p in parameters if not p.fixed}
    single = dict(deviations)
    joint = []
    for names, covariance in _independent_blocks(matrix, starts) if matrix else ():
        if len(names) == 1:
            single[names[0]] = float(np.sqrt(max(covariance[0, 0], 0)))
        else:
            joint.append(Prior({name: starts[name] for name in names}, covariance))
            for name in names:
                single.pop(name, None)
    stated = [replace(p, prior=(starts[p.name], single[p.name])) if p.name in single else p for p in parameters]
    return Priors(stated, joint)


def _independent_blocks(matrix: Matrix, wanted: Container[str]) -> Iterator[tuple[list[str], Array]]:
    from scipy.sparse.csgraph import connected_components

    rows = np.array([i for i, name in enumerate(matrix.rows) if name in wanted], int)
    values = matrix.values[rows][:, rows]
    variances = values.diagonal()
    _, labels = connected_components(values, directed=False)
    order = np.argsort(labels, kind="stable")
    for block in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if block.size > MOST_CORRELATED:
            raise InputError(f"it joins {block.size:,} parameters; the limit is {MOST_CORRELATED:,}.")
        covariance = values[block][:, block].toarray() if block.size > 1 else variances[block, None]
        yield [matrix.rows[i] for i in rows[block]], covariance
