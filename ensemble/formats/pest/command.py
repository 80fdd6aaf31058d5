"""A control file's command lines, as one line for this system's shell."""

import re
import shutil
import sys
from pathlib import Path

from ensemble.formats.pest.control import Control
from ensemble.formats.pest.lines import Line, beside

_SCRIPTS_OF_WINDOWS = ".bat", ".cmd"
_PROGRAMS_OF_WINDOWS = ".exe", ".com"
_WORD = re.compile(r"[^\s\"'<>|;&=]+")


def command_line(control: Control, folder: Path) -> str:
    """Several run in turn, as in PEST++. But if a parameter names another for its derivatives, only the first runs."""
    lines = control.sections["model command line"]
    control.beyond_version_1 |= len(lines) > 1
    if len(lines) > 1 and any(line.words(9)[9:10] not in ([], ["1"]) for line in control.sections["parameter data"]):
        lines = lines[:1]
    return " && ".join(_for_this_system(line, folder) for line in lines)


def paths_outside(command: str, folder: Path) -> list[str]:
    """The files above the case's folder that a command names."""
    return [
        word for word in _WORD.findall(command) if word.startswith(("../", "..\\")) and beside(folder, word).exists()
    ]


def _for_this_system(line: Line, folder: Path) -> str:
    text = re.sub(r'^"([^"]*)"$', r"\1", line.text)
    if sys.platform == "win32":
        return text

    def with_slashes(word: re.Match[str]) -> str:
        return word[0].replace("\\", "/") if beside(folder, word[0]).exists() else word[0]

    text = _WORD.sub(with_slashes, text)
    program = next(iter(_WORD.findall(text)), "")
    if _is_for_windows(program, folder):
        line.fail(
            f"'{line.text[:80]}' is a command for Windows, which cannot run on this system. Put one for this system in "
            "its place, such as a shell script and a build of the model for it."
        )
    return text


def _is_for_windows(program: str, folder: Path) -> bool:
    """A build for another system is sometimes called .exe too, and a shell script .bat."""
    if program.lower() in ("cmd", "call", "start") and not (shutil.which(program) or (folder / program).exists()):
        return True
    if not program.lower().endswith(_SCRIPTS_OF_WINDOWS + _PROGRAMS_OF_WINDOWS):
        return bool(re.match(r"[A-Za-z]:[\\/]", program))
    found = shutil.which(program) or shutil.which(folder.absolute() / program)
    if found is None:
        return True
    with open(found, "rb") as file:
        return file.read(5).lower().startswith((b"mz", b"@echo"))
