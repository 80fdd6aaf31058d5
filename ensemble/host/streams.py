"""Standard error for a command or a worker. What cannot be written to it is dropped, so that a full log ends no run."""

import contextlib
import io
import sys
from typing import Any


class _Forgiving(io.FileIO):
    def write(self, data: Any) -> int:
        with contextlib.suppress(OSError):
            return super().write(data) or len(data)
        return len(data)


def forgiving(stream: Any) -> Any:
    """The same stream. A console of Windows, which is no plain file and cannot fill, stays as it is."""
    if stream is None or (sys.platform == "win32" and stream.isatty()):
        return stream
    raw = _Forgiving(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, errors="replace", line_buffering=True)
