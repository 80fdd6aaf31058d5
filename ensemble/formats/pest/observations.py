"""A control file's observations and prior information. PEST's phi is Σ(weight·residual)² over both."""

import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.formats.pest.control import Control, Entry
from ensemble.formats.pest.lines import Line, beside, some
from ensemble.formats.pest.matrices import Matrix
from ensemble.formats.pest.tables import LIMITS
from ensemble.formats.pest.uncertainty import among, read_covariance
from ensemble.problem.observations import MOST_CORRELATED, Observations
from ensemble.text.fortran_numbers import read_number

# How the names of groups of inequalities begin, as pyEMU reads them.
_UPPER_LIMITS = "less", "l_", ">@"
_LOWER_LIMITS = "greater", "g_", "<@"
# A term of an equation, such as "- 2.0 * log(b)": its sign, its factor, and a name within log() or a plain one.
_TERM = re.compile(r"\s*([-+]?)\s*(\S+?)\s*\*\s*(?:log\s*\(\s*([^\s()]+)\s*\)|([^\s()]+))")


class Observation(NamedTuple):
    """Also the right side of an equation of prior information."""

    name: str
    value: float
    weight: float
    group: str
    side: int = 0  # 1 for an upper limit, and −1 for a lower one
    equation: int | None = None  # its row of the prior information
    deviation: float | None = None  # of its noise, if a covariance file gives that

    @property
    def regularises(self) -> bool:
        return self.group.startswith("regul")


def read_observations(lines: list[Line]) -> list[Observation]:
    observations = []
    for line in lines:
        words = line.words(4)
        one = _observation(line, *words[:4])
        observations.append(one._replace(side=LIMITS[words[4]]) if line.file and len(words) > 4 else one)
    return observations


def _observation(line: Line, name: str, value: str, weight_text: str, group: str) -> Observation:
    weight = line.value(weight_text)
    group = group.lower()
    if weight < 0:
        line.fail("a weight cannot be negative.")
    side = group.startswith(_UPPER_LIMITS) - group.startswith(_LOWER_LIMITS)
    return Observation(name.lower(), line.value(value), weight, group, side)


def read_prior_information(control: Control, entries: dict[str, Entry]) -> tuple[list[Observation], Any]:
    """The right sides, and the sparse matrix of the left. It acts on the parameters, in log10 where they are log.

    As in pyEMU, an equation of regularisation is left out if it names a parameter that is not adjustable.
    """
    from scipy import sparse

    right_sides: list[Observation] = []
    left_out = []
    columns = {name: j for j, name in enumerate(entries)}
    terms_of: list[tuple[int, int, float]] = []
    for line in _joined(control.sections.get("prior information", [])):
        row = len(right_sides)
        left, _, right = line.text.lower().partition("=")
        value, weight, group = line._replace(text=right).words(3)[:3]
        label_and_terms = left.split(maxsplit=1)
        if len(label_and_terms) < 2 or _TERM.sub("", label_and_terms[1]).strip():
            line.fail("prior information must have the form 'label 1.0 * a - 2.0 * log(b) = value weight group'.")
        label, terms = label_and_terms
        names = [logged or plain for *_, logged, plain in _TERM.findall(terms)]
        if group.startswith("regul") and not all(_is_adjustable(name, entries) for name in names):
            left_out.append(label)
            continue
        terms_of += [(row, columns[name], factor) for name, factor in _factors(line, terms, entries)]
        right_sides.append(_observation(line, label, value, weight, group)._replace(equation=row))
    if left_out:
        control.notes.append(
            f"Left out of the regularisation, for a parameter that is not adjustable: {some(left_out)}."
        )
    rows, places, factors = np.reshape(terms_of, (-1, 3)).T
    return right_sides, sparse.csr_array(
        (factors, (rows.astype(int), places.astype(int))), (len(right_sides), len(entries))
    )


def _joined(lines: list[Line]) -> list[Line]:
    """A line that begins with & continues the one before."""
    joined: list[Line] = []
    for line in lines:
        if line.text.startswith("&") and joined:
            joined[-1] = Line(line.number, f"{joined[-1].text} {line.text[1:]}")
        else:
            joined.append(line)
    return joined


def _is_adjustable(name: str, entries: dict[str, Entry]) -> bool:
    return name in entries and entries[name].transform != "fixed"


