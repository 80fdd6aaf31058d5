"""A PEtab problem as a `Problem`, and a result as PEtab's tables."""

import csv
import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.petab import version2
from ensemble.formats.petab.checksum import checksum
from ensemble.formats.petab.columns import ignored_columns
from ensemble.formats.petab.likelihood import Predictor
from ensemble.formats.petab.observables import Measurements
from ensemble.formats.petab.priors import Declared, declared
from ensemble.formats.petab.sbml import Sbml, read_sbml
from ensemble.formats.petab.tables import Tables, read_tables, read_yaml
from ensemble.formats.petab.trajectory import RELATIVE_TOLERANCE
from ensemble.problem.problem import Problem, definition_of
from ensemble.records import Array
from ensemble.store.replacing import write_output
from ensemble.text.plain import cell, excerpt

_DIFFERENCE_STEP = 0.1 * RELATIVE_TOLERANCE**0.5  # tuned: CVODE's error is well below its tolerance


@dataclass
class PetabCase:
    problem: Problem
    notes: str
    tables: Tables
    predictor: Predictor

    def write(self, output: Path, groups: Mapping[str, Mapping[str, Any]], overwrite: bool = False) -> str:
        """Writes the parameter table and the simulation table beside the output, and returns a message."""
        whole = self.predictor.whole(groups["best"]["x"])
        values = dict(zip(self.tables.parameters, whole.tolist(), strict=True))
        if self.predictor.solved:
            values |= dict(zip(groups["noise"]["label"], groups["noise"]["value"].tolist(), strict=True))
        parameters = [
            (row.written or row.cells) | {"nominalValue": values[name]} for name, row in self.tables.parameters.items()
        ]
        simulations = [
            {("simulation" if key == "measurement" else key): text for key, text in (row.written or row.cells).items()}
            | {"simulation": value}
            for row, value in zip(self.tables.measurements, self.predictor.model(whole).values.tolist(), strict=True)
        ]
        paths = [self._beside(output, kind) for kind in ("parameters", "simulations")]
        _write_table(paths[0], parameters)
        _write_table(paths[1], simulations)
        return f"Wrote {paths[0]} and {paths[1]}."

    def _beside(self, output: Path, kind: str) -> Path:
        """Never the name of one of the problem's own tables, which may have come from an earlier run."""
        path = output.with_suffix(f".{kind}.tsv")
        while path.name in {row.file for row in self.tables.rows}:
            path = path.with_suffix(".new.tsv")
        return path


def read_case(path: Path) -> PetabCase:
    tables = _read_tables(path)
    sbml = read_sbml(tables.model, {*tables.parameters, *tables.targets}, tables.aliases)
    model = Measurements(tables, sbml)
    try:
        model.simulator.compile()
    except RuntimeError as error:
        cause = str(error).partition(", at ")[0]  # The rest is a place in libroadrunner's own code.
        raise InputError(f"{tables.model.name} cannot be simulated: {cause[:300]}") from None
    entries = [declared(row, tables.default_prior) for row in tables.parameters.values()]
    pulls = [entry.pull for entry in entries if entry.pull]
    predictor = Predictor(tables, model, entries)
    parameters = [
        replace(p, linear=False) if p.name in model.dynamic and not p.fixed else p
        for p, *_ in entries
        if p.name not in predictor.solved
    ]
    problem = Problem(parameters, predict=predictor, observations=predictor.groups, absolute_sigma=True)

    info = definition_of(problem).info
    info.constant = predictor.constant
    info.difference_step = _DIFFERENCE_STEP
    info.remarks = lambda p: _remarks(predictor, p)
    info.densities_of_value = [one.parameter.name for one in entries if one.is_of_value or not tables.has_scales]
    info.notes = [*tables.notes, *sbml.notes, *_oddities(tables, sbml, predictor, entries)]

    def column(name: str, of_priors: Any) -> Array:
        return np.array([row.text(name, "") for row in tables.measurements] + [of_priors] * len(pulls), object)[
            predictor.order
        ]

    info.group_of_row = column("observableId", "priors")
    transforms = {name: one.transform for name, one in model.observables.items()}
    info.description |= {
        "petab": checksum(tables),
        "prior_rows": len(pulls),
        "prior_constant": predictor.prior_constant,
        "observable": info.group_of_row,
        "transform": np.array([transforms.get(name, "lin") for name in info.group_of_row], object),
        "laplace": np.array([*predictor.laplace, *(pull.is_laplace for pull in pulls)])[predictor.order],
        "condition": column("simulationConditionId", ""),
        "preequilibration": column("preequilibrationConditionId", ""),
        "time": column("time", "nan").astype(float),
    }
    estimated = sum(not entry.parameter.fixed for entry in entries)
    notes = [f"Read {path}: {_contents(tables, predictor, estimated)}", *info.notes]
    return PetabCase(problem, "\n".join(notes), tables, predictor)


