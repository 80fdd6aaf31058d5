"""Signs of life that do not depend on the interpreter, whose lock a model may hold.

A worker keeps the point that its model is at, and since when, in a small file that is mapped into memory. Another
process can read that while the model is stuck, and the coordinator does so for its workers.

What a process cannot do for itself meanwhile, it has this file do, as a script with only the standard library. The
script ends with its owner.

    python heartbeat.py OWNER stalls FILE NAME...   tells of a model run that has lasted long, for a serial run
    python heartbeat.py OWNER touch LOCK SECONDS    keeps a lock fresh
"""

import array
import contextlib
import mmap
import os
import sys
import threading
import time
from collections.abc import Iterator

# A model run is worth a word once it has lasted so many usual ones, and so many seconds. All are tuned.
_USUAL_RUNS = 10
_LEAST_SECONDS = 15.0
_UNTIMED_SECONDS = 20.0  # if none has ended yet
AGAIN = 4  # The next word is of a wait so many times as long.
ADVICE = "If the model can hang, set a timeout."
MOST_NAMED = 30  # parameters in a message
_POLL = 1.0  # seconds between the script's looks

_SINCE, _USUAL, _POINT = range(3)  # places in the file, which holds doubles; a time of zero means idle
_DOUBLE = 8  # bytes
_PRIVATE = 0o600  # The file lies in a shared folder.


class Heartbeat:
    def __init__(self, path: str, parameters: int) -> None:
        self.path = path
        self._numbers = memoryview(bytearray(_DOUBLE * (_POINT + parameters))).cast("d")
        self._memory: mmap.mmap | None = None

    def start(self) -> None:
        """Moves it to its file. Another thread may be marking it meanwhile."""
        before = self._numbers
        # With nowhere to write, a stall is told of without its point.
        with contextlib.suppress(OSError, ValueError), open(self.path, "x+b", buffering=0, opener=_privately) as file:
            file.write(bytes(before.nbytes))
            self._memory = mmap.mmap(file.fileno(), before.nbytes)
            self._numbers = memoryview(self._memory).cast("d")
            if not self._numbers[_SINCE]:
                self._numbers[:] = before

    def mark(self, point: object) -> None:
        """`point` is a contiguous array of doubles."""
        self._numbers[_POINT:] = point  # type: ignore[call-overload]
        self._numbers[_SINCE] = time.time()

    def rest(self) -> None:
        self._numbers[_SINCE] = 0.0

    def expect(self, usual: float) -> None:
        self._numbers[_USUAL] = usual

    def close(self) -> None:
        self._numbers.release()
        if self._memory is not None:
            self._memory.close()
            with contextlib.suppress(OSError):
                os.unlink(self.path)


def _privately(path: str, flags: int) -> int:
    return os.open(path, flags, _PRIVATE)


def _numbers(path: str) -> list[float]:
    try:
        with open(path, "rb") as file:
            return array.array("d", file.read()).tolist()
    except (OSError, ValueError):
        return []


def read(path: str) -> tuple[float, list[float]] | None:
    """For how many seconds the model has been at which point. None if it is at none, or the file is not here."""
    numbers = _numbers(path)
    return (time.time() - numbers[_SINCE], numbers[_POINT:]) if numbers and numbers[_SINCE] else None


def patience(usual: float) -> float:
    """How long a model run may last without a word. `usual` is zero until one has ended."""
    return max(_USUAL_RUNS * usual, _LEAST_SECONDS) if usual else _UNTIMED_SECONDS


def words(where: str, seconds: float, usual: float, names: list[str], point: list[float] | None) -> str:
    against = f"one usually takes {duration(usual)}" if usual else "none has ended yet"
    text = f"Still waiting: a model run {where} has lasted {duration(seconds)}, and {against}."
    if point is not None:
        values = ", ".join(f"{name} = {value!r}" for name, value in zip(names[:MOST_NAMED], point, strict=False))
        text += f" It is at {values}{', ...' if len(point) > MOST_NAMED else ''}."
    return text


def duration(seconds: float) -> str:
    for unit, size in ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _beats(owner: int, seconds: float) -> Iterator[None]:
    """The owner holds the standard input open. Processes that it has forked may too, so its number is watched."""
    reader = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    reader.start()
    reader.join(seconds)
    while reader.is_alive() and (sys.platform == "win32" or os.getppid() == owner):
        yield
        reader.join(seconds)


def _tell_of_stalls(owner: int, path: str, *names: str) -> None:
    told = 0.0
    for _ in _beats(owner, _POLL):
        seen = read(path)
        if seen and (numbers := _numbers(path)) and seen[0] > max(patience(numbers[_USUAL]), AGAIN * told):
            told = seen[0]
            text = words("in this process", told, numbers[_USUAL], list(names), seen[1])
            print(text, ADVICE, file=sys.stderr, flush=True)
    with contextlib.suppress(OSError):
        os.unlink(path)


def _touch(owner: int, lock: str, seconds: str) -> None:
    for _ in _beats(owner, float(seconds)):
        with contextlib.suppress(OSError):
            os.utime(lock)


if __name__ == "__main__":
    _, owner, duty, *arguments = sys.argv
    (_tell_of_stalls if duty == "stalls" else _touch)(int(owner), *arguments)
