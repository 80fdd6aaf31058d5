"""A run's files: the HDF5 file, replaced atomically, and the journal of what has happened since.

A fold writes the new file, under a new generation, and only then empties the journal. Whenever a kill comes, the file
is whole, and a journal of an older generation is simply ignored.
"""

import contextlib
import itertools
import os
import uuid
from pathlib import Path
from typing import Any, BinaryIO

from ensemble.errors import InputError, RunError
from ensemble.store import hdf5, journal, lock, replacing
from ensemble.store.contents import Contents
from ensemble.store.sharing import InUse, afresh, patiently

# The journal is folded once it is so many times the size of the file, so that folds cost less than it does; but no
# sooner than at so many bytes.
_TIMES_THE_FILE = 2
_LEAST_FULL = 1 << 24


def resolved(path: str | os.PathLike[str]) -> Path:
    """The file itself, beside which its journal and lock lie."""
    return Path(os.path.realpath(Path(path).expanduser()))


def former_of(path: Path) -> Path:
    """Where the file lies that a run is overwriting."""
    return path.with_name(path.name + ".former")


def read(given: str | os.PathLike[str], with_state: bool = True) -> Contents:
    """Safe while a writer is at work. Only a resume or a fold needs the state, which may be most of the journal."""
    return _read(resolved(given), with_state)


@afresh
def _read(path: Path, with_state: bool) -> Contents:
    """The journal is opened first, so it is never newer than the file."""
    was_held = lock.is_held(path)
    with contextlib.ExitStack() as stack:
        log = None
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            log = stack.enter_context(journal.path_of(path).open("rb"))
        contents = hdf5.read(path, with_state)
        generation = contents.attributes.get("generation", "")
        for update in journal.updates(log, generation, journal.path_of(path)) if log else ():
            contents.apply(update if with_state else update | {"state": []})
    if contents.attributes["reason"] == "running" and not (was_held or lock.is_held(path)):
        contents.attributes["reason"] = "interrupted"
    return contents


def still_holds(path: Path, contents: Contents) -> bool:
    """Whether `read` would give these contents again. It is sure only for whoever holds the lock.

    Every change either makes a new generation or leaves a journal. What is read of an unfinished run also depends on
    whether it was locked at the time, so that is never vouched for.
    """
    if contents.attributes["reason"] in ("running", "interrupted") or journal.path_of(path).exists():
        return False
    generation = hdf5.generation(path)
    return generation is not None and generation == contents.attributes.get("generation")


def seal(path: Path) -> None:
    """Folds the journal that a dead writer left into its file."""
    with contextlib.closing(Writer(path)) as writer:
        writer.fold(read(path), last=True)


def save(contents: Contents, path: Path, overwrite: bool) -> None:
    """As a file of its own. A run that is still going elsewhere is an interrupted one there."""
    contents = contents.snapshot()
    contents.attributes.pop("unsaved", None)
    if contents.attributes["reason"] == "running":
        contents.attributes["reason"] = "interrupted"
    with contextlib.closing(Writer(path)) as writer:
        check_free(path, overwrite)
        try:
            writer.fold(contents, last=True)
        except OSError as error:
            raise RunError(f"Cannot write to {path}: {error.strerror or error}.") from None


def check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Overwrite it (--overwrite, or overwrite=True), or choose another name.")


