"""The moves of the default search, and their first shares. Each move makes the candidate starts of one attempt."""

from ensemble.methods.anatomy import Part
from ensemble.search.strategy import Situation
from ensemble.search.ventures.derived import DERIVED, Parent
from ensemble.search.ventures.fresh import FRESH

__all__ = ["DERIVED", "FRESH", "Parent", "opening", "priors"]

# The share of the evaluations that each move begins with: for residuals, for a sum of parts, and for a plain cost.
_PRIORS = {
    "uniform": (0.6, 0.6, 0.5),
    "magnitude": (0.6, 0.5, 0.2),
    "widen": (5.0, 0.6, 0.0),
    "evolve": (0.0, 0.0, 30.0),
    "redraw": (1.0, 0.5, 0.5),
    "scan": (1.0, 0.7, 0.5),
    "hop": (1.0, 0.4, 2.0),
    "cross": (0.5, 0.2, 1.0),
    "rewind": (3.0, 0.0, 0.0),
    "replace": (1.0, 4.0, 0.0),
    "split": (0.3, 2.0, 0.0),
    "graft": (0.3, 1.5, 0.0),
    "swap": (1.0, 0.2, 0.0),
}


def opening(now: Situation) -> list[str]:
    """The first moves of every search."""
    given = ["start"] * len(now.given)
    return [*given, "magnitude", "uniform"] if now.objective.least_squares else [*given, "uniform", "evolve"]


def priors(now: Situation, parents: bool, parts: list[Part]) -> dict[str, float]:
    """The moves that can be made, and their first shares."""
    kind = 2 if not now.objective.least_squares else int(bool(parts and parts[0].amplitudes.size))
    barred = set() if parts else {"replace", "split", "graft", "swap"}
    barred |= set() if parents else set(DERIVED)
    barred |= (
        set() if (now.facts.size or 0) >= 4 * now.objective.space.n and now.objective.plain else {"widen", "rewind"}
    )
    return {name: shares[kind] for name, shares in _PRIORS.items() if shares[kind] and name not in barred}
