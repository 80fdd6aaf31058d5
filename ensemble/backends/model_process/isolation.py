"""Running the model in a child process, so that a hang can be killed and a crash survived.

Where it is safe the child is forked, so the model need not be pickled. Elsewhere it is spawned: see `children.py`.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ensemble.backends.driver import Job
from ensemble.backends.model_process import children
from ensemble.backends.parcels import shipping
from ensemble.backends.side_effects import SideEffects
from ensemble.engine.calls import Call, Failure, Output, gather
from ensemble.errors import CRASHED, TIMED_OUT, InputError
from ensemble.host import processes
from ensemble.host.heartbeat import Heartbeat

_POLL = 0.2  # seconds between looks at the child
_LONGEST_POLL = 0.5  # A look that took longer was suspended.


class IsolatedCaller:
    """`lease` is the folder in which an external program is run."""

    def __init__(self, job: Job, check: Callable[[], None], heartbeat: Heartbeat | None, lease: Path | None) -> None:
        assert job.timeout is not None
        self.job = job
        self.timeout = job.timeout
        self.check = check
        self._heartbeat = heartbeat
        self._lease = lease
        self._shipment = _shipment(job)
        self._child: children.Child | None = None
        self._side_effects: SideEffects | None = None

    def __call__(self, call: Call) -> Output:
        objective = self.job.objective
        k = len(call.p)
        if objective.vectorized and k > 1:
            output = self._once(call)
            if not any(failure.fault for failure in output.failures.values()):
                return output
        return gather(objective, call, [(np.array([i]), self._once(call.only([i]))) for i in range(k)])

    @contextlib.contextmanager
    def watched(self, side_effects: SideEffects) -> Iterator[None]:
        """Meanwhile, the model's side effects in the child are added to these."""
        self._side_effects = side_effects
        try:
            yield
        finally:
            self._side_effects = None

    def close(self) -> int:
        child = self._child
        self._child = None
        return 0 if child is None else child.end()

    def _start(self) -> children.Child:
        if self._shipment is None:
            return children.Forked(self.job.objective)
        return children.Spawned(self._shipment, self._lease)

    def _once(self, call: Call) -> Output:
        child = self._child = self._child or self._start()
        if self._heartbeat is not None:
            self._heartbeat.mark(np.ascontiguousarray(call.p[0]))
        try:
            child.pipe.send((call, self._side_effects is not None))
            answered = self._wait(child)
            reply = child.pipe.recv() if answered else None
        except (EOFError, OSError):
            return _fault(f"{CRASHED}: its process {processes.cause_of_death(self.close())}")
        except BaseException:
            self.close()
            raise
        if reply is None:
            self.close()
            return _fault(f"{TIMED_OUT} after {self.timeout:g} s, and was killed")
        if isinstance(reply, InputError):
            raise reply
        output, side_effects = reply
        if self._side_effects is not None:
            self._side_effects.add(side_effects)
        return output  # type: ignore[no-any-return]

    def _wait(self, child: children.Child) -> bool:
        """Time for which this process was suspended, with the rest of a batch job, is not held against the model."""
        left = self.timeout
        while left > 0:
            self.check()
            began = time.monotonic()
            if child.pipe.poll(min(left, _POLL)):
                return True
            if child.has_exited():  # Its own children may still hold the pipe open.
                raise EOFError
            left -= min(time.monotonic() - began, _LONGEST_POLL)
        return False


def _fault(message: str) -> Output:
    return Output(None, {0: Failure(message, fault=True)})


def _jax_has_threads() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bridge is not None and bool(getattr(bridge, "backends_are_initialized", lambda: True)())


def _shipment(job: Job) -> shipping.Shipment | None:
    """What a spawned child needs, or None to fork.

    On macOS, the system's libraries may crash in a forked child. So there, only a model that cannot be sent is forked.
    The same goes for a process in which JAX has made an array, since a forked child would wait for JAX's threads.
    """
    can_fork = hasattr(os, "fork")
    if can_fork and sys.platform != "darwin" and not _jax_has_threads():
        return None
    try:
        return shipping.pack(job)
    except shipping.Unpicklable as error:
        if can_fork:
            return None
        raise InputError(
            f"On this system a timeout runs the model in a new process, and it cannot be sent there: {error}. "
            "Open files, locks and connections inside the model's function."
        ) from None
