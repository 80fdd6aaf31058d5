"""What the residuals of the best fit, and its parameters, add to the evidence."""

import numpy as np

from ensemble.engine.strategy import SearchContext
from ensemble.methods.auto import proposals, tuning
from ensemble.methods.auto.evidence import Evidence
from ensemble.methods.auto.proposals import fresh
from ensemble.problem.scatter import LEAST_TESTED, has_bump, is_patterned


def appraise_best(evidence: Evidence, search: SearchContext, exact: bool) -> None:
    """A fit that leaves only noise in its residuals has little room to be bettered."""
    objective = search.objective
    r = objective.residuals_in_order(search.best.r)
    evidence.patterned = not exact and is_patterned(r)
    evidence.explained = exact or (r.size >= LEAST_TESTED and not evidence.patterned)
    no_better = objective.is_featureless(search.best.r, search.best.predicted)
    evidence.featureless = no_better and not search.properties.linear.all()
    unfelt = _has_idle_parameter(search) and not exact
    evidence.unused = bool(unfelt and evidence.patterned)
    unexplained = fresh.is_open(search) and not evidence.explained
    # In a closed box, a dead term among many is common, and seldom a matter of size.
    few = (~search.properties.linear).sum() < tuning.SEVERAL_SHAPES
    dead = evidence.degenerate and (few or fresh.is_open(search))
    evidence.suspect = bool(dead or evidence.featureless or unfelt or unexplained) and proposals.may_sweep(search)
    is_sound = evidence.explained and not (evidence.degenerate or evidence.featureless or evidence.suspect)
    evidence.borne_out = search.rehearsed and evidence.searches == 1 and is_sound and (exact or not has_bump(r))


def _has_idle_parameter(search: SearchContext) -> bool:
    """One that has never had an effect. Or it has never had a slope, and is neither a step's position nor its width."""
    scales = search.objective.scales
    widest = max(map(np.ptp, scales.axes), default=0.0)
    flat = search.best.u[search.properties.stepped(search.objective)]
    is_astray = any(abs(value) > widest and scales.axis_around(value) is None for value in flat)
    return is_astray or bool(search.properties.undecided.any())


def is_groping(search: SearchContext) -> bool:
    """Whether amplitudes in odd units must be found by trial, as under constraints or a robust loss."""
    objective = search.objective
    is_solved_for = objective.linear | objective.undecided
    return objective.scales.odd and fresh.is_open(search) and not is_solved_for.any()
