"""The list of the files that a run has written under PEST's names. It lies beside the results file.

By it, a later run knows which files it may replace, and knows a posterior that is given back to it as a prior.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from ensemble.formats.pest.observations import Observation
from ensemble.formats.pest.realizations import SAME_VALUE
from ensemble.formats.programs.workspace import LIST_OF_FILES, is_ours
from ensemble.records import Array
from ensemble.store.replacing import write_output

_MOST_BYTES = 1 << 24


@dataclass
class Written:
    """Attributes:
    files: Their digests, by name.
    data: A digest of the observations that were fitted.
    parameter, values: The parameter that the smoother moved most, and the values that it gave that one.
    """

    files: dict[str, str] = field(default_factory=dict)
    data: str = ""
    parameter: str = ""
    values: list[float] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Written | None":
        with contextlib.suppress(OSError, ValueError, TypeError), path.open("rb") as file:
            return cls(**json.loads(file.read(_MOST_BYTES)))
        return None

    def save(self, output: Path) -> None:
        write_output(list_of(output), json.dumps(asdict(self)).encode())


def list_of(output: Path) -> Path:
    return output.with_name(output.name + LIST_OF_FILES)


def may_replace(path: Path, earlier: Written | None) -> bool:
    """Whether it is free, or as we left it. An earlier release kept no list."""
    if not path.exists():
        return True
    if earlier is None:
        return is_ours(path)
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == earlier.files.get(path.name)
    return False


def data_digest(observations: Iterable[Observation]) -> str:
    fitted = sorted((one.name, one.value) for one in observations if one.weight)
    return hashlib.sha256(repr(fitted).encode()).hexdigest()


def source_of(ensemble: dict[str, Array], folders: Iterable[Path]) -> tuple[str, Written] | None:
    """The name of a run in those folders whose posterior this ensemble is, for the most part; and its list."""
    for path in sorted({path for folder in folders for path in folder.glob(f"*{LIST_OF_FILES}")}):
        written = Written.read(path)
        if written is not None and written.values and written.parameter in ensemble:
            values = np.sort(written.values)
            given = ensemble[written.parameter]
            # Values that lie closer than their rounding would match any ensemble, so a shifted one must not.
            if _share_among(given, values) - _share_among(given * (1 + 3 * SAME_VALUE), values) > 0.5:
                return path.name.removesuffix(LIST_OF_FILES), written
    return None


def _share_among(given: Array, ordered: Array) -> float:
    low, high = (np.searchsorted(ordered, given + sign * SAME_VALUE * np.abs(given)) for sign in (-1, 1))
    return float(np.mean(high > low))
