"""A small parent process that outlives the run, so that even a stuck or crashed one ends well.

Python acts on a signal only between its own instructions, so never while a model is stuck in compiled code, and it can
say nothing after a segmentation fault. The parent passes signals on, kills a child that does not answer, and then saves
the record and says how to resume. The child tells it, through a pipe, what it needs to know.
"""

import contextlib
import ctypes
import json
import os
import select
import shlex
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any, NoReturn

from ensemble.cli.ranks import is_first_rank, rank, rank_count
from ensemble.errors import InputError, Interrupted
from ensemble.host import processes
from ensemble.host.signals import STOPPING, hush_finalisers
from ensemble.text.plain import without_option

# In seconds, all tuned.
_TIME_TO_ANSWER = 2.0  # for the child to begin saving, after a signal
_TIME_TO_SAVE = 120.0  # and to finish
_PIPE_POLL = 0.1  # between looks at the child, while it may still write
_EXIT_POLL = 0.002  # and once it has closed the pipe, and is about to exit
_PARENT_POLL = 0.2  # between the child's looks at its parent, where the kernel will not watch for it

# Options of prctl(2), from <linux/prctl.h>.
_SET_PDEATHSIG = 1
_SET_CHILD_SUBREAPER = 36

_pipe: int | None = None
_known: dict[str, Any] = {}


def tell(**news: Any) -> None:
    """From the child to the parent: `output`, `path` and `again` once there is a file; then `saving`, and `done`."""
    _known.update(news)
    if _pipe is not None:
        with contextlib.suppress(OSError):
            os.write(_pipe, json.dumps(news).encode() + b"\n")


def how_to_resume() -> str:
    """Lines to add to a message. There are none until the run has a file."""
    if not _known.get("output"):
        return ""
    words = [word for word in sys.argv[1:] if word not in ("--overwrite", "--resume")]
    if not _known["again"]:
        words = [*without_option(words, "--output"), "--output", _known["output"], "--resume"]
    launcher = f"mpirun -n {rank_count()} " if rank_count() > 1 else ""
    command = launcher + shlex.join(["ensemble", *words])
    return f"\nThe work so far is in {_known['output']}. To resume:\n  {command}"


def supervise() -> None:
    """Returns in the child, which is to run the command."""
    global _pipe
    numbers = [n for n in STOPPING if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]  # nohup holds
    if hasattr(os, "fork"):
        signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
        listening, _pipe = os.pipe()
        parent = os.getpid()
        _prctl(_SET_CHILD_SUBREAPER, 1)  # What the model leaves behind comes to the parent, which can then end it.
        if child := os.fork():
            os.close(_pipe)
            _watch(child, listening, numbers)
        os.close(listening)
        _die_with(parent)
    for number in numbers:
        signal.signal(number, _interrupt)
    hush_finalisers()
    processes.default_in_children(numbers)
    if hasattr(os, "fork"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)


def _interrupt(number: int, frame: object) -> None:
    """A terminal signals the whole group and the parent passes it on too, so once saving has begun, it is let be.

    A rank that only serves has nothing to save. A second signal would catch it while it passes the first to rank 0.
    """
    if not _known.get("saving"):
        _known["saving"] = not is_first_rank()
        raise Interrupted(number)


def _prctl(option: int, value: int) -> bool:
    """Whether the option was set. Only Linux has any."""
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _die_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL)
        os.kill(os.getpid(), signal.SIGKILL)

    if not _prctl(_SET_PDEATHSIG, signal.SIGKILL) or os.getppid() != parent:
        threading.Thread(target=watch, daemon=True).start()


def _watch(child: int, listening: int, numbers: list[signal.Signals]) -> NoReturn:
    """The parent's whole life. It ends with the child's exit status."""
    received: list[tuple[int, float]] = []  # each signal, and when it came

    def forward(number: int, frame: object) -> None:
        received.append((number, time.monotonic()))
        with contextlib.suppress(OSError):
            os.kill(child, number)

    for number in numbers:
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
    status = _wait_for(child, listening, received)
    died = status < 0 or not _known.get("done")
    if died or received:
        processes.kill_descendants(os.getpid())
    if died:
        status = _after_death(status, received[0][0] if received else None)
    sys.stderr.flush()
    os._exit(status)


def _wait_for(child: int, listening: int, received: list[tuple[int, float]]) -> int:
    """Listens to the child until it has ended, and kills it if it outstays a signal. Returns its exit code."""
    unfinished_line = b""
    pipe_open = True
    exit_code = None
    # The child's last words may be in the pipe after it has gone.
    while exit_code is None or (pipe_open and _is_readable(listening, 0)):
        if not pipe_open:
            time.sleep(_EXIT_POLL)
        elif _is_readable(listening, _PIPE_POLL):
            chunk = os.read(listening, 65536)
            pipe_open = bool(chunk)
            *lines, unfinished_line = (unfinished_line + chunk).split(b"\n")
            for line in lines:
                _known.update(json.loads(line))
        if exit_code is None:
            ended, wait_status = os.waitpid(-1, os.WNOHANG)  # This also reaps what the model left behind.
            patience = _TIME_TO_SAVE if _known.get("saving") or not is_first_rank() else _TIME_TO_ANSWER
            if ended == child:
                exit_code = os.waitstatus_to_exitcode(wait_status)
            elif received and time.monotonic() - received[0][1] > patience:
                os.kill(child, signal.SIGKILL)
    return exit_code


def _is_readable(descriptor: int, within_seconds: float) -> bool:
    readable, _, _ = select.select([descriptor], [], [], within_seconds)
    return bool(readable)


def _after_death(code: int, number: int | None) -> int:
    """Saves the record, says what happened, and returns the exit status. `number` is the signal received, if any."""
    from ensemble.store.files import former_of, seal

    earlier = ""
    if _known.get("output"):
        if (former := former_of(Path(_known["path"]))).exists():
            earlier = f"\nUntil this run has been resumed, the earlier one is kept as {former}."
        with contextlib.suppress(InputError, OSError):
            seal(Path(_known["path"]))
    if number is not None:
        message = "Interrupted." if is_first_rank() else ""
    else:
        who = f"Rank {rank()}" if rank_count() > 1 else "The run"
        cause = processes.cause_of_death(code)
        message = f"Error: {who} {cause}. If the model crashes, set a timeout, and that is survived."
        if not is_first_rank() and sys.argv[1] not in ("check", "profile", "sample"):
            message += " The output can be resumed with --resume."
    if message:
        print(message + earlier + how_to_resume(), file=sys.stderr)
    return 1 if number is None else 128 + number
