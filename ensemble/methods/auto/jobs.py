"""The jobs of the default search, and the keys by which their legs are known again in a speculation."""

from enum import IntEnum
from typing import NamedTuple

from ensemble.engine.leg import Key
from ensemble.methods.auto.local_search import LocalSearch


class LegKind(IntEnum):
    """Of a leg. Its key is (number, kind, legs of the same job before it).

    Only proposals take new numbers, so the other kinds can come between them without changing them.
    """

    PROPOSAL = 0
    CONVERGING = 1  # has the number of the proposal that found the member
    DETECTION = 2
    LATE_START = 3  # has the number of its chain


class SearchJob(NamedTuple):
    """A local search, the number of the chain that it belongs to, the name of its proposal, and its next leg's key."""

    local_search: LocalSearch
    chain: int
    proposal: str
    key: Key = ()


def first_key(number: int, kind: LegKind) -> Key:
    return number, int(kind), 0
