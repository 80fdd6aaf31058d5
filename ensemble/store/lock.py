"""One writer for each output, with only what NFS and Lustre have: exclusive creation and modification times.

The lock file names its owner. On the owner's machine, its life is looked up. From another, it is watched: a live owner
touches the file every few seconds. It has a process to do so, since a model may hold up its threads for hours, and a
thread in case that process is lost.
"""

import contextlib
import json
import os
import socket
import subprocess
import threading
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from ensemble.errors import InputError, RunError
from ensemble.host import heartbeat, processes
from ensemble.store.sharing import patiently

# In seconds, all tuned.
_BEAT = 2.0  # between an owner's touches
_SILENCE = 20.0  # without a beat, that mark an owner elsewhere as dead
_TIME_TO_FILL = 1.0  # for an owner to write its name, once it has created the file
_POLL = 0.1  # between looks at a lock that is being watched
_SAME_BIRTH = 1.5  # Two readings of when one process began may differ by the boot time's rounding to a second.

_STALE_SILENCES = 30  # tuned: a beat that is so many silences old is too old to be blamed on clocks that disagree
_LONGEST_OWNER = 4096  # bytes


def path_of(output: Path) -> Path:
    return output.with_name(output.name + ".lock")


def _machine() -> str:
    """Containers may share a host name without sharing process numbers."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _birth(pid: int) -> float | None:
    """When a live process began, from boot, which tells it from a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else float(process.create_time() - psutil.boot_time())
    except psutil.Error:
        return None


def _inspect(path: Path) -> tuple[dict[str, Any], float] | None:
    """The owner and the time of its last beat. Opening the file makes NFS look afresh."""
    try:
        with path.open("rb") as file:
            text = file.read(_LONGEST_OWNER)
            beat = os.fstat(file.fileno()).st_mtime
    except OSError:
        return None
    try:
        return dict(json.loads(text)), beat
    except (ValueError, TypeError):
        return {}, beat


def _lives_here(owner: dict[str, Any]) -> bool | None:
    """Whether the owner is alive. None if it is on another machine, where that cannot be looked up."""
    if owner.get("machine") != _machine():
        return None
    birth = _birth(owner["pid"])
    return birth is not None and abs(birth - owner["birth"]) < _SAME_BIRTH


def is_held(output: Path) -> bool:
    """A quick guess, for readers."""
    seen = _inspect(path_of(output))
    if seen is None:
        return False
    owner, beat = seen
    alive = _lives_here(owner)
    if alive is None:
        return time.time() - beat < _STALE_SILENCES * _SILENCE
    return alive


class Lock:
    def __init__(self, output: Path, runs_model: bool = True) -> None:
        self._output = output
        self._path = path_of(output)
        self._owner = {
            "machine": _machine(),
            "pid": os.getpid(),
            "birth": _birth(os.getpid()),
            "token": uuid.uuid4().hex,
        }
        while not self._create():
            self._clear_if_dead()
        self._released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()
        self._helpers = contextlib.ExitStack()
        if runs_model:
            self._helpers.enter_context(
                processes.helper(heartbeat.__file__, "touch", str(self._path), str(_BEAT), stdin=subprocess.PIPE)
            )

    def check(self) -> None:
        """Fences off a writer that was taken for dead, and so has been replaced."""
        seen = _inspect(self._path)
        if seen is not None and seen[0] != self._owner:
            raise RunError(f"Another run has taken over {self._output}.")

    def release(self) -> None:
        self._released.set()
        self._helpers.close()
        with contextlib.suppress(RunError, OSError):
            self.check()
            patiently(os.unlink, self._path)

    def _create(self) -> bool:
        try:
            descriptor = os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        except FileExistsError:
            return False
        try:
            os.write(descriptor, json.dumps(self._owner).encode())
        except OSError:
            self._path.unlink()
            raise
        finally:
            os.close(descriptor)
        return True

    def _clear_if_dead(self) -> None:
        seen = _inspect(self._path)
        if seen is None:
            if os.path.lexists(self._path):
                raise InputError(f"Cannot read the lock {self._path}. If no run is writing there, delete it.")
            return
        owner, _ = seen
        alive = _lives_here(owner)
        if alive is None:
            alive = self._shows_life(seen)
        if alive:
            who = f" (process {owner['pid']} on {owner['machine'].split()[0]})" if owner else ""
            raise InputError(f"Another run{who} is writing to {self._output}. Wait for it, or choose another output.")
        if _inspect(self._path) == seen:
            self._path.unlink(missing_ok=True)

    def _shows_life(self, seen: tuple[dict[str, Any], float]) -> bool:
        """Watches the lock for a change from what was `seen`."""
        owner, beat = seen
        # An empty lock is one whose owner died, or is busy, between creating and filling it.
        patience = _SILENCE if owner else _TIME_TO_FILL
        if time.time() - beat >= _STALE_SILENCES * patience:
            patience = min(patience, 2 * _BEAT)
        until = time.monotonic() + patience
        while time.monotonic() < until and _inspect(self._path) == seen:
            time.sleep(_POLL)
        now = _inspect(self._path)
        return now is not None and now != seen

    def _beat(self) -> None:
        while not self._released.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)