class Writer:
    """The one process that may change a run's files. It holds their lock until it is closed."""

    def __init__(self, path: Path, runs_model: bool = True) -> None:
        self.path = resolved(path)
        self._journal: BinaryIO | None = None
        self._room = _LEAST_FULL  # bytes, until the journal is full
        self._spare = self.path.with_name(self.path.name + ".part")
        self._former = former_of(self.path)
        if self.path.exists() and not self.path.is_file():
            kind = "a folder" if self.path.is_dir() else "not a plain file"
            raise InputError(f"Cannot write to {path}: it is {kind}.")
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise InputError(f"Cannot write to {path}: it is read-only.")
        try:
            self._lock = lock.Lock(self.path, runs_model)
        except OSError as error:
            cause = f"the folder {path.parent} does not exist" if not path.parent.exists() else error.strerror
            raise InputError(f"Cannot write to {path}: {cause}.") from None

    @property
    def journal_is_full(self) -> bool:
        return self._room <= 0

    def set_aside(self) -> None:
        """Keeps the file that is to be overwritten, until the new run has a result.

        If one is kept already, the present file is of a run that broke as it overwrote that one, and is what goes.
        """
        if self.former is not None:
            self.undo()
        for now, aside in self._places():
            with contextlib.suppress(FileNotFoundError):
                patiently(os.replace, now, aside)

    @property
    def former(self) -> Path | None:
        return self._former if self._former.exists() else None

    def drop_former(self) -> None:
        self._former.unlink(missing_ok=True)
        journal.path_of(self._former).unlink(missing_ok=True)

    def step_aside(self) -> Path:
        """Moves a run that has broken to a free name, which it returns, and puts back what it replaced."""
        self._close_journal()
        names = (self.path.with_stem(f"{self.path.stem}-{number}") for number in itertools.count(2))
        other = next(name for name in names if not name.exists())
        for now, then in (journal.path_of(self.path), journal.path_of(other)), (self.path, other):
            with contextlib.suppress(FileNotFoundError):
                patiently(os.replace, now, then)
        self.undo()
        return other

    def undo(self) -> None:
        """Removes a run that never got going, and puts back what it replaced."""
        self._close_journal()
        for now, aside in self._places():
            now.unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                patiently(os.replace, aside, now)

    def fold(self, contents: Contents, last: bool = False, instead: dict[str, Any] | None = None) -> None:
        """Writes the whole file anew, and empties the journal. The `last` fold leaves no journal.

        If a reader keeps the file from being replaced, the journal is given `instead`, and so holds the same.
        """
        self._lock.check()
        generation = uuid.uuid4().hex
        contents.attributes["generation"] = generation

        def write(file: BinaryIO) -> None:
            hdf5.write(contents, file)
            self._room = max(_TIMES_THE_FILE * file.tell(), _LEAST_FULL)

        try:
            self._replace(self.path, write)
        except InUse:
            if instead is None or self._journal is None:
                raise
            self.append(instead)
            return
        self._close_journal()
        if last:
            with contextlib.suppress(FileNotFoundError, InUse):  # It is of an older generation, and does no harm.
                patiently(os.unlink, journal.path_of(self.path))
        else:
            self._replace(journal.path_of(self.path), journal.opening(generation))
            self._journal = journal.path_of(self.path).open("ab")

    def open_journal(self, generation: str) -> None:
        """After a `last` fold of that generation, and any whole frames since."""
        if not journal.path_of(self.path).exists():
            self._replace(journal.path_of(self.path), journal.opening(generation))
        self._journal = journal.path_of(self.path).open("ab")

    def append(self, update: dict[str, Any], sync: bool = True) -> None:
        """Without `sync` it survives a kill at once, and a loss of power after the next append that has it."""
        assert self._journal is not None
        self._lock.check()
        self._room -= sum(map(self._journal.write, journal.frame(update).pieces))
        self._journal.flush()
        if sync:
            os.fsync(self._journal.fileno())

    def close(self) -> None:
        self._close_journal()
        self._lock.release()

    def _places(self) -> list[tuple[Path, Path]]:
        """Where the journal and the file are, each with where it is set aside."""
        return [(journal.path_of(self.path), journal.path_of(self._former)), (self.path, self._former)]

    def _close_journal(self) -> None:
        file = self._journal
        self._journal = None
        if file is not None:
            with contextlib.suppress(OSError):
                file.close()

    def _replace(self, path: Path, data: bytes | replacing.Writing) -> None:
        """The file's permissions stay, and its journal's follow them."""
        replacing.replace(path, data, self._spare, like=self.path if self.path.exists() else self._former)
