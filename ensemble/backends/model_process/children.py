"""The child process in which a model with a timeout is run, from both sides.

Either kind leads a process group of its own, is killed with all that it has started, and dies if its parent vanishes.
"""

import contextlib
import os
import pickle
import secrets
import signal
import subprocess
import sys
import warnings
from multiprocessing.connection import Client, Connection, Listener, Pipe
from pathlib import Path
from typing import Any, NoReturn, Protocol

import numpy as np

from ensemble.backends import side_effects, threads
from ensemble.backends.parcels.shipping import Shipment
from ensemble.backends.parcels.unpacking import unpack
from ensemble.engine.calls import DirectCaller
from ensemble.errors import InputError, Misuse
from ensemble.host import identity, processes
from ensemble.problem.objective import Objective

_MOST_DESCRIPTORS = 65_536  # that the guard closes; the system's limit may be a billion
_TIME_TO_EXIT = 1.0  # seconds for a spawned child that has hung up to leave its exit code


class Child(Protocol):
    pipe: Any  # a `Connection`, or its like on Windows

    def has_exited(self) -> bool: ...

    def end(self) -> int:
        """Kills it, and gives its exit code."""


class Forked:
    """A second, idle child in the group kills it if the parent vanishes."""

    def __init__(self, objective: Objective) -> None:
        self.pipe, theirs = Pipe()
        watched, self._lifeline = os.pipe()
        self._code: int | None = None
        _flush()
        self._pid = _fork()
        if not self._pid:
            self.pipe.close()
            os.close(self._lifeline)
            _be_forked(objective, theirs)
        theirs.close()
        with contextlib.suppress(OSError):
            os.setpgid(self._pid, self._pid)
        self._guard = _fork()
        if not self._guard:
            _guard(self._pid, watched)
        os.close(watched)

    def has_exited(self) -> bool:
        if self._code is None:
            pid, status = os.waitpid(self._pid, os.WNOHANG)
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code is not None

    def end(self) -> int:
        if self._code is None:
            processes.kill_descendants(self._pid)
        with contextlib.suppress(OSError):
            os.killpg(self._pid, signal.SIGKILL)
        os.kill(self._guard, signal.SIGKILL)
        os.waitpid(self._guard, 0)
        self.pipe.close()
        os.close(self._lifeline)
        return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1]) if self._code is None else self._code


class Spawned:
    """A new interpreter. It is sent the model as a Dask worker is, and has loaded it before any time is counted."""

    def __init__(self, shipment: Shipment, lease: Path | None) -> None:
        command = processes.python_calling(__name__)
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **processes.apart())
        assert self._process.stdin is not None and self._process.stdout is not None
        key = secrets.token_bytes()
        worker = identity.current()
        try:
            pickle.dump(key, self._process.stdin)
            self._process.stdin.flush()
            self.pipe = Client(pickle.load(self._process.stdout), authkey=key)
            self.pipe.send((shipment, lease, identity.Identity(worker.index, worker.local_index), identity.ranks()))
            refusal = self.pipe.recv()
        except (EOFError, OSError, pickle.UnpicklingError):
            refusal = "the process ended"
        except BaseException:
            processes.end(self._process)
            raise
        if refusal is not None:
            processes.end(self._process)
            raise InputError(f"The model could not be loaded in the new process that a timeout needs: {refusal}.")

    def has_exited(self) -> bool:
        return self._process.poll() is not None

    def end(self) -> int:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            if self.pipe.poll():
                self._process.wait(_TIME_TO_EXIT)
        if not self.has_exited():
            processes.kill_descendants(self._process.pid)
        processes.end(self._process)
        self.pipe.close()
        return self._process.returncode


def main() -> None:
    """The life of a spawned child."""
    processes.keep_freed_memory()
    key = pickle.load(sys.stdin.buffer)
    with Listener(authkey=key) as listener:
        pickle.dump(listener.address, sys.stdout.buffer)
        sys.stdout.flush()
        os.dup2(2, 1)  # What the model prints goes to standard error.
        processes.die_with_parent()
        pipe = listener.accept()
    shipment, lease, worker, ranks = pipe.recv()
    with contextlib.ExitStack() as stack, identity.assumed(worker, ranks):
        try:
            objective = unpack(shipment, stack).job.objective
        except Exception as error:
            pipe.send(f"{type(error).__name__}: {error}")
            return
        if lease is not None:
            stack.enter_context(objective.info.workspace.lease(lease))
        stack.enter_context(threads.limited(threads.blas_threads()))
        stack.enter_context(np.errstate(all="ignore"))
        pipe.send(None)
        _serve(objective, pipe)


def _fork() -> int:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of forking beside threads
        return os.fork()


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):
            stream.flush()


def _be_forked(objective: Objective, pipe: Connection) -> NoReturn:
    try:
        os.setpgid(0, 0)
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        of_the_parent = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1  # to act on
        for number in of_the_parent:
            signal.signal(number, lambda *_: None)
        processes.default_in_children(of_the_parent)
        _serve(objective, pipe)
    finally:
        os._exit(1)


def _serve(objective: Objective, pipe: Any) -> NoReturn:
    status = 1
    try:
        caller = DirectCaller(objective)
        while True:
            call, watch = pipe.recv()
            reply: tuple | InputError
            try:
                with side_effects.watched() if watch else contextlib.nullcontext() as seen:
                    reply = caller(call), seen
            except (InputError, Misuse) as error:
                reply = InputError(str(error))
            _flush()
            pipe.send(reply)
    except SystemExit as leaving:
        status = leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)
    finally:
        os._exit(status & 255)


def _guard(group: int, watched: int) -> NoReturn:
    try:
        os.setpgid(0, group)
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        os.dup2(watched, 0)
        os.closerange(1, min(os.sysconf("SC_OPEN_MAX"), _MOST_DESCRIPTORS))
        os.read(0, 1)
        os.killpg(group, signal.SIGKILL)
    finally:
        os._exit(0)
