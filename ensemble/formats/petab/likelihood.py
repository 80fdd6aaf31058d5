"""Measurements as groups of observations, whose cost is −2 log(likelihood) with all its constants.

With h the observable's transformation, and d = h(simulated) − h(measured), a measurement adds

    normal     d²/σ² + ln 2πσ² − 2 ln h′(measured)
    laplace    2|d|/σ + ln 4σ² − 2 ln h′(measured)

So Laplace's is the normal's, with ±√(2σ|d|) in place of d, and another constant.

Measurements with the same formula for σ form a group. Where that is just one parameter, which has no other use and no
prior, the parameter is solved for in closed form, within its bounds. Where it uses values of the model, such as a
species', they follow the predictions in the output.
"""

import math
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from ensemble.formats.petab.expressions import TRANSFORMS, Tree, evaluate, names_in, replaced
from ensemble.formats.petab.observables import OBSERVED, Measurements, output_name
from ensemble.formats.petab.priors import Declared
from ensemble.formats.petab.tables import Tables
from ensemble.problem.observations import PREDICTION, Estimated, NoiseFormula, Observations
from ensemble.problem.parameter import Parameter
from ensemble.records import Array

_UNTRANSFORMED: dict[str, Tree] = {"lin": PREDICTION, "log": ("exp", PREDICTION), "log10": ("Pow", 10.0, PREDICTION)}
_OF_LAPLACE = math.log(4 / (2 * math.pi))


class _TreeNoise(NoiseFormula):
    def __init__(self, tree: Tree, outputs: Collection[str]) -> None:
        self.formula: Any = SimpleNamespace(text=repr(tree))
        self.variables = names_in(tree)
        self.outputs = [name for name in self.variables if name in outputs]
        self.parameters = [name for name in self.variables if name != PREDICTION and name not in outputs]
        self.columns = {}
        self._tree = tree

    def at(self, values: Mapping[str, Array]) -> Array:
        return np.asarray(evaluate(self._tree, values) + np.zeros(values[PREDICTION].shape))


