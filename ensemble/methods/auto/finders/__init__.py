"""Finders choose the candidate starts of a local search by running the model, and so take steps of their own.

aliases.py            the valleys that lie in a row, along a period or a thickness
cma_es.py             an evolution strategy, for a plain cost
coordinate_search.py  each parameter at every size
pursuit.py            the terms of a sum, one at a time
"""

from ensemble.engine.protocol import Chains
from ensemble.problem.space import Space
from ensemble.records import Array, record


@record("auto.finder")
class Finder(Chains):
    @property
    def candidates(self) -> Array:
        """Once it is done."""
        return self.u

    @property
    def window_vote(self) -> int:
        """1 if it has found the leading residuals smoother than the rest, and −1 if it has found them not to be."""
        return 0

    def most_evaluations(self, space: Space, linear: Array) -> int:
        """That it should take in one leg."""
        raise NotImplementedError
