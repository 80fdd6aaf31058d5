"""Numbering Dask workers, which come and go."""

import itertools

from ensemble.backends.worker import WorkerId
from ensemble.host.identity import Identity


class Roster:
    """Each thread of a worker has the lowest numbers that were free when it joined.

    Attributes:
        identities: By the worker's address.
        introductions: Those of the workers that may not have heard them yet. They go with every task.
    """

    def __init__(self) -> None:
        self.identities: dict[str, list[Identity]] = {}
        self.introductions: dict[str, list[Identity]] = {}
        self.addresses: dict[WorkerId, str] = {}

    def update(self, threads: dict[str, int]) -> list[str]:
        """From the number of threads at each address. Returns the addresses that are new."""
        for gone in self.identities.keys() - threads.keys():
            del self.identities[gone]
            self.introductions.pop(gone, None)
        self.addresses = {member: address for member, address in self.addresses.items() if address in threads}
        taken = {member.number for member in self.addresses}
        indices = (index for index in itertools.count() if index not in taken)
        taken_on = {(machine_of(at), who.local_index) for at, some in self.identities.items() for who in some}
        newcomers = sorted(threads.keys() - self.identities.keys())
        for address in newcomers:
            machine = machine_of(address)
            self.identities[address] = self.introductions[address] = []
            for index in itertools.islice(indices, threads[address]):
                local = next(i for i in itertools.count() if (machine, i) not in taken_on)
                taken_on.add((machine, local))
                self.identities[address].append(Identity(index, local))
                self.addresses[WorkerId(index, machine)] = address
        return newcomers


def machine_of(address: str) -> str:
    from distributed.comm import get_address_host

    return str(get_address_host(address))
