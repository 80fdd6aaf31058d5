"""A line of a control file, or of a table that it names."""

import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from ensemble.errors import InputError
from ensemble.text.fortran_numbers import read_number
from ensemble.text.plain import excerpt

_WORD = re.compile(r"\"[^\"]*\"|'[^']*'|\S+")
_COMMENT = re.compile(r"\s#.*")


class Line(NamedTuple):
    number: int
    text: str
    file: str = ""  # unless it is the control file

    @property
    def place(self) -> str:
        return f"line {self.number}{self.file and ' of ' + self.file}"

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.place}: {message}")

    def words(self, least: int) -> list[str]:
        """Without their quotes. There must be `least` of them, or more."""
        words = [word.strip("\"'") for word in _WORD.findall(_COMMENT.sub("", self.text))]
        if len(words) < least:
            self.fail(f"it must have at least {least} items.")
        return words

    def value(self, word: str) -> float:
        """One of its words as a number."""
        value = read_number(word)
        if value is None:
            self.fail(f"{excerpt(word)} is not a number.")
        return value


def beside(folder: Path, name: str) -> Path:
    """A file that a case names. It may have been written on Windows, where letter case does not count."""
    path = folder / name.strip("\"' ").replace("\\", "/")
    if path.exists() or not path.parent.is_dir():
        return path
    return next((other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()), path)


def some(names: list[str]) -> str:
    """For a note: the first, and how many more."""
    return f"'{names[0]}'" + (f" and {len(names) - 1:,} more" if names[1:] else "")
