"""What a control file says to the regularised method and to the smoother.

A fault in it is kept until a method that needs that part is chosen, so that it stops nothing else.
"""

from collections.abc import Callable, Container, Sequence
from pathlib import Path

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.pest.control import Control, Entry
from ensemble.formats.pest.lines import some
from ensemble.formats.pest.observations import Observation
from ensemble.formats.pest.options import INVERSIONS, REGULARIZED, SMOOTHER
from ensemble.formats.pest.realizations import SAME_VALUE, read_realizations
from ensemble.formats.pest.restart import note_posterior, read_restart
from ensemble.formats.pest.review import options_for, refusals
from ensemble.formats.pest.uncertainty import priors_from, read_covariance
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS, MOST_REALIZATIONS, Inversion
from ensemble.problem.parameter import Parameter
from ensemble.records import Array

_USUAL_WEIGHT_FACTORS = 1e-10, 1e10  # WFMIN and WFMAX, as the manuals advise them; they are meant as no limits
_LEAST_NOPTMAX = -2


def read_inversion(
    control: Control,
    path: Path,
    entries: dict[str, Entry],
    parameters: Sequence[Parameter],
    rows: list[Observation],
    equations: Callable[[Array], Array],
) -> Inversion:
    reader = _Reader(control, entries, parameters, rows)
    faults = list(refusals(control))
    for methods, read in (
        (INVERSIONS, reader.iterations),
        (INVERSIONS, reader.prior),
        (REGULARIZED, reader.regularisation),
        (SMOOTHER, reader.size),
        (SMOOTHER, reader.ensemble),
        (SMOOTHER, lambda: read_restart(control, parameters, rows, equations, reader.given)),
        (SMOOTHER, reader.noise),
    ):
        try:
            read()
        except InputError as error:
            faults.append((methods, str(error)))
    for methods, fault in faults:
        for method in methods:
            reader.given.faults.setdefault(method, []).append(f"{path}, {fault}")
    reader.given.options = {method: options_for(method, control) for method in INVERSIONS}
    return reader.given


