"""What the environment says of `mpirun` or `srun`. Nothing here imports MPI, or anything slow."""

import atexit
import builtins
import contextlib
import os
import signal
import sys
import time
from types import TracebackType
from typing import Any, NamedTuple, NoReturn

# The variables that hold the rank, and the number of ranks.
_WITH_SIZE = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
)
_OF_SLURM = "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"
# Hydra with -pmi-port, PMIx, and Cray's PALS and ALPS give the rank alone,
_RANK_ALONE = "PMI_ID", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE"
_ON_THIS_MACHINE = "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE"  # and at most the number of ranks on this machine.
_NEVER_SLURMS = "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "MPI_LOCALRANKID", "PALS_RANKID"
_TIME_TO_LEAVE = 15  # seconds for the other ranks to end by themselves; tuned: rank 0 may be writing a report
_LAST_WORDS = 0.5  # seconds for the launcher to pass on a traceback, which an abort would cut off


class Launch(NamedTuple):
    rank: int = 0
    size: int = 1  # The number of ranks is at least this.
    exact: bool = True  # Otherwise only MPI knows it.


def launched() -> Launch:
    by_slurm_alone = not any(name in os.environ for name in _NEVER_SLURMS)
    if by_slurm_alone and _in_slurm_shell():
        return Launch()
    for names in _WITH_SIZE:
        rank, size = map(_number, names)
        if rank is not None and size is not None:
            return Launch(rank, size)
    task, tasks = map(_number, _OF_SLURM)
    rank = next((number for number in map(_number, _RANK_ALONE) if number is not None), None)
    if rank is not None and not (by_slurm_alone and rank == task and tasks):
        if (world := running_world()) is not None and world.rank == rank:
            return Launch(rank, world.size)
        return Launch(rank, max(rank + 1, *(_number(name) or 1 for name in _ON_THIS_MACHINE)), exact=False)
    # `srun` numbers every task's process. Without that number, the first task's variables have only been inherited.
    if task is not None and tasks and (task or rank is not None or "SLURM_TASK_PID" in os.environ):
        return Launch(task, tasks)
    return Launch()


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isascii() and text.isdigit() else None


def _in_slurm_shell() -> bool:
    """Whether this was typed in the shell of `srun --pty`, which no other task follows.

    An `srun` that is typed there passes on the port too, but its tasks read from no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID"):
        return False
    with contextlib.suppress(OSError, KeyError):
        return os.readlink(f"/proc/{os.environ['SLURM_TASK_PID']}/fd/0").startswith("/dev/pts/")
    return True


def running_world() -> Any:
    """MPI's world, if MPI has started and has not ended. Otherwise None."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def end_job_on_error() -> None:
    """An uncaught exception or a failing exit on one rank would leave the others waiting for ever. It ends them."""
    previous = sys.excepthook
    pid = os.getpid()

    def hook(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        if getattr(error, "on_every_rank", False):
            if launched().rank == 0:
                previous(kind, error, frames)
            return
        previous(kind, error, frames)
        if is_one_of_several():
            bring_down(1)

    def is_one_of_several() -> bool:
        at_prompt = sys.flags.interactive or hasattr(sys, "ps1")
        return os.getpid() == pid and launched().size > 1 and not at_prompt

    def at_exit() -> None:
        if _Exit.has_failed and is_one_of_several():
            _leave_or_bring_down()

    if launched() != Launch():
        sys.excepthook = hook
        sys.exit = builtins.exit = builtins.quit = _exit  # type: ignore[assignment]
        atexit.register(at_exit)


class _Exit(SystemExit):
    """Python has no hook for an exit. But as it ends, it reads the code of one that nothing has caught."""

    has_failed = False

    @property
    def code(self) -> Any:  # type: ignore[override]
        (code,) = self.args
        if sys._getframe().f_back is None:  # noqa: SLF001
            _Exit.has_failed = code not in (None, 0)
        return code


def _exit(code: Any = None, /) -> NoReturn:
    raise _Exit(code)


def _leave_or_bring_down() -> None:
    """If every rank is on its way out, MPI ends in good order, and the status stands. If not, the alarm goes off."""
    if running_world() is None or not hasattr(signal, "alarm"):
        bring_down(1)
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_TIME_TO_LEAVE)


def bring_down(status: int) -> None:
    """Ends every rank. Before MPI has started, only a death by signal makes the launcher do that."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(_LAST_WORDS)
    if (world := running_world()) is not None:
        world.Abort(status)
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))  # On Windows, SIGTERM kills outright.
