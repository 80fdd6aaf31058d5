"""The parts of the default search that `ablation.py` can leave out. Each is a list of patches."""

from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np

from ensemble.methods.auto import (
    learning,
    local_search,
    operator_selection,
    population,
    proposals,
    screening,
    strategy,
    tuning,
)
from ensemble.methods.auto.finders.pursuit import frequencies, positions
from ensemble.methods.auto.proposals import PROPOSALS, fresh
from ensemble.methods.local.marquardt import (
    broyden,
    damping,
    geodesic,
    projection,
    restarts,
    second_order,
    sharing,
    termination,
)


def proposal(name):
    """Wherever the search would have made it, it makes another."""
    choose = strategy.AutoStrategy._choose_proposal

    def other(*arguments):
        chosen = choose(*arguments)
        return fresh.uniform if chosen.name == name else chosen

    weights = proposals.weights
    return [
        patch.object(strategy.AutoStrategy, "_choose_proposal", other),
        patch.object(proposals, "weights", lambda now: {k: w for k, w in weights(now).items() if k != name}),
    ]


def setting(owner, **values):
    return lambda: [patch.object(owner, name, value) for name, value in values.items()]


def nothing(*arguments):
    return None


def no_components(*arguments):
    return []


NEEDED = "start", "uniform", "converge"  # The first two have no stand-in, and the third only lists the runners-up.
bases = screening.bases
PARTS = {name: partial(proposal, name) for name in PROPOSALS if name not in NEEDED} | {
    "building a sum first": setting(proposals, looks_like_a_sum=nothing),
    "matched filter": setting(positions, _LEAST_PEAKS=np.inf, _ONLY_SLIDES=np.inf),
    "periodogram": setting(frequencies, _UNLIKE=-1, _UNLIKE_BY_CHANCE=-1),
    "shared differences": setting(sharing, _APART=-1),
    "layers from bounds": lambda: [
        patch.object(one, "components_from_bounds", no_components) for one in (strategy, learning)
    ],
    "branching": setting(population.Population, branch=lambda *_: False),
    "stale members": setting(tuning, STALE_TRIES=10**9),
    "ranking fresh starts": setting(operator_selection.OperatorSelection, rank_fresh=nothing),
    "window votes": setting(tuning, WINDOW_VOTE=1, SMOOTHER=-1),
    "growing effort": setting(tuning, FRESH=tuning.FRESH._replace(most=1)),
    "shared columns": setting(screening, bases=lambda context, u, linear, _: bases(context, u, linear, False)),
    "simplex after a stall": setting(local_search, simplex_after=nothing),
    "pruning trapped descents": setting(termination, _TRAPPED=(-1, 0), _LOOSE=(-1, 0)),
    "pruning slow descents": setting(tuning, PATIENCE=np.inf, SLOPPY_PATIENCE=np.inf),
    "brake": setting(damping, _FULL_BRAKE=np.inf),
    "approach to bounds": setting(damping, _APPROACH=np.ones(4)),
    "geodesic correction": setting(geodesic.Geodesic, bettered=nothing),
    "secant steps": setting(broyden.Secant, after_step=nothing),
    "second order": setting(second_order.SecondOrder, after_step=nothing),
    "revival": setting(restarts.Revival, after_tests=nothing),
    "going round": setting(restarts.GoingRound, after_tests=nothing),
    "Jacobian at the trial": setting(projection.Projected, _with_trial_kept=lambda self, context, solved, *_: solved),
    "constant columns": setting(projection.Projected, _note_constant_columns=nothing),
}


@contextmanager
def left_out(names):
    with ExitStack() as stack:
        for name in names:
            for change in PARTS[name]():
                stack.enter_context(change)
        yield
