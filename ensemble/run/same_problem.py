"""Under MPI every rank builds its own problem. The declarations are compared here, and the models by running them."""

import hashlib
import pickle
from typing import Any

from ensemble.backends.mpi.world import agree, from_first
from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.run.recording import file_groups, resume
from ensemble.store.contents import Contents

_ROUNDING = 1e-12  # in data that each rank has computed, perhaps on another kind of processor


def check(comm: Any, objective: Objective) -> None:
    own = file_groups.declarations(objective)
    if len(set(comm.allgather(hashlib.sha256(pickle.dumps(own)).digest()))) == 1:
        return
    first = from_first(comm, own)

    def compare() -> None:
        if difference := resume.other_problem(Contents({}, first), own, _ROUNDING):
            raise InputError(
                f"the problem is not rank 0's: there, {difference}. The ranks make one fit together. For a fit on "
                "each, start them as separate jobs, or in Python give each backend='serial' or its own communicator."
            )

    agree(comm, compare)
