"""The smoother's ensembles, as the tables that PESTPP-IES writes."""

import csv
import io
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ensemble.formats.pest.observations import Observation
from ensemble.problem.definition import BASE, realization_names
from ensemble.records import Array
from ensemble.store.contents import iterations_in
from ensemble.text.plain import cell

Groups = Mapping[str, Mapping[str, Any]]  # those of a results file
Files = dict[str, Callable[[], bytes]]  # by suffix. Each is made only when it is written, since they may be large.
_STATISTICS = "mean", "standard_deviation", "min", "max"


def table(header: list[str], labels: Iterable[Any], values: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows([cell(str(label)), *row] for label, row in zip(labels, values, strict=True))
    return text.getvalue().encode()


class EnsembleFiles:
    """`listed` gives the columns of the control file's parameters, from rows of the problem's."""

    def __init__(
        self,
        groups: Groups,
        names: list[str],
        listed: Callable[[Array], Array],
        observations: list[Observation],
        with_base: bool,
        by_rows: bool,
    ) -> None:
        self._groups = groups
        self._inversion = groups["inversion"]
        self._parameters = names
        self._listed = listed
        self._observed = [one for one in observations if one.equation is None]
        self._outputs = [one.name for one in self._observed]
        self._with_base = with_base and BASE not in self._inversion.get("names", ())
        self._by_rows = by_rows
        self._kept = groups.get("ensembles", {})
        self._iterations = iterations_in(self._kept)

    def last(self) -> Files:
        inversion = self._inversion
        best = self._groups["best"]
        numbers = np.append(-1, inversion["realization"])
        x = np.vstack([best["x"], self._groups["posterior"]["x"][0]])
        outputs = np.vstack([best["predicted"], inversion["predicted"]])
        return {
            ".par.csv": lambda: self._ensemble(self._parameters, numbers, self._listed(x)),
            ".obs.csv": partial(self._ensemble, self._outputs, numbers, outputs),
        }

    def every_iteration(self) -> Files:
        """Nothing, for a run that an earlier release has begun."""
        if 0 not in self._iterations:
            return {}
        files: Files = {".obs+noise.csv": self._noise, ".phi.group.csv": self._by_group}
        files |= {".phi.actual.csv": partial(self._phi, "misfit"), ".phi.meas.csv": partial(self._phi, "noisy_misfit")}
        for iteration, rows in self._iterations.items():
            files[f".{iteration}.par.csv"] = partial(self._of_iteration, rows, "x")
            files[f".{iteration}.obs.csv"] = partial(self._of_iteration, rows, "outputs")
        return files | ({".pdc.csv": self._conflicts} if self._inversion["conflicts"].any() else {})

    def moved_values(self) -> tuple[str, list[float]]:
        """A parameter that the iterations have moved, and the values that it had only after them."""
        if 0 not in self._iterations:
            return "", []
        spreads = self._inversion["spread"], self._inversion["prior_spread"]
        declared = self._groups["parameters"]
        shrinking = np.divide(*spreads, where=spreads[1] > 0, out=np.ones_like(spreads[0]))
        j = np.flatnonzero(~declared["fixed"])[np.argmin(shrinking)]
        first, *later = (self._kept["x"][rows][:, j] for rows in self._iterations.values())
        is_restart = np.isnan(self._inversion["prior_predicted"]).all()  # Then the first is no prior either.
        return str(declared["name"][j]), np.setdiff1d(
            np.concatenate([first, *later]), [] if is_restart else first
        ).tolist()

    def _order(self, numbers: Array) -> tuple[list[int], list[str]]:
        """The rows to list, with the base last, and their names."""
        rows = [*range(1, len(numbers)), *[0] * self._with_base]
        return rows, realization_names(self._inversion, numbers[rows])

    def _ensemble(self, names: list[str], numbers: Array, values: Array) -> bytes:
        rows, labels = self._order(numbers)
        values = values[rows, : len(names)]
        if self._by_rows:
            return table(["real_name", *names], labels, map(np.ndarray.tolist, values))
        return table(["var_name", *labels], names, map(np.ndarray.tolist, values.T))

    def _of_iteration(self, rows: slice, column: str) -> bytes:
        numbers = self._kept["realization"][rows]
        if column == "x":
            return self._ensemble(self._parameters, numbers, self._listed(self._kept["x"][rows]))
        return self._ensemble(self._outputs, numbers, self._kept["outputs"][rows])

    def _noise(self) -> bytes:
        noisy = self._inversion["noise"][:, : len(self._outputs)] + [one.value for one in self._observed]
        return self._ensemble(self._outputs, self._inversion["noise_realization"], noisy)

    def _phi(self, column: str) -> bytes:
        """A realisation that has been dropped has an empty cell."""
        _, everyone = self._order(self._kept["realization"][self._iterations[0]])
        lines = []
        for rows in self._iterations.values():
            order, labels = self._order(self._kept["realization"][rows])
            phi = self._kept[column][rows][order]
            by_name = dict(zip(labels, phi.tolist(), strict=True))
            statistics = np.array([phi.mean(), phi.std(ddof=1), phi.min(), phi.max()]).tolist()
            lines.append([int(self._kept["evaluations"][rows][0]), *statistics, *map(by_name.get, everyone)])
        return table(["iteration", "total_runs", *_STATISTICS, *everyone], self._iterations, lines)

    def _by_group(self) -> bytes:
        iterations = []
        lines = []
        for iteration, rows in self._iterations.items():
            runs = int(self._kept["evaluations"][rows][0])
            for row, label in zip(*self._order(self._kept["realization"][rows]), strict=True):
                iterations.append(iteration)
                lines.append([runs, cell(label), cell(label), *self._kept["by_group"][rows][row].tolist()])
        header = ["iteration", "total_runs", "obs_realization", "par_realization", *self._inversion["group_name"]]
        return table(header, iterations, lines)

    def _conflicts(self) -> bytes:
        rows = np.flatnonzero(self._inversion["conflicts"][: len(self._outputs)])
        noisy = self._inversion["noise"][:, rows] + [self._observed[i].value for i in rows]
        simulated = self._kept["outputs"][self._iterations[0]][:, rows]
        columns = [f(values, axis=0) for values in (noisy, simulated) for f in (np.mean, np.std, np.min, np.max)]
        gap = np.maximum(columns[2] - columns[7], columns[6] - columns[3])
        header = [
            "name",
            *(f"{kind}_{key}" for kind in ("obs", "sim") for key in ("mean", "std", "min", "max")),
            "distance",
        ]
        return table(header, [self._outputs[i] for i in rows], np.column_stack([*columns, gap]).tolist())
