"""Going on from the files of an earlier history match: rightly, by `ies_restart_…`; or wrongly, as the prior."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.pest import written
from ensemble.formats.pest.control import Control
from ensemble.formats.pest.lines import some
from ensemble.formats.pest.observations import Observation
from ensemble.formats.pest.realizations import Realizations, read_realizations
from ensemble.formats.programs.workspace import is_ours
from ensemble.problem.definition import BASE, FEWEST_REALIZATIONS, Inversion
from ensemble.problem.parameter import Parameter
from ensemble.records import Array

_PARAMETERS = "ies_restart_parameter_ensemble"
_OUTPUTS = "ies_restart_observation_ensemble"
_LATER_ITERATION = re.compile(r".*\.0*[1-9][0-9]*\.par\.\w+")  # as PEST++ names its files
_WAY_ON = (
    "To go on from a run, raise NOPTMAX and --resume it. Or give its prior as ies_par_en, and its last ensemble as "
    "ies_restart_par_en and ies_restart_obs_en."
)


def note_posterior(
    control: Control, path: Path, parameters: Sequence[Parameter], rows: list[Observation], given: Inversion
) -> None:
    """`path` is that of the ensemble that is given as the prior."""
    assert given.ensemble is not None
    columns = dict(zip((p.name for p in parameters), given.ensemble.T, strict=True))
    run, source = written.source_of(columns, [path.parent, control.folder]) or ("", None)
    if source is not None and source.data == written.data_digest(rows):
        given.counts_twice = (
            f"{path.name} is the posterior of {run}. As a prior, it would count the data twice. {_WAY_ON}"
        )
    elif source is not None or _LATER_ITERATION.fullmatch(path.name) or (is_ours(path) and ".0.par." not in path.name):
        control.notes.append(
            f"{path.name} seems to be a posterior. Any data that it was fitted to will count twice. {_WAY_ON}"
        )


def read_restart(
    control: Control,
    parameters: Sequence[Parameter],
    rows: list[Observation],
    equations: Callable[[Array], Array],
    given: Inversion,
) -> None:
    """The realisations that either file lacks are dropped. `equations` gives the values of the prior information."""
    options = [option for option in (_PARAMETERS, _OUTPUTS) if control.text(option)]
    if not options:
        return
    if given.ensemble is None or given.names is None:
        control.settings[options[0]].fail(
            f"{control.spelt(options[0])} needs ies_par_en, for the prior that it came from."
        )
    starts = {p.name: float(p.start or 0) for p in parameters}
    observed = {one.name: one.value for one in rows if one.equation is None}
    needs = {_PARAMETERS: (starts, {p.name for p in parameters if not p.fixed}), _OUTPUTS: (observed, set(observed))}
    tables = {}
    for option in options:
        with control.file(option) as path:
            tables[option] = _by_name(read_realizations(path, *needs[option], given.by_rows), given.names, path)
    is_kept = np.array([all(name in table for table in tables.values()) for name in given.names])
    if lost := [name for name, flag in zip(given.names, is_kept, strict=True) if not flag]:
        control.notes.append(f"Left out, as the restart lacks them: the realisations {some(lost)}.")
    given.names = [name for name in given.names if name not in lost]
    given.ensemble = given.ensemble[is_kept]
    base, x = given.base, given.ensemble
    if table := tables.get(_PARAMETERS):
        base, x = given.restart = table.get(BASE), np.array([table[name] for name in given.names])
    if table := tables.get(_OUTPUTS):
        given.outputs = np.full((1 + len(x), len(rows)), np.nan)
        for row, (name, p) in enumerate(zip([BASE, *given.names], [base, *x], strict=True)):
            if p is not None and name in table and (row or BASE not in given.names):
                given.outputs[row] = np.append(table[name], equations(p))


def _by_name(table: Realizations, names: list[str], path: Path) -> dict[str, Array]:
    """As in PEST++, they are paired in order if their names are others, but as many."""
    others = [name for name in names if name != BASE]
    is_renamed = len(table.names) == len(others) and not set(table.names) & set(others)
    rows = dict(zip(others if is_renamed else table.names, table.values, strict=True))
    if len(rows.keys() & set(others)) < FEWEST_REALIZATIONS:
        raise InputError(f"{path} has fewer than {FEWEST_REALIZATIONS} of the realisations of ies_par_en.")
    return rows if table.base is None else rows | {BASE: table.base}
