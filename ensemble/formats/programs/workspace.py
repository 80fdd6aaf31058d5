"""Each worker's own copy of the model's folder. The original is only ever read."""

import contextlib
import itertools
import os
import re
import shutil
import stat
import threading
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from ensemble.errors import InputError

# A folder beyond these is more likely a home or a project than a model's own.
_MOST_FILES = 100_000
_MOST_GIGABYTES = 50
_MOST_KEPT = 3  # folders of failed runs; a few show the fault, and more would fill the disk
_NEVER_COPIED = {".git", ".venv", "__pycache__"}
_BUSY = ".ensemble-running"  # a file that is left behind only if a run is killed
LIST_OF_FILES = ".files"  # after the name of a results file
# How the suffixes of the files beside a results file begin.
_SIDE_FILES = ".lock", ".part", ".former", ".profile-", ".sample-", ".forecast-", LIST_OF_FILES
_RESULTS = ".h5", ".par", ".rei", ".jco", ".phi.group.csv", ".par.csv", ".obs.csv"
_OF_AN_ITERATION = re.compile(r"(.+?)(?:\.ensemble)?\.[0-9]+\.(?:par|obs)\.csv")
_HEAD_BYTES = 2**16  # of a file, in which our mark is looked for

REI_TITLE = " MODEL OUTPUTS AT THE BEST FIT OF ENSEMBLE"

_places: dict[tuple[str, int], Path] = {}  # by workspace and thread; a child forked for a timeout inherits its own


def is_ours(path: Path) -> bool:
    """Whether a file is a result of Ensemble's, and so no part of the model."""
    if path.name.endswith(".journal") or path.suffix.startswith(_SIDE_FILES):
        return ".h5" in path.name
    if (found := _OF_AN_ITERATION.fullmatch(path.name)) and path.with_name(f"{found[1]}.h5{LIST_OF_FILES}").exists():
        return True
    suffix = next((suffix for suffix in _RESULTS if path.name.endswith(suffix)), None)
    if suffix is None:
        return False
    # Only the residuals' file has room for a title.
    marked = path if suffix == ".h5" else path.with_name(f"{path.name.removesuffix(suffix)}.rei")
    with contextlib.suppress(OSError), marked.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        return head.startswith(REI_TITLE.encode()) or b"state_version" in head
    return False


