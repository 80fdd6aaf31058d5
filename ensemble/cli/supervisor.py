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

from ensemble.backends.launcher import launched
from ensemble.errors import InputError, Interrupted
from ensemble.run.signals import STOPPING

_ANSWER = 2.0  # seconds for the child to begin saving
_SAVE = 120.0  # and to finish

_SET_PDEATHSIG, _SET_CHILD_SUBREAPER = 1, 36

_pipe: int | None = None
_known: dict[str, Any] = {}


def tell(**news: Any) -> None:
    _known.update(news)
    if _pipe is not None:
        with contextlib.suppress(OSError):
            os.write(_pipe, json.dumps(news).encode() + b"\n")


def how_to_resume() -> str:
    if "output" not in _known:
        return ""
    words = [word for word in sys.argv[1:] if word not in ("--overwrite", "--resume")]
    if not _known["again"]:
        named = any(word.partition("=")[0] == "--output" for word in words)
        words += ["--resume"] if named else ["--output", _known["output"], "--resume"]
    launcher = f"mpirun -n {launched()[1]} " if launched()[1] > 1 else ""
    command = launcher + shlex.join(["ensemble", *words])
    return f"\nThe work so far is in {_known['output']}. To resume:\n  {command}"


def supervise() -> None:
    """Returns in the child, which is to run the command."""
    global _pipe
    numbers = [n for n in STOPPING if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]  # nohup holds
    if hasattr(os, "fork"):
        signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
        (listening, _pipe), parent = os.pipe(), os.getpid()
        _prctl(_SET_CHILD_SUBREAPER, 1)  # What the model leaves behind comes to the parent, which can then end it.
        if child := os.fork():
            os.close(_pipe)
            _watch(child, listening, numbers)
        os.close(listening)
        _die_with(parent)
    for number in numbers:
        signal.signal(number, _interrupt)
    if hasattr(os, "fork"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)


def _interrupt(number: int, frame: object) -> None:
    """A terminal signals the whole group and the parent passes it on too, so once saving has begun, it is let be.

    A rank that only serves has nothing to save. A second signal would catch it while it passes the first to rank 0.
    """
    if not _known.get("saving"):
        _known["saving"] = launched()[0] > 0
        raise Interrupted(number)


def _prctl(option: int, value: int) -> bool:
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _die_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL)

    if not _prctl(_SET_PDEATHSIG, signal.SIGKILL) or os.getppid() != parent:
        threading.Thread(target=watch, daemon=True).start()


def _watch(child: int, listening: int, numbers: list[signal.Signals]) -> NoReturn:
    received: list[tuple[int, float]] = []

    def forward(number: int, frame: object) -> None:
        received.append((number, time.monotonic()))
        with contextlib.suppress(OSError):
            os.kill(child, number)

    for number in numbers:
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)
    heard, closed, ended = b"", False, (0, 0)
    # The child's last words may be in the pipe after it has gone.
    while ended[0] != child or (not closed and select.select([listening], [], [], 0)[0]):
        if closed:
            time.sleep(0.002)
        elif select.select([listening], [], [], 0.1)[0]:
            chunk = os.read(listening, 65536)
            *lines, heard = (heard + chunk).split(b"\n")
            closed = not chunk
            _known.update(item for line in lines for item in json.loads(line).items())
        patience = _SAVE if _known.get("saving") or launched()[0] else _ANSWER
        if ended[0] != child:
            ended = os.waitpid(-1, os.WNOHANG)
        if ended[0] != child and received and time.monotonic() - received[0][1] > patience:
            os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(ended[1])
    died = status < 0 or not _known.get("done")
    if died or received:
        _end_descendants()
    if died:
        status = _after_death(status, received[0][0] if received else None)
    sys.stderr.flush()
    os._exit(status)


def _end_descendants() -> None:
    import psutil

    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            process.kill()


def _after_death(code: int, number: int | None) -> int:
    from ensemble.backends.isolation import cause_of_death
    from ensemble.store.files import seal

    if "output" in _known:
        with contextlib.suppress(InputError, OSError):
            seal(Path(_known["path"]))
    if number is not None:
        message = "" if launched()[0] else "Interrupted."
    else:
        who = f"Rank {launched()[0]}" if launched()[1] > 1 else "The run"
        message = f"Error: {who} {cause_of_death(code)}. If the model crashes, set a timeout, and that is survived."
        message += (
            " The output can be resumed with --resume." if launched()[0] and sys.argv[1] in ("run", "fit") else ""
        )
    if message:
        print(message + how_to_resume(), file=sys.stderr)
    return 1 if number is None else 128 + number
