"""Very many data sets, as blocks of coordinates and of residuals.

A dense Jacobian of s sets grows as s², and nearly all of it is zeros. So a fit of many sets is solved by blocks
(`numerics/block_squares.py`), provided that each residual depends only on the shared parameters and its own set's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.problem.definition import Definition
from ensemble.problem.formula import Formula
from ensemble.problem.observations import NoiseFormula, noise_of
from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.sets import ColumnGrouping
from ensemble.records import Array

MANY_SETS = 50  # With no more, a dense Jacobian is as quick, and the search has all its proposals.


class Blocks(NamedTuple):
    shared: Array  # the coordinates that all sets have
    own: Array  # (sets, names): those that each has for itself; −1 where that parameter is not free
    set_of_residual: Array  # The prior of a shared parameter belongs to a further set, after the last.

    def by_set(self, terms: Array) -> Array:
        """Sums over the residuals of each set, with that further one."""
        return np.bincount(self.set_of_residual, terms, len(self.own) + 1)

    def own_values(self, u: Array) -> Array:
        """(sets, names), with zero for a parameter that is not free."""
        return np.append(u, 0.0)[self.own]

    def with_own(self, u: Array, values: Array) -> Array:
        """A copy of `u`, with these values of the sets' own coordinates."""
        longer = np.append(u, 0.0)
        longer[self.own] = values
        return longer[:-1]


def blocks_of(
    definition: Definition, parameters: Sequence[Parameter], grouping: ColumnGrouping | None, own: Array
) -> Blocks | None:
    """None if the sets are few, or if anything joins one to another. `own` holds their coordinates."""
    count = len(own)
    if grouping is None or count <= MANY_SETS or (own < 0).all() or _is_joined(definition):
        return None
    set_of = np.full(len(parameters), count)
    set_of[grouping.own] = np.arange(count)[:, None]
    by_name = {p.name: number for p, number in zip(parameters, set_of, strict=True)}
    for p in parameters:
        if p.integer or (
            p.expr and any(by_name[used] not in (count, by_name[p.name]) for used in Formula(p.expr).names)
        ):
            return None
    of_data = grouping.set_of_output[: sum(group.values.size for group in definition.groups)]
    of_priors = [by_name[p.name] for p in parameters if p.prior and not p.fixed]
    shared = np.flatnonzero([by_name[p.name] == count for p in parameters if is_free(p)])
    return Blocks(shared, own[:, (own >= 0).any(axis=0)], np.append(of_data, of_priors).astype(int))


def _is_joined(definition: Definition) -> bool:
    groups = definition.groups
    by_noise = any(group.covariance is not None or isinstance(noise_of(group), NoiseFormula) for group in groups)
    return bool(by_noise or definition.joint_priors or definition.preference)
