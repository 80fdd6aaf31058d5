"""Finders choose the candidate starts of a local search by running the model, and so take steps of their own.

aliases.py            the valleys that lie in a row, along a period or a thickness
cma_es.py             an evolution strategy, for a plain cost
coordinate_search.py  each parameter at every size
features.py           a peak, a dip or a step, where the residuals are large
pursuit/              the terms of a sum, one at a time
"""

from ensemble.engine.protocol import Chains
from ensemble.problem.space import Space
from ensemble.records import Array, record


@record("auto.votes")
class Votes:
    """What finders have seen of the model. Each adds 1 for yes, and −1 for no."""

    windows: int = 0  # whether the leading residuals are smoother than the rest
    guides: int = 0  # whether its terms are peaks or waves

    def __add__(self, other: "Votes") -> "Votes":
        return Votes(self.windows + other.windows, self.guides + other.guides)


@record("auto.finder")
class Finder(Chains):
    @property
    def candidates(self) -> Array:
        """Once it is done."""
        return self.u

    @property
    def votes(self) -> Votes:
        return Votes()

    def most_evaluations(self, space: Space, linear: Array) -> int:
        """That it should take in one leg."""
        raise NotImplementedError
