"""The columns that each version of PEtab has. A table may have others, which are ignored and named."""

from collections.abc import Iterable

from ensemble.errors import InputError
from ensemble.formats.petab.tables import TableRow, Tables

_OF_BOTH = {
    "parameterId", "parameterName", "lowerBound", "upperBound", "nominalValue", "estimate",
    "observableId", "observableName", "observableFormula", "noiseFormula", "noiseDistribution",
    "time", "measurement", "observableParameters", "noiseParameters", "datasetId", "replicateId",
    "conditionId", "conditionName", "targetId", "targetValue", "modelId",
}  # fmt: skip
# Columns of version 1 that change the fit, and what has taken their place in version 2.
_REPLACED = {
    "objectivePriorType": "priorDistribution",
    "objectivePriorParameters": "priorParameters",
    "observableTransformation": "noiseDistribution",
    "simulationConditionId": "experimentId",
    "preequilibrationConditionId": "experimentId",
}
_OF_VERSION = {
    1: _OF_BOTH | {*_REPLACED, "parameterScale"},
    2: _OF_BOTH | {*_REPLACED.values(), "observablePlaceholders", "noisePlaceholders"},
}
_SPELLING = {name.lower(): name for names in _OF_VERSION.values() for name in names}


def ignored_columns(tables: Tables, version: int) -> list[str]:
    """Notes that name them. One that is surely meant to change the fit is refused."""
    rows = [*tables.parameters.values(), *tables.observables.values(), *tables.measurements, *tables.changes]
    ignored: dict[str, dict[str, None]] = {}
    for row in rows:
        for column in _filled(row, _OF_VERSION[version]):
            _check(row, column)
            ignored.setdefault(row.file, {})[column] = None
    return [f"{file}: these columns are ignored: {', '.join(columns)}." for file, columns in ignored.items()]


def _filled(row: TableRow, known: set[str]) -> Iterable[str]:
    return (column for column, cell in (row.written or row.cells).items() if cell and column not in known)


def _check(row: TableRow, column: str) -> None:
    cells = row.written or row.cells
    if (spelt := _SPELLING.get(column.lower(), column)) != column:
        raise InputError(f"{row.file}, line 1: the column {column} must be spelt {spelt}.")
    olds = [old for old, new in _REPLACED.items() if new == column]
    if olds and not any(map(cells.get, olds)):
        row.fail(f"its {column} belongs to version 2. Version 1 has {olds[0]}.")
    if column in _REPLACED and cells[column] != "lin" and not _is_said_anew(cells, column):
        row.fail(f"its {column} belongs to version 1. Version 2 has {_REPLACED[column]}.")


def _is_said_anew(cells: dict[str, str], column: str) -> bool:
    """As in a table that was converted, and has kept its old columns."""
    new = cells.get(_REPLACED[column], "")
    return new.startswith(f"{cells[column]}-") if column == "observableTransformation" else bool(new)
