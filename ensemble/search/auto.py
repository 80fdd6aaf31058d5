"""The default search."""

from dataclasses import dataclass

from ensemble.errors import check_count
from ensemble.search.multistart import Starts
from ensemble.search.strategy import Method, Situation, Strategy


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    _name = "auto"
    chains: int = 4

    def __post_init__(self) -> None:
        self._set(chains=check_count("chains", self.chains, most=100_000))

    def _strategy(self, now: Situation) -> Strategy:
        return Starts(None, None)
