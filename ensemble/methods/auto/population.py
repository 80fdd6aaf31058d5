"""The population: a few distinct minima, each the present state of a chain.

A child that is better than its parent takes its place. Whichever of the two loses may begin a chain of its own, since a
near miss is often one more step from the answer. `learning.py` bars that where the bounds are many decades apart.

The end of a fresh start has no parent. It takes an empty place, or that of a stale member, or that of the worst if it
is better.
"""

from dataclasses import field, replace

import numpy as np

from ensemble.methods.auto import tuning
from ensemble.numerics.draws import pick
from ensemble.records import Array, record


@record("auto.member")
class Member:
    chain: int
    u: Array
    cost: float
    relative_uncertainty: Array  # of each coordinate, from 0 to 1
    converged: bool  # its descent was carried to the end
    tries: int = 0  # as a parent, since it last advanced
    found_by: int = 0  # the number of the proposal
    offshoot: bool = False  # Its chain has branched from another, and so gives no independent evidence.


@record("auto.population")
class Population:
    members: list[Member] = field(default_factory=list)  # best first

    def choose(self, rng: np.random.Generator) -> Member:
        """A parent: the better members more often, and those that have long been tried in vain less."""
        weights = [
            tuning.RANK_DECAY**rank / (1 + member.tries / tuning.STALE_TRIES)
            for rank, member in enumerate(self.members)
        ]
        member = self.members[pick(rng, weights)]
        member.tries += 1
        return member

    def unconverged(self) -> Member | None:
        """A leading member whose minimum is known only roughly, and so is not yet in the catalogue."""
        return next((member for member in self.members[: tuning.MOST_CONVERGED] if not member.converged), None)

    def find(self, chain: int) -> Member | None:
        return next((member for member in self.members if member.chain == chain), None)

    def is_independent(self, member: Member | None) -> bool:
        """Whether it owes nothing to the best member."""
        return member is not None and member is not self.members[0] and not member.offshoot

    def admit(self, child: Member, margin: float) -> bool:
        """Whether the child has become a member. Costs within `margin` are taken for one minimum."""
        parent = self.find(child.chain)
        twin = self._twin(child, margin)
        if twin is not None:
            self._merge(child, twin, parent)
        elif parent is not None:
            self._succeed(child, parent)
        else:
            self._make_room(child)
        self.members.sort(key=lambda member: member.cost)
        return child in self.members

    def branch(self, loser: Member, chain: int, margin: float) -> bool:
        """Whether the worse of a child and its parent begins that new chain. It must beat the worst member."""
        is_new = self._twin(loser, margin) is None
        has_place = len(self.members) < tuning.POPULATION or loser.cost < self.members[-1].cost
        if is_new and has_place:
            self.members = [*self.members[: tuning.POPULATION - 1], replace(loser, chain=chain, offshoot=True)]
            self.members.sort(key=lambda member: member.cost)
        return is_new and has_place

    def _twin(self, other: Member, margin: float) -> Member | None:
        return next((member for member in self.members if abs(member.cost - other.cost) <= margin), None)

    def _merge(self, child: Member, twin: Member, parent: Member | None) -> None:
        if child.cost < twin.cost:
            twin.u = child.u
            twin.cost = child.cost
        if parent is not None and parent.cost > twin.cost:
            self.members.remove(parent)  # Two chains have met, which leaves room for a fresh one.

    def _succeed(self, child: Member, parent: Member) -> None:
        if child.cost < parent.cost:
            child.tries = 0 if child.cost < parent.cost - tuning.CLEAR_GAIN * abs(parent.cost) else parent.tries
            self.members[self.members.index(parent)] = child

    def _make_room(self, child: Member) -> None:
        members = self.members
        if len(members) < tuning.POPULATION:
            members.append(child)
            return
        stalest = max(members[1:], key=lambda member: member.tries)
        if stalest.tries > tuning.STALE_TRIES:
            members[members.index(stalest)] = child
        elif child.cost < members[-1].cost:
            members[-1] = child
