"""What is left of a run that had no output, and was interrupted."""

import contextlib
import math
import tempfile
from pathlib import Path
from typing import Any

from ensemble.errors import InputError, RunError
from ensemble.results.result import Result
from ensemble.store import codec
from ensemble.store.contents import Contents


def rescue(interruption: KeyboardInterrupt, contents: Contents, snapshot: list[Any]) -> None:
    """The exception gets the result. A script ends with it, so the run is saved among the temporary files too."""
    from ensemble.store import files

    if not math.isfinite(contents.groups.get("best", {}).get("cost", math.inf)):
        return
    contents.state = [codec.encode(part) for part in snapshot]
    interruption.result = Result(contents)  # type: ignore[attr-defined]
    interruption.add_note("The work so far is this exception's `result`. At a prompt, that is sys.last_value.result.")
    with contextlib.suppress(OSError, InputError, RunError):
        path = Path(tempfile.mkdtemp(prefix="ensemble-"), "interrupted.h5")
        files.save(contents, path, overwrite=False)
        interruption.add_note(f"It is saved too. To go on, repeat the call with output={str(path)!r}, resume=True.")
