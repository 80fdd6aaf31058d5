"""From a method's request to the call that answers it, where the two differ.

Points for several data sets are packed into fewer runs (`problem/sets.py`). A model that gives its derivatives with its
values has those kept, so that a request for them takes no run. A point of a stochastic model may be run several
times, for the mean.
"""

from typing import NamedTuple

import numpy as np

from ensemble.engine.calls import Call, Failure, Output
from ensemble.engine.leg import Leg
from ensemble.engine.protocol import Ask, Chains
from ensemble.problem.objective import Objective
from ensemble.problem.outputs import BOTH
from ensemble.problem.sets import Packed
from ensemble.records import Array

_KEPT_CALLS = 3  # A step may try a point and a bent one, and then solve for its linear parameters.


class Needed(NamedTuple):
    """The model runs that a request takes."""

    call: Call
    chain: Array  # that each is charged to
    packed: Packed | None = None
    repeats: int = 1  # of each point, in successive rows


def needed_for(objective: Objective, leg: Leg, ask: Ask, p: Array) -> Needed:
    """`p` holds the request's points, in natural units."""
    call = Call(ask.kind, p, leg.properties.output_size, (leg.seed, *leg.owner))
    needed = _once(objective, leg.chains, ask, call)
    if not (repeats := ask.repeats or leg.properties.repeats):
        return needed
    draws = tuple(range(1, 1 + repeats)) * len(needed.chain)  # Draw 0 is that of a point that is not repeated.
    call = needed.call._replace(p=needed.call.p.repeat(repeats, axis=0), draws=draws)
    return Needed(call, needed.chain.repeat(repeats), needed.packed, repeats)


def _once(objective: Objective, chains: Chains, ask: Ask, call: Call) -> Needed:
    if objective.together:
        if ask.kind == "values":
            return Needed(call._replace(kind=BOTH), ask.chain)
        kept = _kept(chains)
        unknown = np.array([row.tobytes() not in kept for row in call.p], bool)
        return Needed(call._replace(kind=BOTH, p=call.p[unknown]), ask.chain[unknown])
    if objective.grouping is not None and ask.kind == "values" and (packed := objective.grouping.pack(call.p)):
        return Needed(call._replace(p=packed.p), ask.chain[packed.first], packed)
    return Needed(call, ask.chain)


def answer(objective: Objective, chains: Chains, ask: Ask, p: Array, needed: Needed, output: Output) -> Output:
    """The output for the request's own points, from that of its runs."""
    if needed.repeats > 1:
        output = _averaged(output, needed.repeats)
    if needed.call.kind == BOTH:
        return _separated(objective, chains, ask, p, needed, output)
    if needed.packed is None:
        return output
    assert objective.grouping is not None
    values = None if output.values is None else objective.grouping.unpack(needed.packed, output.values)
    failures: dict[int, Failure] = {}
    for run, failure in output.failures.items():
        failures |= dict.fromkeys(np.flatnonzero((needed.packed.run_of == run).any(axis=1)).tolist(), failure)
    return Output(values, failures)


def _averaged(output: Output, repeats: int) -> Output:
    """Over the runs that worked. A point has failed if none did."""
    failures = {row // repeats: failure for row, failure in output.failures.items()}
    if output.values is None:
        return Output(None, failures)
    runs = output.values.reshape(-1, repeats, *output.values.shape[1:])
    worked = np.isfinite(runs).all(axis=tuple(range(2, runs.ndim)), keepdims=True)
    mean = np.sum(runs, axis=1, where=worked) / worked.sum(axis=1)
    return Output(mean, {row: failure for row, failure in failures.items() if not np.isfinite(mean[row]).all()})


def let_go(objective: Objective, chains: Chains) -> None:
    """After a step, only the derivatives at the chains' own points can be of use."""
    if chains.derivatives:
        points = {row.tobytes() for row in objective.space.natural(chains.u)} if not chains.done else set()
        calls = [(p, slopes, [row.tobytes() in points for row in p]) for p, slopes in chains.derivatives]
        chains.derivatives = tuple((p[wanted], slopes[wanted]) for p, slopes, wanted in calls if any(wanted))


def _kept(chains: Chains) -> dict[bytes, Array]:
    return {row.tobytes(): one for p, slopes in chains.derivatives for row, one in zip(p, slopes, strict=True)}


def _separated(objective: Objective, chains: Chains, ask: Ask, p: Array, needed: Needed, output: Output) -> Output:
    run_at = needed.call.p[:: needed.repeats]
    kept = _kept(chains)
    if output.values is not None:
        chains.derivatives = (*chains.derivatives, (run_at, output.values[:, :, 1:]))[-_KEPT_CALLS:]
    if ask.kind == "values":
        return Output(None if output.values is None else output.values[:, :, 0].copy(), output.failures)
    kept |= _kept(chains)
    missing = np.full((needed.call.size or 1, p.shape[1]), np.nan)
    slopes = np.array([kept.get(row.tobytes(), missing) for row in p])
    return Output(slopes if ask.kind == "jacobian" else slopes[:, 0], {})
