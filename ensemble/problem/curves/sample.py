"""A curve's problem on a sample of its rows, or of its data sets."""

from dataclasses import replace

import numpy as np

from ensemble.problem.curves.assembly import Layout, assembled
from ensemble.problem.curves.formulas import FormulaCurve
from ensemble.problem.curves.rows import rows_of
from ensemble.problem.observations import ESTIMATE, Observations, is_complex, noise_text, per_row_of
from ensemble.problem.problem import Problem, definition_of, with_definition
from ensemble.problem.registered import LOSSES
from ensemble.problem.sets import Sets
from ensemble.records import Array, take

ROWS = 10_000  # With fewer, a formula's time is mostly Python's own.
_LEAST_WHOLE = 10 * ROWS
_SETS = 4  # of each kind in a sample; the search's work grows quickly with their number


def sample_of(problem: Problem) -> Problem | None:
    """None if the rows are few, or if the cost is more than a sum of squares with one term for each."""
    whole = definition_of(problem)
    info = whole.info
    if not isinstance(info.curve, FormulaCurve) or len(whole.groups) != 1:
        return None
    (group,) = whole.groups
    is_more = whole.loss or whole.likelihood or whole.priors.size or whole.constraints or whole.preference
    is_tangled = info.sets or info.sigma_x or info.jumping or is_complex(group) or group.covariance is not None
    if group.values.size < _LEAST_WHOLE or is_more or is_tangled or noise_text(group) not in (None, ESTIMATE):
        return None

    # One is drawn from each stretch of rows. A fixed stride could fall in step with a period of the data.
    edges = np.linspace(0, group.values.size, ROWS + 1).astype(int)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    columns = {name: column[rows] for name, column in info.columns.items()}
    model = info.curve.bind([p.name for p in problem.parameters], columns, ROWS)
    sigma = noise_text(group) if group.sigma is None else group.sigma[rows]
    part = replace(
        whole,
        model=model.values,
        jacobian=whole.jacobian and model.jacobian,
        groups=[Observations(group.values[rows], sigma)],
        info=replace(info, columns=columns),
    )
    return with_definition(problem, part)


def telling_sets(problem: Problem) -> Array:
    """The numbers of those to search first: some whose data vary most, and some from all over."""
    whole = definition_of(problem)
    assert whole.info.sets is not None
    count = len(whole.info.sets.labels)
    of_row = whole.info.sets.of_row
    y = np.concatenate([_as_given(group.values, group) for group in whole.groups])
    sizes = np.bincount(of_row)
    variances = np.bincount(of_row, np.abs(y) ** 2) / sizes - (np.bincount(of_row, y.real) / sizes) ** 2
    return np.union1d(np.argsort(-variances, kind="stable")[:_SETS], np.linspace(0, count - 1, _SETS).astype(int))


def sample_of_sets(problem: Problem, chosen: Array) -> Problem:
    """The `chosen` sets alone. Nothing may join one set to another."""
    whole = definition_of(problem)
    info = whole.info
    assert info.sets is not None
    kept = np.isin(info.sets.of_row, chosen)
    sets = Sets([info.sets.labels[i] for i in chosen], np.searchsorted(chosen, info.sets.of_row[kept]), info.sets.each)
    left_out = {own for name in sets.each for own in {*info.sets.names_for(name)} - {*sets.names_for(name)}}
    parameters = [p for p in problem.parameters if p.name not in left_out]
    groups = []
    first = 0
    for group in whole.groups:
        y = _as_given(group.values, group)
        rows = kept[first : first + y.size]
        first += y.size
        if rows.any():
            sigma = noise_text(group) if group.sigma is None else _as_given(group.sigma, group)[rows]
            groups.append(Observations(y[rows], sigma, None, group.weight, **take(per_row_of(group), rows)))
    columns = {name: column[kept] for name, column in info.columns.items()}
    layout = Layout(sets, sigma_x={name: column[kept] for name, column in info.sigma_x.items()})
    x = rows_of(info.x, np.flatnonzero(kept), kept.size)
    loss = whole.likelihood if whole.likelihood in LOSSES else None
    part = assembled(info.curve, x, columns, parameters, groups, layout, loss=loss)
    own = definition_of(part)
    own.info.description = info.description
    own.info.linear = info.linear
    own.info.jumping = info.jumping
    return with_definition(part, replace(own, loss=whole.loss, absolute_sigma=whole.absolute_sigma))


def _as_given(values: Array, group: Observations) -> Array:
    """Complex ones are kept as their real parts, followed by their imaginary parts."""
    return np.array([1, 1j]) @ values.reshape(2, -1) if is_complex(group) else values
