"""A result as the files that PEST writes, and pyEMU reads.

.par, .rei            the parameters' values, and the residuals
.jco                  the Jacobian, in log₁₀ of the parameters that are log
.phi.group.csv        phi by group and iteration
.par.csv, .obs.csv    the smoother's ensemble, and its outputs
"""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.formats.pest.matrices import jacobian_bytes
from ensemble.formats.pest.observations import Observation
from ensemble.formats.programs.workspace import REI_TITLE, is_ours
from ensemble.problem.definition import BASE
from ensemble.records import Array
from ensemble.store.replacing import write_output
from ensemble.text.plain import cell

Groups = Mapping[str, Mapping[str, Any]]  # those of a results file


class ListedParameter(NamedTuple):
    name: str
    follows: int  # the index of the problem's parameter that it is, or is tied to
    ratio: float  # to that one
    scale: float
    offset: float


@dataclass
class Listing:
    control_file: Path
    parameters: list[ListedParameter]
    observations: list[Observation]
    with_base: bool  # in the ensembles' tables,
    by_rows: bool  # which have a row for each realisation, or else a column

    def write(self, output: Path, groups: Groups) -> str:
        """Writes those of the files that the result has anything for, and returns a message that says so."""
        files = {".rei": self._residuals(groups["best"]["predicted"]), ".par": self._values(groups["best"]["x"])}
        if "jacobian" in groups:
            files[".jco"] = jacobian_file(groups, [one.name for one in self.observations])
        if "iterations" in groups:
            files[".phi.group.csv"] = _phi(groups)
        if "realization" in groups.get("inversion", {}):
            files |= self._ensembles(groups)
        paths = self._paths(output, files)
        for path, content in zip(paths, files.values(), strict=True):
            write_output(path, content)
        *others, last = [paths[1], paths[0], *paths[2:]]
        return f"Wrote {', '.join(map(str, others))} and {last}."

    def _values(self, x: Array) -> bytes:
        lines = [
            f"{name:>20} {x[follows] * ratio:24.16e} {scale:24.16e} {offset:24.16e}"
            for name, follows, ratio, scale, offset in self.parameters
        ]
        return "\n".join(["double point", *lines, ""]).encode()

    def _residuals(self, predicted: Array) -> bytes:
        lines = [
            f" {name:<20} {group:<14} {value:24.16e} {modelled:24.16e} {value - modelled:24.16e} {weight:24.16e}"
            for (name, value, weight, group, *_), modelled in zip(self.observations, predicted, strict=True)
        ]
        header = f" {'Name':<20} {'Group':<14} {'Measured':>24} {'Modelled':>24} {'Residual':>24} {'Weight':>24}"
        return "\n".join([REI_TITLE, "", "", header, *lines, ""]).encode()

    def _ensembles(self, groups: Groups) -> dict[str, bytes]:
        inversion = groups["inversion"]
        labels = list(map(str, inversion.get("realization_name", inversion["realization"])))
        labels += [BASE] * (self.with_base and BASE not in labels)
        x = np.vstack([groups["posterior"]["x"][0], groups["best"]["x"]])
        values = x[:, [one.follows for one in self.parameters]] * [one.ratio for one in self.parameters]
        names = [one.name for one in self.observations if one.equation is None]
        outputs = np.vstack([inversion["predicted"], groups["best"]["predicted"]])[:, : len(names)]
        return {
            ".par.csv": self._ensemble([one.name for one in self.parameters], labels, values[: len(labels)]),
            ".obs.csv": self._ensemble(names, labels, outputs[: len(labels)]),
        }

    def _ensemble(self, names: list[str], labels: list[str], values: Array) -> bytes:
        if self.by_rows:
            return _table(["real_name", *names], labels, values)
        return _table(["var_name", *labels], names, values.T)

    def _paths(self, output: Path, suffixes: Iterable[str]) -> list[Path]:
        """Beside the output and under its name, unless PEST's own files have that name, or would."""
        paths = [output.with_suffix(suffix) for suffix in suffixes]
        named_as_pests = output.with_suffix(".par").resolve() == self.control_file.with_suffix(".par").resolve()
        if named_as_pests or any(path.exists() and not is_ours(path) for path in paths):
            return [output.with_suffix(f".ensemble{suffix}") for suffix in suffixes]
        return paths


def jacobian_file(groups: Groups, observations: list[str]) -> bytes:
    parameters = groups["parameters"]
    free = ~parameters["fixed"] & ~np.isin(parameters["name"], groups.get("ties", {}).get("name", []))
    return jacobian_bytes(groups["jacobian"]["slopes"].T, observations, parameters["name"][free].tolist())


def _phi(groups: Groups) -> bytes:
    """That of the smoother is the mean over its realisations. The regularisation has the control file's own weights."""
    table = groups["iterations"]
    header = ["iteration", "measurement_phi", *groups["inversion"]["group_name"]]
    return _table(header, list(map(str, table["iteration"])), np.column_stack([table["misfit"], table["by_group"]]))


def _table(header: list[str], labels: list[str], values: Array) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows([cell(label), *row.tolist()] for label, row in zip(labels, values, strict=True))
    return text.getvalue().encode()