def _contents(tables: Tables, predictor: Predictor, estimated: int) -> str:
    model = predictor.model
    counts = {"estimated parameter": estimated, "measurement": model.size}
    counts |= (
        {"experiment": len(model.simulator.experiments)} if tables.periods else {"condition": len(tables.conditions)}
    )
    notes = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items()) + "."
    if predictor.solved:
        notes += f" The noise is solved for in {len(predictor.solved):,} of those parameters."
    return notes


def _oddities(tables: Tables, sbml: Sbml, predictor: Predictor, entries: list[Declared]) -> Iterator[str]:
    """Notes on the values in the tables that do not have the effect that they seem to."""
    parameters = [entry.parameter for entry in entries]
    unused = [p for p in parameters if p.name not in predictor.model.used]
    for p, local in ((p, local) for p in unused for local in sbml.local if local.endswith(f".{p.name}")):
        tables.parameters[p.name].fail(
            f"'{p.name}' is local to a reaction, so the table cannot set it. Make it a global parameter, "
            f"or give {local} a name in version 2's mapping table."
        )
    given = [p for p, nominal in zip(parameters, predictor.nominal, strict=True) if not np.isnan(nominal)]
    kinds = {
        "is estimated, but nothing uses it": [p.name for p in unused if not p.fixed],
        "is fixed, but nothing uses it": [p.name for p in unused if p.fixed],
        "has a prior that is infinite at zero, so its best fit may be near there. A lowerBound above 0 prevents that": [
            entry.parameter.name for entry in entries if entry.has_pole
        ],
        "cannot start at its nominal value, which is out of bounds": [
            p.name for p in given if p.start is None and p.name not in predictor.solved
        ],
    }
    for words, (first, *others) in ((words, names) for words, names in kinds.items() if names):
        row = tables.parameters[first]
        more = f" The same goes for {', '.join(others)}." if others else ""
        yield f"{row.file}, line {row.line}: {excerpt(first)} {words}.{more}"
    for row, kind in predictor.model.surplus:
        yield f"{row.file}, line {row.line}: its {kind}Parameters has a value that the formula does not use."


def _read_tables(path: Path) -> Tables:
    top = read_yaml(path)
    version = str(top["format_version"]).split(".")[0]
    reader = {"1": read_tables, "2": version2.read_tables}.get(version)
    if reader is None:
        raise InputError(f"{path} is of PEtab version {top['format_version']}, but only 1 and 2 are supported.")
    tables = reader(path, top)
    if not tables.measurements:
        raise InputError(f"{path}: there are no measurements.")
    tables.notes += ignored_columns(tables, int(version))
    return tables


def _remarks(predictor: Predictor, p: Array) -> str:
    """PEtab's figures are those of the nominal values, even where these are out of bounds."""
    is_missing = np.isnan(predictor.nominal)
    place = "At the nominal values" + (", and the values above where there are none" if is_missing.any() else "")
    try:
        measures = predictor.measures(np.where(is_missing, predictor.whole(p), predictor.nominal))
    except RuntimeError as error:
        return f"{place}, the model fails: {error}"
    return f"{place}, -log(likelihood) is {measures[0]:.10g} and chi-square is {measures[1]:.10g}."


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, delimiter="\t", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(v) if key.endswith("Name") else v for key, v in row.items()} for row in rows)
    write_output(path, text.getvalue().encode())