class Predictor:
    """The model of a PEtab problem. It takes the parameters that are not solved for.

    Attributes:
        order: The measurement that each observation is. The priors that are observations come after them all.
        laplace: Flags those that have Laplace's density, in the order of the tables.
        solved: The names of the noise parameters that are solved for.
        constant: What the cost has, beyond that of Gaussian observations.
        prior_constant: All that the priors add to the cost, beyond their squares.
        nominal: Of all the table's parameters; NaN where it has none.
    """

    def __init__(self, tables: Tables, model: Measurements, entries: list[Declared]) -> None:
        self.model = model
        by_name = {entry.parameter.name: entry.parameter for entry in entries}
        pulls = [entry.pull for entry in entries if entry.pull]
        self._pulls = [(model.slots.index[pull.parameter], pull) for pull in pulls]
        transforms = np.empty(model.size, object)
        self.laplace = np.zeros(model.size, bool)
        for one in model.observables.values():
            transforms[one.rows] = one.transform
            self.laplace[one.rows] = one.is_laplace
        self._transformed = {name: np.flatnonzero(transforms == name) for name in ("log", "log10")}
        measured = np.array([row.number("measurement") for row in tables.measurements])
        self.observed = self._transform(measured.copy())

        slopes = measured * np.where(transforms == "log10", math.log(10), 1)
        self._stretch = 2 * float(np.log(slopes[transforms != "lin"]).sum())
        self.prior_constant = sum(entry.constant for entry in entries)
        self.constant = self._stretch + _OF_LAPLACE * int(self.laplace.sum())
        self.constant += self.prior_constant - sum(math.log(2 * math.pi) + 2 * math.log(pull.sigma) for pull in pulls)

        known, unknown = self._by_noise(tables, by_name)
        self.solved = self._solvable(unknown, entries)
        self.groups = [Observations(self.observed[list(known)], list(known.values()))] if known else []
        columns = {output_name(name): j for j, name in enumerate(model.simulator.outputs)}
        self._noise_outputs: list[tuple[list[int], int]] = []  # rows and a column of the simulation's
        for tree, rows in unknown.items():
            noise: Any = _TreeNoise(tree, columns)
            self._noise_outputs += [(rows, columns[name]) for name in noise.outputs]
            if tree in self.solved:
                noise = Estimated([tree], bounds=(by_name[tree].low, by_name[tree].high))
            self.groups.append(Observations(self.observed[rows], noise))
        if pulls:
            self.groups.append(Observations([pull.observed for pull in pulls], [pull.sigma for pull in pulls]))
        self.order = np.array(
            [*known, *(i for rows in unknown.values() for i in rows), *range(model.size, model.size + len(pulls))]
        )
        self._kept = np.array([name not in self.solved for name in by_name])
        self.nominal = np.array([row.number("nominalValue", "nan") for row in tables.parameters.values()])

    def whole(self, p: Array) -> Array:
        """All the table's parameters. Those that are solved for have their nominal values, or else 1."""
        whole = np.where(np.isnan(self.nominal), 1.0, self.nominal)
        whole[self._kept] = p
        return whole

    def __call__(self, p: Array) -> Array:
        whole = self.whole(p)
        has_laplace = bool(self.laplace.any())
        values, sigma, outputs = self.model(whole, with_noise=has_laplace)
        predicted = self._transform(values)
        if has_laplace:
            d = predicted - self.observed
            predicted = np.where(self.laplace, self.observed + np.sign(d) * np.sqrt(np.abs(2 * sigma * d)), predicted)
        predicted = np.append(predicted, [pull.predicted(whole[i]) for i, pull in self._pulls])[self.order]
        return np.concatenate([predicted, *(outputs[rows, column] for rows, column in self._noise_outputs)])

    def measures(self, whole: Array) -> tuple[float, float]:
        """−log(likelihood) and χ² of the measurements, as PEtab defines them."""
        values, sigma, _ = self.model(whole, with_noise=True)
        z = (self._transform(values) - self.observed) / sigma
        terms = np.where(self.laplace, 2 * np.abs(z) + _OF_LAPLACE, z * z) + np.log(2 * np.pi * sigma**2)
        return float(terms.sum() + self._stretch) / 2, float(z @ z)

    def _transform(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for name, rows in self._transformed.items():
                values[rows] = TRANSFORMS[name](values[rows])
        return values

    def _by_noise(
        self, tables: Tables, parameters: dict[str, Parameter]
    ) -> tuple[dict[int, float], dict[Tree, list[int]]]:
        """The σ of the measurements whose σ is known, and the other measurements by their formula.

        Each are in order of time, since the default search may fit the leading observations first.
        """
        fixed = {name: p.start for name, p in parameters.items() if p.fixed}
        known = {}
        unknown: dict[Tree, list[int]] = {}
        for name, one in self.model.observables.items():
            for i, row in enumerate(one.rows.tolist()):
                tree = replaced(self.model.noise_at(one, i), fixed)
                if PREDICTION in names_in(tree):
                    tables.observables[name].fail(f"a parameter of the noise cannot be called '{PREDICTION}'.")
                if names_in(tree):
                    unknown.setdefault(replaced(tree, {OBSERVED: _UNTRANSFORMED[one.transform]}), []).append(row)
                elif 0 < (sigma := float(evaluate(tree, {}))) < math.inf:
                    known[row] = sigma
                else:
                    tables.measurements[row].fail(f"its noise is {sigma:g}, but it must be above zero.")

        def time(row: int) -> float:
            return tables.measurements[row].number("time")

        in_order = {tree: sorted(rows, key=time) for tree, rows in unknown.items()}
        return {row: known[row] for row in sorted(known, key=time)}, in_order

    def _solvable(self, unknown: dict[Tree, list[int]], entries: list[Declared]) -> list[str]:
        """One that has a prior is searched, so that the posterior's samples weigh it by that."""
        model = self.model
        free = {entry.parameter.name for entry in entries if not entry.parameter.fixed}
        used = model.dynamic | {
            one.parameter.name for one in entries if one.parameter.prior or one.pull or one.is_of_value
        }
        used |= {name for tree in unknown if not isinstance(tree, str) for name in names_in(tree)}
        for one in model.observables.values():
            names = names_in(("", one.formula, one.noise if one.is_laplace else 0.0))
            leaves = [model.slots.leaf(i) for name in names if name in one.slots for i in set(one.slots[name])]
            used.update(names_in(("", *leaves)))
        solved = [tree for tree in unknown if tree in free and tree not in used]
        return [] if len(solved) == len(free) else solved
