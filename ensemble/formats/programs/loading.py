"""From a command and the names of its files to a simulator. All that can be checked before a run is checked here."""

import codecs
import os
import tempfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ensemble.errors import InputError
from ensemble.formats.programs import commands
from ensemble.formats.programs.instructions import Instructions
from ensemble.formats.programs.simulator import Simulator
from ensemble.formats.programs.templates import Template
from ensemble.formats.programs.workspace import Workspace
from ensemble.text.files import read_bytes

MOST_BYTES = 256 * 2**20  # of a template, instruction or control file; a limit on memory

Place = str | os.PathLike[str]
Pairs = Mapping[str, str] | Sequence[tuple[str, str]]


class _File(NamedTuple):
    """A template or an instruction file."""

    name: str
    text: str
    target: str  # the input file that it becomes, or the output file that it reads


def load_simulator(
    command: Sequence[str],
    *,
    templates: Pairs,
    instructions: Pairs,
    folder: Place,
    scratch: Place | None = None,
    delimiters: str = "",
    outside: Sequence[str] | None = None,
) -> Simulator:
    """The arguments are those of `Program`. Given a list of paths `outside` the folder, its files may lie there too."""
    home = Path(folder)
    words = _checked_command(command, home)
    inputs = _read_files(home, templates, "templates", outside is not None)
    outputs = _read_files(home, instructions, "instructions", outside is not None)
    checksums = [f"{file.name} {zlib.crc32(file.text.encode()):08x}" for file in inputs + outputs]
    simulator = Simulator(
        command=words,
        templates=[(Template(file.text, file.name), file.target) for file in inputs],
        instructions=[(Instructions(file.text, file.name, delimiters), file.target) for file in outputs],
        workspace=Workspace(
            home, _checked_scratch(scratch), [*(outside or ()), *(file.target for file in inputs + outputs)]
        ),
        description={"command": " ".join(words), "files": ", ".join(checksums)},
    )
    for name, count in Counter(simulator.names).most_common(1):
        if count > 1:
            raise InputError(f"The instruction files read '{name}' {count} times. Each name must be read once.")
    return simulator


def _checked_command(command: Sequence[str], folder: Path) -> list[str]:
    if isinstance(command, str) or not command or not all(isinstance(word, str | os.PathLike) for word in command):
        raise InputError("command must be a list of words, such as ['./model', 'input.txt']. There is no shell.")
    if not folder.is_dir():
        raise InputError(f"The model's folder {folder} does not exist.")
    words = [os.fspath(word) for word in command]
    if commands.find(words[0], folder) is None:
        raise InputError(f"The program '{words[0]}' is not an executable in {folder}, or on the PATH.")
    return words


def _read_files(folder: Path, pairs: Pairs, what: str, may_leave: bool) -> list[_File]:
    files = []
    for pair in pairs.items() if isinstance(pairs, Mapping) else pairs:
        name, target = (os.fspath(path).replace("\\", "/") for path in pair)
        is_absolute = ":" in target[:2] or PurePosixPath(target).is_absolute()
        if is_absolute and may_leave:
            raise InputError(
                f"{target} must be given from the case's folder, since each worker runs in a copy of that."
            )
        if is_absolute or (".." in PurePosixPath(target).parts and not may_leave):
            raise InputError(f"{target} is outside the model's folder, and workers run in copies of that folder.")
        text = read_bytes(folder / name, MOST_BYTES).removeprefix(codecs.BOM_UTF8).decode("latin-1")
        files.append(_File(name, text, target))
    if not files:
        raise InputError(f"A program needs {what}.")
    return files


def _checked_scratch(given: Place | None) -> Path:
    scratch = Path(tempfile.gettempdir() if given is None else os.path.expandvars(given)).expanduser()
    existing = next(path for path in (scratch, *scratch.resolve().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(
            f"Cannot make the scratch folder {scratch}: {existing} is not a folder that can be written to."
        )
    return scratch