class _Reader:
    """Each public method fills in a part of `given`."""

    def __init__(
        self, control: Control, entries: dict[str, Entry], parameters: Sequence[Parameter], rows: list[Observation]
    ) -> None:
        self._control = control
        self._entries = entries
        self._parameters = parameters
        self._rows = rows
        self._free = [p.name for p in parameters if not p.fixed]
        regularising = np.array([one.regularises and one.weight > 0 for one in rows])
        self.given = Inversion(regularising=regularising, weights_are_sigmas=True)

    def iterations(self) -> None:
        noptmax = self._control.number("noptmax")
        if noptmax is not None and (noptmax < _LEAST_NOPTMAX or noptmax % 1):
            self._control.settings["noptmax"].fail(f"NOPTMAX must be a whole number, from {_LEAST_NOPTMAX} up.")
        self.given.noptmax = None if noptmax is None else int(noptmax)

    def regularisation(self) -> None:
        control = self._control
        given = self.given
        given.target = self._positive("phimlim")
        given.accept = control.number("phimaccept")
        given.fraction = min(max(control.number("fracphim") or 0.0, 0.0), 1.0) % 1
        given.balance = int(control.number("iregadj") or 0)
        least = control.number("wfmin") or 0.0
        most = self._positive("wfmax") or np.inf
        if least > most:
            control.settings["wfmin"].fail("WFMIN is above WFMAX.")
        given.least_weight = least**2 if least > _USUAL_WEIGHT_FACTORS[0] else None
        given.most_weight = most**2 if most < _USUAL_WEIGHT_FACTORS[1] else None

    def prior(self) -> None:
        """A parameter's spread is from parcov, or else its standard_deviation, or else its bounds."""
        control = self._control
        self.given.sigmas_in_box = self._positive("par_sigma_range")
        if control.flag("enforce_tied_bounds"):
            self.given.widths = np.array([self._entries[name].width for name in self._free])
        deviations = self._deviations("parameter data", self._free, "Its bounds serve")
        if not control.text("parcov"):
            self.given.priors = priors_from(None, deviations, self._parameters) if deviations else None
            return
        with control.file("parcov") as path:
            matrix = read_covariance(path, list(self._entries), self._free)
            self.given.priors = priors_from(matrix, deviations, self._parameters)
        covered = set(matrix.rows)
        if missing := [name for name in self._free if name not in covered and name not in deviations]:
            control.notes.append(f"{path.name} has nothing for {some(missing)}. The bounds serve in its place.")
        if both := [name for name in deviations if name in covered]:
            control.notes.append(f"{path.name} takes the place of the standard_deviation of {some(both)}.")
        self._note_strangers(path, matrix.rows, self._entries)

    def size(self) -> None:
        """The number of realisations, and the rules for dropping them."""
        control = self._control
        size = control.number("ies_num_reals")
        if size is not None and not FEWEST_REALIZATIONS <= size <= MOST_REALIZATIONS:
            control.settings["ies_num_reals"].fail(
                f"ies_num_reals must be from {FEWEST_REALIZATIONS} to {MOST_REALIZATIONS:,}."
            )
        self.given.realizations = None if size is None else int(size)
        self.given.drops_conflicts = control.flag("ies_drop_conflicts")
        self.given.conflict_sigmas = abs(control.number("ies_pdc_sigma_distance") or 0) or None
        self.given.bad_misfit = self._positive("ies_bad_phi")
        self.given.bad_sigmas = control.number("ies_bad_phi_sigma")
        if self.given.bad_sigmas is not None and (self.given.bad_sigmas < -100 or not self.given.bad_sigmas):
            control.settings["ies_bad_phi_sigma"].fail("ies_bad_phi_sigma must be above zero, or minus a percentile.")

    def ensemble(self) -> None:
        control = self._control
        given = self.given
        given.lists_base = control.flag("ies_include_base", True)
        given.by_rows = control.flag("ies_csv_by_reals", True)
        given.chosen = control.text("ies_run_realname")
        if control.text("ies_parameter_ensemble"):
            self._given_ensemble()
        if given.chosen and given.chosen not in [*(given.names or ()), *[BASE] * (given.base is not None)]:
            control.settings["ies_run_realname"].fail(f"ies_par_en has no realisation '{given.chosen}'.")

    def _given_ensemble(self) -> None:
        control = self._control
        given = self.given
        starts = {p.name: float(p.start or 0) for p in self._parameters}
        with control.file("ies_parameter_ensemble") as path:
            given.names, given.ensemble, given.base, unused = read_realizations(
                path, starts, set(self._free), given.by_rows
            )
            if len(given.names) > MOST_REALIZATIONS and not given.realizations:
                raise InputError(f"it has over {MOST_REALIZATIONS:,} realisations. Set ies_num_reals, to use fewer.")
        given.prior_from_draws = not control.text("parcov")
        given.lists_base |= given.base is not None
        self._note_strangers(path, unused, self._entries)
        note_posterior(control, path, self._parameters, self._rows, given)
        self._keep_fixed_values(path, np.array(list(starts.values())))

    def _keep_fixed_values(self, path: Path, starts: Array) -> None:
        """The answer's one point has the control file's. So a base with others is run as a realisation too."""
        given = self.given
        assert given.ensemble is not None and given.names is not None
        fixed = np.array([p.fixed for p in self._parameters])
        if given.base is not None and not np.allclose(given.base[fixed], starts[fixed], SAME_VALUE, 0):
            given.names = [BASE, *given.names]
            given.ensemble = np.vstack([given.base, given.ensemble])
        varies = fixed & ~np.isclose(given.ensemble, starts, SAME_VALUE, 0).all(axis=0)
        given.varying = np.flatnonzero(varies) if varies.any() else None
        if names := [self._parameters[j].name for j in np.flatnonzero(varies)]:
            self._control.notes.append(
                f"Fixed, at each realisation's own value in {path.name}: {some(names)}. "
                "The one best fit has the control file's."
            )

    def noise(self) -> None:
        control = self._control
        if control.flag("ies_no_noise"):
            if control.text("ies_observation_ensemble"):
                name = control.spelt("ies_observation_ensemble")
                control.settings["ies_no_noise"].fail(f"ies_no_noise and {name} contradict each other. Remove one.")
            self.given.noise_sigma = np.zeros(len(self._rows))
        elif control.text("ies_observation_ensemble"):
            self._given_noise()
        else:
            self._drawn_noise()

    def _drawn_noise(self) -> None:
        """Its size is from a covariance file, or else a standard_deviation, or else the weight."""
        rows = self._rows
        control = self._control
        deviations = self._deviations("observation data", [one.name for one in rows if one.weight], "Its weight serves")
        if both := [one.name for one in rows if one.deviation and one.name in deviations]:
            control.notes.append(f"A covariance file takes the place of the standard_deviation of {some(both)}.")
        if deviations or any(one.deviation and one.weight < 1 / one.deviation for one in rows):
            sigmas = [one.weight and (one.deviation or deviations.get(one.name, 1 / one.weight)) for one in rows]
            self.given.noise_sigma = np.array(sigmas, float)
        lows, highs = (control.numbers("observation data", column) for column in ("lower_bound", "upper_bound"))
        if lows or highs:
            bounds = np.array([(lows.get(one.name, -np.inf), highs.get(one.name, np.inf)) for one in rows])
            self.given.noise_bounds = bounds.T - [one.value for one in rows]

    def _given_noise(self) -> None:
        """As in PEST++, its realisations are paired with the parameters' by name if they can be, and else in order."""
        given = self.given
        rows = self._rows
        is_datum = np.array([one.weight > 0 and one.equation is None and not one.regularises for one in rows])
        values = {one.name: one.value for one, counts in zip(rows, is_datum, strict=True) if counts}
        observed = np.array(list(values.values()))
        with self._control.file("ies_observation_ensemble") as path:
            names, noisy, base, unused = read_realizations(path, values, values, given.by_rows)
            noisy = np.vstack([observed if base is None else base, noisy])
            moved = np.flatnonzero(is_datum)[~np.isclose(noisy, observed, SAME_VALUE, 0).all(axis=0)]
            if limits := [rows[i].name for i in moved if rows[i].side]:
                raise InputError(f"a limit cannot have noise. Give {some(limits)} the obsval in every realisation.")
            paired = self._paired(names)
        given.noise = np.zeros((len(paired) + 1, len(rows)))
        given.noise[:, is_datum] = noisy[[0, *paired]] - observed
        self._note_strangers(path, unused, {one.name for one in rows})

    def _paired(self, names: list[str]) -> list[int]:
        """For each realisation of the parameters, its place among these, counted from 1. That of a base is 0."""
        given = self.given
        given.names = given.names or names
        others = [name for name in given.names if name != BASE]
        if len(names) < min(len(others), given.realizations or len(others)):
            raise InputError(
                f"it has {len(names):,} realisations, but the parameters have {len(others):,}. "
                "Set ies_num_reals to the smaller number."
            )
        others = others[: len(names)]
        places = {name: i for i, name in enumerate(names if set(others) <= set(names) else others, 1)}
        return [0] * (BASE in given.names) + [places[name] for name in others]

    def _deviations(self, section: str, names: list[str], instead: str) -> dict[str, float]:
        """As in PEST++, one that is not above zero counts as missing."""
        stated = self._control.numbers(section, "standard_deviation")
        if void := [name for name in names if stated.get(name, 1) <= 0]:
            self._control.notes.append(f"The standard_deviation of {some(void)} is not above zero. {instead} instead.")
        return {name: stated[name] for name in names if stated.get(name, 0) > 0}

    def _note_strangers(self, path: Path, names: list[str], known: Container[str]) -> None:
        if strangers := [name for name in names if name not in known]:
            self._control.notes.append(f"Ignored in {path.name}, as not in the control file: {some(strangers)}.")

    def _positive(self, name: str) -> float | None:
        value = self._control.number(name)
        if value is not None and value <= 0:
            self._control.settings[name].fail(f"{name} must be above zero.")
        return value
