"""Which ranks make up which worker. Rank 0 coordinates, and the rest are taken in order."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from ensemble.backends.driver import Job
from ensemble.backends.mpi.groups import Group, intercepting
from ensemble.backends.mpi.world import agree
from ensemble.backends.worker import WorkerId
from ensemble.errors import InputError, Misuse, check_count
from ensemble.host import identity

ON_THE_WORLD = (
    "A model that is itself parallel needs ranks of its own: give ranks_per_worker (--ranks-per-worker), and have it "
    "use ensemble.worker().comm in place of COMM_WORLD."
)


@dataclass
class Team:
    comm: Any
    leaders: dict[WorkerId, int]  # each worker's first rank
    group: Group | None  # this rank's, with `ranks_per_worker`
    grouped: bool


@contextlib.contextmanager
def formed(comm: Any, ranks_per_worker: int | None) -> Iterator[Team]:
    """Within it, this rank knows who it is. So a model's file may ask as it is imported."""
    everyone = comm.allgather((socket.gethostname(), ranks_per_worker))
    size = agree(comm, lambda: _checked([asked for _, asked in everyone]))
    leaders = {WorkerId(i, everyone[rank][0]): rank for i, rank in enumerate(range(1, comm.size, size))}
    index = max(comm.rank - 1, 0) // size
    machines = [member.machine for member in leaders]
    local_index = machines[:index].count(machines[index]) if leaders else 0
    group = None
    if ranks_per_worker is not None:  # Rank 0 has a group to itself, in which to import the model.
        group = Group(comm.Split(index + 1 if comm.rank else 0, comm.rank))
    with identity.assumed(identity.Identity(index, local_index, group and group.comm), size):
        try:
            yield Team(comm, leaders, group, ranks_per_worker is not None)
        finally:
            if group is not None:
                group.close()


def _checked(asked: list[int | None]) -> int:
    """From what each rank asked for."""
    if any(other != asked[0] for other in asked):
        raise InputError("The ranks were given different ranks_per_worker.")
    size = 1 if asked[0] is None else check_count("ranks_per_worker", asked[0])
    whole, over = divmod(len(asked) - 1, size)
    if over or (size > 1 and not whole):
        fitting = " or ".join(str(1 + workers * size) for workers in (whole, whole + 1) if workers)
        raise InputError(
            f"{len(asked)} ranks do not make a coordinator and workers of {size} ranks each. Start {fitting} ranks."
        )
    return size


@contextlib.contextmanager
def world_guarded(job: Job) -> Iterator[None]:
    """A collective on COMM_WORLD would wait for ever for rank 0, so one that the model makes from Python is refused.

    This covers `MPI.COMM_WORLD`, and any variable that holds it beside the model's function. Any other way to it ends
    in a stall, whose message gives the same advice.
    """
    world = MPI.COMM_WORLD
    others = set(threading.enumerate()) - {threading.current_thread()}

    def refuse(collective: str) -> None:
        if threading.current_thread() not in others:
            raise Misuse(
                f"The model calls {collective} on COMM_WORLD, which the other ranks never will. {ON_THE_WORLD}"
            )

    guarded = intercepting(world, refuse)
    spaces = [vars(MPI), getattr(job.objective.definition.model, "__globals__", {})]
    places = [(space, name) for space in spaces for name, value in space.items() if value is world]
    for space, name in places:
        space[name] = guarded
    try:
        yield
    finally:
        for space, name in places:
            space[name] = world
