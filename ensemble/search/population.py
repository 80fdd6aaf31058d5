"""The chains of the default search: a few distinct minima, each replaced by its offspring under the Metropolis rule."""

from dataclasses import field

import numpy as np

from ensemble.methods.draws import pick
from ensemble.records import Array, record

SIZE = 8
_LIFE = 15  # fruitless tries after which a chain, unless it is the best, gives way to a fresh one
_WARMTH = 0.02  # a chain's temperature, as a share of its cost, for each place below the best


@record
class Member:
    number: int
    u: Array
    cost: float
    vagueness: Array
    settled: bool  # its descent was carried to the end
    tries: int = 0  # since it last improved


@record
class Population:
    members: list[Member] = field(default_factory=list)  # best first

    def choose(self, rng: np.random.Generator) -> Member:
        """The better chains more often, and those that have long been tried in vain less."""
        weights = [0.6**rank / (1 + member.tries / 10) for rank, member in enumerate(self.members)]
        member = self.members[pick(rng, weights)]
        member.tries += 1
        return member

    def unsettled(self) -> Member | None:
        """A leading chain whose minimum is known only roughly, and so is not yet in the catalogue."""
        return next((member for member in self.members[:5] if not member.settled), None)

    def find(self, number: int) -> Member | None:
        return next((member for member in self.members if member.number == number), None)

    def temperature(self, member: Member | None) -> float:
        return 0.0 if member is None else _WARMTH * self.members.index(member) * abs(member.cost)

    def admit(self, child: Member, margin: float, rng: np.random.Generator) -> bool:
        """Whether the child is now the state of a chain. Costs within `margin` are taken for one minimum."""
        members, parent = self.members, self.find(child.number)
        twin = next((member for member in members if abs(member.cost - child.cost) <= margin), None)
        if twin is not None:
            if child.cost < twin.cost:
                twin.u, twin.cost = child.u, child.cost
            if parent is not None and parent.cost > twin.cost:
                members.remove(parent)  # Two chains have met, which leaves room for a fresh one.
        elif parent is not None:
            if child.cost - parent.cost < -self.temperature(parent) * np.log(1 - rng.random()):
                child.tries = 0 if child.cost < parent.cost - 0.02 * abs(parent.cost) else parent.tries
                members[members.index(parent)] = child
        elif len(members) < SIZE:
            members.append(child)
        elif (stalest := max(members[1:], key=lambda member: member.tries)).tries > _LIFE:
            members[members.index(stalest)] = child
        elif child.cost < members[-1].cost:
            members[-1] = child
        members.sort(key=lambda member: member.cost)
        return child in members
