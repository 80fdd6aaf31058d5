"""Starting, changing, watching and ending processes, on Linux, macOS and Windows."""

import _thread
import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

_CREATE_NEW_PROCESS_GROUP = 0x200  # of Windows; `subprocess` names it only there

_KEPT_BYTES = 24 << 20  # above the arrays of a batch, and below the 32 MB beyond which glibc takes no notice

_default_in_children: set[int] = set()
_forking = threading.local()


class _Changes:
    """Those to the whole process, such as its count of BLAS threads, that runs in several threads may want at once."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.holders = 0
        self.undo = contextlib.ExitStack()


_changes = _Changes()


@contextlib.contextmanager
def changed(change: Callable[[], contextlib.AbstractContextManager[Any]]) -> Iterator[None]:
    """Makes such a change. They are all undone, the latest first, once nobody is left inside any."""
    with _changes.lock:
        _changes.undo.enter_context(change())
        _changes.holders += 1
    try:
        yield
    finally:
        with _changes.lock:
            _changes.holders -= 1
            if not _changes.holders:
                _changes.undo.close()


def with_variables(defaults: Mapping[str, str]) -> contextlib.AbstractContextManager[None]:
    """Sets those that the environment lacks, as a change to the whole process."""

    @contextlib.contextmanager
    def change() -> Iterator[None]:
        unset = defaults.keys() - os.environ.keys()
        os.environ.update({name: defaults[name] for name in unset})
        yield
        for name in unset:
            os.environ.pop(name, None)

    return contextlib.nullcontext() if all(name in os.environ for name in defaults) else changed(change)


def keep_freed_memory() -> None:
    """For our own processes. glibc hands large blocks back, and each step's arrays then fault their pages in again.

    Once it has freed a block of some size, it keeps those up to that size (mallopt(3), M_MMAP_THRESHOLD).
    """
    bytes(_KEPT_BYTES)


def raise_in(thread: int, exception: type[BaseException] | None) -> None:
    """Between two of its lines of Python. None withdraws one that has not arrived yet."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception and ctypes.py_object(exception))


@contextlib.contextmanager
def unless_over_within(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Has another thread do it then. `threading.Timer` waits for its thread at both ends, which a small fit notices."""
    over = threading.Lock()
    acting = threading.Lock()  # Whichever takes it first decides.

    def wait() -> None:
        if not over.acquire(timeout=seconds) and acting.acquire(blocking=False):
            try:
                action()
            finally:
                acting.release()

    over.acquire()
    _thread.start_new_thread(wait, ())
    try:
        yield
    finally:
        acting.acquire()
        over.release()


def apart() -> dict[str, Any]:
    """Arguments of `Popen` for a child that the terminal's Ctrl-C does not reach."""
    return {"creationflags": _CREATE_NEW_PROCESS_GROUP} if sys.platform == "win32" else {"start_new_session": True}


def python_calling(module: str) -> list[str]:
    """The command for a new interpreter, with this one's import path, that calls the `main` of one of our modules."""
    folders = [str(folder) or "." for folder in sys.path]
    return [sys.executable, "-c", f"import sys; sys.path[:] = {folders!r}; from {module} import main; main()"]


@contextlib.contextmanager
def helper(script: str, *arguments: str, **streams: Any) -> Iterator[None]:
    """Runs a script that needs only the standard library, and gives it this process's number before the arguments.

    It does what a thread cannot while a model holds the interpreter's lock. In a program that embeds Python there may
    be no interpreter to start, and then nothing is run.
    """
    process = None
    if Path(sys.executable or "").name.lower().startswith(("python", "pypy")):
        words = [sys.executable, "-I", "-S", script, str(os.getpid()), *arguments]
        with contextlib.suppress(OSError):
            process = subprocess.Popen(words, stdout=subprocess.DEVNULL, **streams, **apart())
    try:
        yield
    finally:
        if process is not None:
            end(process)


def end(process: "subprocess.Popen[bytes]") -> None:
    """Kills a child that was started `apart`, and closes its pipes."""
    with contextlib.suppress(OSError, AttributeError):
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    with contextlib.suppress(OSError), process:
        pass


def kill_descendants(pid: int) -> None:
    """These include the ones that have left its process group, as the ranks of an `mpirun` do."""
    import psutil

    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()


def die_with_parent() -> None:
    """Ends this process, which was started `apart`, and all that it starts, once its parent has gone.

    The parent holds the standard input open, and writes no more to it. A small child waits for its end, by a plain
    read: `poll` does not report a hang-up on every system. Without `fork` there is only a thread, which must wait for
    any model that holds the interpreter's lock.
    """
    if not hasattr(os, "fork"):
        threading.Thread(target=_outlive_parent, args=(os.getppid(),), daemon=True).start()
    elif not os.fork():
        try:
            os.closerange(1, 3)
            os.read(0, 1)
            os.killpg(0, signal.SIGKILL)
        finally:
            os._exit(0)


def _outlive_parent(parent: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        psutil.Process(parent).wait()
    kill_descendants(os.getpid())
    os._exit(1)


def default_in_children(numbers: Iterable[int]) -> None:
    """From now on, a process that is forked from this one does not inherit its handlers of these signals.

    `multiprocessing.Pool` ends its processes by SIGTERM, and waits for ever if that is ignored. The signals are blocked
    during the fork, because Python drops any that reach the child before it is ready.
    """
    if hasattr(os, "register_at_fork") and not _default_in_children:
        os.register_at_fork(before=_block, after_in_parent=_unblock, after_in_child=_reset)
    _default_in_children.update(numbers)


def _block() -> None:
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _default_in_children)


def _unblock() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _reset() -> None:
    for number in _default_in_children:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    _unblock()


def cause_of_death(code: int) -> str:
    """Words for an exit code, which is negative for a signal."""
    if code >= 0:
        return f"exited with status {code}"
    name = signal.Signals(-code).name
    hint = ", as happens when memory runs out" if name == "SIGKILL" else ""
    return f"was killed by {name} ({signal.strsignal(-code)}){hint}"


@contextlib.contextmanager
def environment_kept() -> Iterator[None]:
    """Any variable that is set within it is removed again."""
    before = set(os.environ)
    yield
    for name in os.environ.keys() - before:
        del os.environ[name]