class Workspace:
    """The copies of `folder` are made under `root`, which is this workspace's own folder in `scratch`.

    Where one of the `paths` leads above the folder, as ../bin/model does, what it leads into is copied too, and lies
    in the same place beside each copy.
    """

    def __init__(self, folder: Path, scratch: Path, paths: Sequence[str] = ()) -> None:
        self.folder = folder.resolve()
        parts = [Path(os.path.normpath(path.replace("\\", "/"))).parts for path in paths]
        entered = [Path(*one[: one.count("..") + 1]) for one in parts if ".." in one]
        height = max((path.parts.count("..") for path in entered), default=0)
        if height > len(self.folder.parents):
            raise InputError(
                f"A path of the model's leads {height} folders above {self.folder}, which has no such parent."
            )
        self._top = self.folder.parents[height - 1] if height else self.folder
        beside = {Path(os.path.normpath(self.folder / path)) for path in entered}
        self._sources = [self.folder, *sorted(path for path in beside - {self.folder} if path.exists())]
        self.scratch = scratch.resolve()
        self.root = self.scratch / f"ensemble-{uuid.uuid4().hex[:10]}"
        if self._is_too_large():
            raise InputError(
                f"Each worker would copy {folder}, which holds over {_MOST_FILES:,} files or {_MOST_GIGABYTES} GB. "
                "Give the model a folder of its own."
            )

    def _is_too_large(self) -> bool:
        files = 0
        size = 0
        walks = (os.walk(source, followlinks=True) for source in self._sources)
        for parent, folders, names in itertools.chain.from_iterable(walks):
            left_out = self._left_out(parent, folders + names)
            folders[:] = [name for name in folders if name not in left_out]
            paths = [Path(parent, name) for name in names if name not in left_out]
            files += 1 + len(paths)  # The folder counts too.
            size += sum(path.stat().st_size for path in paths)
            if files > _MOST_FILES or size > _MOST_GIGABYTES * 2**30:
                return True
        return False

    def _left_out(self, parent: str, names: list[str]) -> set[str]:
        """Those of a folder's entries that are not copied."""

        def unwanted(path: Path) -> bool:
            is_scratch = path == self.scratch or (path.parent == self.scratch and path.name.startswith("ensemble-"))
            is_special = not (path.is_dir() or path.is_file())  # such as a pipe, or a broken link
            return path.name in _NEVER_COPIED or is_scratch or is_special or is_ours(path)

        return {name for name in names if unwanted(Path(parent, name))}

    @contextlib.contextmanager
    def lease(self, place: Path | None = None) -> Iterator[Path]:
        """Gives this thread a place, for as long as its worker lives. A child spawned for a timeout names its own."""
        key = (self.root.name, threading.get_ident())
        place = place or self.root / f"worker-{uuid.uuid4().hex[:8]}"
        _places[key] = place
        try:
            yield place
        finally:
            _places.pop(key, None)
            self.clear_away(place.name)

    def clear_away(self, pattern: str = "worker-") -> None:
        """Removes copies, also those of workers that were killed. Failed folders stay."""
        for place in self.root.glob(pattern + "*"):
            shutil.rmtree(place, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.root.rmdir()

    @contextlib.contextmanager
    def copy(self) -> Iterator[Path]:
        """This thread's copy, for one run. If the run fails or is killed, the copy is kept, the first few times."""
        place = _places[self.root.name, threading.get_ident()]
        if (place / _BUSY).exists():
            self._keep(place)
        if not place.exists():
            self._make_copy(place)
        (place / _BUSY).touch()
        try:
            yield place / self.folder.relative_to(self._top)
        except Exception as error:
            if kept := self._keep(place):
                error.add_note(f"Its folder is kept as {kept}")
            raise
        (place / _BUSY).unlink(missing_ok=True)

    def _make_copy(self, place: Path) -> None:
        """Under another name first, so that half a copy is never taken for a whole one."""
        partial = Path(f"{place}-new")
        self._make_private(partial)
        for source in self._sources:
            target = partial / source.relative_to(self._top)
            target.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, target, ignore=self._left_out, dirs_exist_ok=True)
            else:
                shutil.copy2(source, target)
        for path in partial, *partial.rglob("*"):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        partial.chmod(stat.S_IRWXU)
        partial.rename(place)

    def _make_private(self, folder: Path) -> None:
        """Makes a folder in the root, which only the user may enter. A worker that ends may remove an empty root."""
        self.scratch.mkdir(parents=True, exist_ok=True)
        while not folder.is_dir():
            with contextlib.suppress(FileNotFoundError):
                self.root.mkdir(stat.S_IRWXU, exist_ok=True)
                if hasattr(os, "getuid") and self.root.lstat().st_uid not in (os.getuid(), self.scratch.stat().st_uid):
                    raise InputError(f"{self.root} is another user's, so the model's folder is not copied into it.")
                folder.mkdir()

    def kept(self) -> str:
        """A note on the folders of failed runs, if any are on this machine."""
        found = any(self.root.glob("failed-*"))
        return f"The folders of the first failed runs are kept in {self.root}, for you to inspect or remove." * found

    def _keep(self, place: Path) -> Path | None:
        """Sets a failed run's folder aside. Gives its new name, or None if enough are kept already."""
        (place / _BUSY).unlink(missing_ok=True)
        for number in range(1, _MOST_KEPT + 1):
            with contextlib.suppress(OSError):  # Renaming fails if another worker has taken the name.
                return place.rename(self.root / f"failed-{number}")
        return None