def _factors(line: Line, terms: str, entries: dict[str, Entry]) -> list[tuple[str, float]]:
    factors = []
    for sign, factor, logged, plain in _TERM.findall(terms):
        name = logged or plain
        if not _is_adjustable(name, entries):
            line.fail(f"'{name}' is not an adjustable parameter. {suggestion(name, entries)}")
        if bool(logged) != (entries[name].transform == "log"):
            line.fail(f"'{name}' must be written as log({name}) if it is log-transformed, and only then.")
        size = line.value(factor)
        factors.append((name, -size if sign == "-" else size))
    return factors


def grouped(control: Control, given: list[Observation]) -> tuple[list[Observation], list[Observations]]:
    """In an order that keeps correlated ones together, and prior information last. And the same, as groups.

    Each has σ = 1/weight, unless its group's covariance file takes the place of that. A group of PEST's is cut wherever
    its weights turn to zero, or back.
    """
    files = _files_of_groups(control)
    whole = control.text("obscov") if control.text("obscov").lower() != "false" else ""
    control.beyond_version_1 |= bool(files or whole)
    listed = [one.name for one in given]
    matrix = None
    if whole:
        given, matrix = _under_obscov(control, given, files)

    def file_of(one: Observation) -> str:
        return files.get(one.group, whole * (one.deviation is not None)) if one.weight else ""

    def run_of(one: Observation) -> tuple[str, bool, str]:
        """Obscov joins the groups."""
        return file_of(one), one.weight > 0, one.group * (one.deviation is None)

    ordered = sorted(given, key=lambda one: (one.equation is not None, file_of(one), one.group * (one.group in files)))
    rows = []
    groups = []
    for (file, weighted, group), members in itertools.groupby(ordered, run_of):
        run = list(members)
        names, values, weights = zip(*(one[:3] for one in run), strict=True)
        path = beside(control.folder, file)
        if not file:
            groups.append(Observations(values, 1 / np.array(weights)) if weighted else Observations(values, weight=0))
        elif group:
            groups.append(_correlated(values, among(read_covariance(path, listed, names), names, path), path))
            sigmas = np.asarray(groups[-1].sigma).tolist()
            run = [one._replace(weight=1 / sigma, deviation=sigma) for one, sigma in zip(run, sigmas, strict=True)]
        else:
            assert matrix is not None
            widening = np.array([1 / (one.deviation or 1) / one.weight for one in run])
            groups.append(_correlated(values, among(matrix, names, path) * widening * widening[:, None], path))
        rows += run
    return rows, groups


def _under_obscov(
    control: Control, given: list[Observation], files: dict[str, str]
) -> tuple[list[Observation], Matrix]:
    """As in PESTPP-IES, it lowers a weight to 1/σ but never raises one, and what it leaves out has no weight."""
    data = {one.name: one for one in given if one.weight and one.equation is None and one.group not in files}
    with control.file("obscov") as path:
        matrix = read_covariance(path, [one.name for one in given], list(data))
        variances = dict(zip(matrix.rows, matrix.values.diagonal().tolist(), strict=True))
        if void := [name for name in data if variances.get(name, 1) <= 0]:
            raise InputError(f"{path} has a variance that is not above zero, for {some(void)}.")
    missing = [name for name, one in data.items() if name not in variances and not one.regularises]
    if missing:
        control.notes.append(f"{path.name} has nothing for {some(missing)}. What it leaves out has no weight.")
    for name in missing:
        data[name] = data[name]._replace(weight=0.0)
    for name in data.keys() & variances.keys():
        deviation = variances[name] ** 0.5
        data[name] = data[name]._replace(weight=min(data[name].weight, 1 / deviation), deviation=deviation)
    return [data.get(one.name, one) if one.equation is None else one for one in given], matrix


def _correlated(values: tuple[float, ...], covariance: Any, path: Path) -> Observations:
    """The covariance is sparse."""
    variances = covariance.diagonal()
    try:
        if covariance.count_nonzero() == np.count_nonzero(variances):
            return Observations(values, np.sqrt(np.maximum(variances, 0)))
        if len(values) > MOST_CORRELATED:
            raise InputError(f"it joins {len(values):,} values; the limit is {MOST_CORRELATED:,}.")
        return Observations(values, covariance=covariance.toarray())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _files_of_groups(control: Control) -> dict[str, str]:
    """Their covariance files. A number after a group's name is GTARG, its own target."""
    files: dict[str, str] = {}
    for line in control.sections.get("observation groups", []):
        name, *rest = line.words(1)
        files |= {name.lower(): word for word in rest if read_number(word) is None}
        if any(map(read_number, rest)):
            control.ignored.append(f"GTARG of '{name.lower()}'")
    return files
