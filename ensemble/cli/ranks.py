"""This process's place among those that an MPI launcher started. Without one, it is rank 0 of 1."""

from ensemble.backends.mpi.launcher import launched


def rank() -> int:
    return launched().rank


def rank_count() -> int:
    return launched().size


def is_first_rank() -> bool:
    """The first alone prints, and writes the file."""
    return rank() == 0
