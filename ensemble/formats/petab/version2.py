"""The tables of PEtab version 2, put in the terms of version 1.

What version 1 cannot say is kept beside them: an experiment is a series of periods, each of which begins with changes.
Its name stands for a condition's.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import petab.v1
import petab.v2

from ensemble.errors import InputError, suggestion
from ensemble.formats.petab.tables import MEASURED, Period, TableRow, Tables, by_id, files_under, rows_of
from ensemble.text.plain import excerpt

UNCHANGED = "(none)"  # the experiment of a measurement that names none
_LOG_FROM = 100  # Version 2 has no scales. Positive bounds of this ratio or more are searched on a log scale.
_PRIORS = {"log-normal": "logNormal", "log-laplace": "logLaplace"}  # those that version 1 spells otherwise
_DISTRIBUTIONS = ["cauchy", "chisquare", "exponential", "gamma", "laplace", "log-laplace", "log-normal"]
_DISTRIBUTIONS += ["log-uniform", "normal", "rayleigh", "uniform"]
_KEYS = {"format_version", "id", "extensions", "model_files", "parameter_files", "mapping_files"}
_KEYS |= {"measurement_files", "condition_files", "experiment_files", "observable_files"}
_NOISE = "normal", "laplace", "log-normal", "log-laplace"


def read_tables(path: Path, top: dict[str, Any]) -> Tables:
    def rows(key: str, checked: Any, *columns: str, needed: bool = True) -> Iterator[TableRow]:
        return rows_of(files_under(path, top, key) if needed or top.get(key) else [], checked, *columns)

    for key in top.keys() - _KEYS:
        raise InputError(f"{path}: PEtab version 2 has no key {excerpt(str(key))}. {suggestion(str(key), _KEYS)}")
    if top.get("extensions"):
        raise InputError(f"{path}: extensions of PEtab are not supported.")
    mapped = rows("mapping_files", len, "petabEntityId", needed=False)
    aliases = (row for row in mapped if row.text("modelEntityId", "") not in ("", row.text("petabEntityId")))
    changes: dict[str, list[TableRow]] = {}
    for row in rows("condition_files", petab.v2.get_condition_df, needed=False):
        changes.setdefault(row.text("conditionId"), []).append(row)
    periods = _periods(rows("experiment_files", petab.v2.get_experiment_df, needed=False), changes)
    measured = rows("measurement_files", petab.v1.get_measurement_df, *MEASURED)
    model = _model(path, top.get("model_files"))
    parameters = list(rows("parameter_files", petab.v1.get_parameter_df))
    has_priors = any(_is_estimated(row) and row.text("priorDistribution", "") for row in parameters)
    return Tables(
        model,
        by_id(map(_parameter, parameters), "parameterId"),
        {},
        by_id(map(_observable, rows("observable_files", petab.v1.get_observable_df)), "observableId"),
        [_measurement(row, periods, *map(str, top["model_files"])) for row in measured],
        periods,
        by_id(aliases, "petabEntityId"),
        has_scales=False,
        default_prior="uniform" if has_priors else Tables.default_prior,
    )


def _model(path: Path, models: Any) -> Path:
    if not isinstance(models, dict) or len(models) != 1:
        raise InputError(f"{path}: model_files must hold exactly one model. Several are not supported.")
    (model,) = models.values()
    if not isinstance(model, dict) or model.get("language") != "sbml":
        raise InputError(f"{path}: the model's language must be sbml. Others are not supported.")
    return files_under(path, model, "location")[0]


def _periods(rows: Iterator[TableRow], changes: dict[str, list[TableRow]]) -> dict[str, list[Period]]:
    """Conditions that begin at the same time are joined."""
    by_time: dict[str, dict[float, dict[str, TableRow]]] = {UNCHANGED: {0.0: {}}}
    for row in rows:
        if not row.number("time") < math.inf:
            row.fail("its time must be a number, or -inf for a pre-equilibration.")
        period = by_time.setdefault(row.text("experimentId"), {}).setdefault(row.number("time"), {})
        for change in changes[row.choice("conditionId", changes)] if row.text("conditionId", "") else ():
            if period.setdefault(change.text("targetId"), change) is not change:
                row.fail(
                    f"'{change.text('targetId')}' is changed twice at its time: see {change.file}, line {change.line}."
                )
    return {name: [Period(time, found[time]) for time in sorted(found)] for name, found in by_time.items()}


def _with(row: TableRow, **cells: str) -> TableRow:
    return replace(row, cells=row.cells | cells, written=row.cells)


def _measurement(row: TableRow, periods: dict[str, list[Period]], model: str) -> TableRow:
    row.choice("modelId", [model], model)
    name = row.choice("experimentId", periods, UNCHANGED)
    return _with(row, simulationConditionId=name, preequilibrationConditionId="")


def _observable(row: TableRow) -> TableRow:
    transform, _, law = row.choice("noiseDistribution", _NOISE, "normal").rpartition("-")
    return _with(row, observableTransformation=transform or "lin", noiseDistribution=law)


def _is_estimated(row: TableRow) -> bool:
    if row.text("estimate").lower() not in ("true", "false"):
        row.fail("its estimate must be true or false.")
    return row.text("estimate").lower() == "true"


def _parameter(row: TableRow) -> TableRow:
    if not _is_estimated(row):
        return _with(row, estimate="0", parameterScale="lin")
    prior = numbers = ""
    if row.text("priorDistribution", ""):
        prior = row.choice("priorDistribution", _DISTRIBUTIONS)
        numbers = row.text("priorParameters", "")
    elif row.text("priorParameters", ""):
        row.fail("it has priorParameters, but no priorDistribution.")
    is_log = 0 < _LOG_FROM * row.number("lowerBound") <= row.number("upperBound")
    return _with(
        row,
        estimate="1",
        parameterScale="log10" if is_log else "lin",
        objectivePriorType=_PRIORS.get(prior, prior),
        objectivePriorParameters=numbers,
    )
