"""A result as the files that PEST writes, and pyEMU reads.

.par, .rei            the parameters' values, and the residuals
.jco                  the Jacobian, in log₁₀ of the parameters that are log
.phi.group.csv        phi by group and iteration
.par.csv, .obs.csv    the smoother's ensemble, and its outputs; or all the files of PESTPP-IES, under the case's name
"""

import glob
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.formats.pest import written
from ensemble.formats.pest.ensemble_files import EnsembleFiles, Files, Groups, table
from ensemble.formats.pest.matrices import jacobian_bytes
from ensemble.formats.pest.observations import Observation
from ensemble.formats.programs.workspace import REI_TITLE
from ensemble.records import Array
from ensemble.store.replacing import write_output
from ensemble.text.plain import listed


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
    inputs: list[Path]  # that the control file reads

    def write(self, output: Path, groups: Groups, overwrite: bool = False) -> str:
        """Writes those of the files that the result has anything for, and returns a message that says so."""
        best = groups["best"]
        files: Files = {".par": lambda: self._values(best["x"]), ".rei": lambda: self._residuals(best["predicted"])}
        if "jacobian" in groups:
            files[".jco"] = lambda: jacobian_file(groups, [one.name for one in self.observations])
        if "iterations" in groups:
            files[".phi.group.csv"] = lambda: _phi(groups)
        now = written.Written(data=written.data_digest(self.observations))
        if "realization" in groups.get("inversion", {}):
            names = [one.name for one in self.parameters]
            ensembles = EnsembleFiles(groups, names, self._listed, self.observations, self.with_base, self.by_rows)
            is_as_pest = output.with_suffix("").name == self.control_file.stem
            files |= (ensembles.every_iteration() if is_as_pest else {}) or ensembles.last()
            now.parameter, now.values = ensembles.moved_values()
        return self._replace(output, files, now, overwrite)

    def _replace(self, output: Path, files: Files, now: written.Written, overwrite: bool) -> str:
        """If any is in the way, they all get other names, so that no script reads a mixture of two runs."""
        earlier = written.Written.read(written.list_of(output))
        inputs = {path.resolve() for path in self.inputs}

        def is_free(path: Path) -> bool:
            return path.resolve() not in inputs and (overwrite or written.may_replace(path, earlier))

        taken = [path for suffix in files if not is_free(path := output.with_suffix(suffix))]
        paths = {output.with_suffix(".ensemble" * bool(taken) + suffix): make for suffix, make in files.items()}
        kept = [path for path in paths if not is_free(path)] if taken else []
        # Those of an iteration or a method that this run lacks would pass for its own.
        stale = [output.parent / Path(name).name for name in (earlier.files if earlier and not taken else ())]
        stale = [path for path in stale if path not in paths and path.exists() and path.resolve() not in inputs]
        removed = [path for path in stale if written.may_replace(path, earlier)]
        for path in removed:
            path.unlink()
        try:
            for path in (path for path in paths if path not in kept):
                write_output(path, content := paths[path]())
                now.files[path.name] = hashlib.sha256(content).hexdigest()
        finally:
            now.save(output)
        message = f"Wrote {listed([str(path) for path in paths if path not in kept] or ['no other file'])}."
        if removed:
            message += f" Removed the earlier run's {listed([path.name for path in removed])}."
        if taken:
            message += f" In the way: {listed([path.name for path in [*taken, *kept]])}. Move those, and --resume."
        elif others := sorted(set(output.parent.glob(f"{glob.escape(output.stem)}.[0-9]*.par.csv")) - set(paths)):
            message += f" Not of this run, though named like it: {listed([path.name for path in others])}."
        return message

    def _listed(self, x: Array) -> Array:
        return np.asarray(x[:, [one.follows for one in self.parameters]] * [one.ratio for one in self.parameters])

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


def jacobian_file(groups: Groups, observations: list[str]) -> bytes:
    parameters = groups["parameters"]
    free = ~parameters["fixed"] & ~np.isin(parameters["name"], groups.get("ties", {}).get("name", []))
    return jacobian_bytes(groups["jacobian"]["slopes"].T, observations, parameters["name"][free].tolist())


def _phi(groups: Groups) -> bytes:
    """That of the smoother is the mean over its realisations. The regularisation has the control file's own weights."""
    rows = groups["iterations"]
    header = ["iteration", "measurement_phi", *groups["inversion"]["group_name"]]
    return table(header, rows["iteration"], np.column_stack([rows["misfit"], rows["by_group"]]).tolist())
