"""Reading a user's file, or standard input, in whichever encoding it was saved."""

import contextlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from charset_normalizer import from_bytes

from ensemble.errors import InputError

STANDARD_INPUT = Path("-")

_UNICODE = "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950, 874)]
_ANY_BYTES = "latin_1"  # It has a character for every byte, so a remark in another script costs no table.
_ANY_MESS = 100.0  # as a threshold. The library's own is for prose, and refuses a short header of symbols.

_ARCHIVE_MARKS = b"PK\3\4", b"\x1f\x8b"  # of zip and gzip
# In a file that has zero bytes: control characters, or what is left of damaged UTF-16.
_BINARY = re.compile("[\1-\x08\x0e-\x19]|^\0|(\0[^\0]){3}")
_DOS_END_OF_FILE = "\x1a"
_GARBLED_MARK = "ï»¿"  # UTF-8's byte-order mark, in a file that went on in a Western code page
_BINARY_SAMPLE = 100_000  # characters; chosen


def shown(path: Path) -> str:
    """As messages call it."""
    return "standard input" if path == STANDARD_INPUT else str(path)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """A pipe has no size, so it is read up to the limit."""
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            expected = size or most_bytes
            data = b"" if size > most_bytes else file.read(expected + 1)
    except OSError as error:
        raise InputError(f"Cannot read {shown(path)}: {error.strerror}.") from None
    if max(len(data), size) > most_bytes:
        raise InputError(f"{shown(path)} is larger than the limit of {most_bytes // 2**20} MB.")
    return data


def read_text(path: Path, most_bytes: int) -> str:
    return as_text(read_bytes(path, most_bytes), shown(path))


def as_text(data: bytes, source: str, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """With every kind of line end as a newline. `names` are what the user expects to find in it."""
    text = data.decode(encoding or _encoding_of(data, _code_page_of(names)), "replace")
    if data.startswith(_ARCHIVE_MARKS) or ("\0" in text and _BINARY.search(text[:_BINARY_SAMPLE])):
        raise InputError(f"{source} is not a text file, or is damaged. Unpack it, or save it as plain text or CSV.")
    for ending in "\r\n", "\r\n", "\r":  # Twice, for Python's csv module writes \r\r\n on Windows.
        if "\r" in text:
            text = text.replace(ending, "\n")
    return text.removeprefix(_GARBLED_MARK).replace("\ufeff", "").replace("\0", " ").rstrip(_DOS_END_OF_FILE)


def _encoding_of(data: bytes, code_page: str) -> str:
    candidates = [*_UNICODE, code_page, _ANY_BYTES]
    matches = from_bytes(data, cp_isolation=candidates, threshold=_ANY_MESS, preemptive_behaviour=False)
    # They come best first. But valid UTF-8 is no accident, though a word such as Δt ranks it low.
    best = max(matches, key=lambda match: match.encoding == "utf_8" and len(str(match)) < len(data))
    return best.encoding if best.encoding in _UNICODE else code_page


def _code_page_of(names: Sequence[str]) -> str:
    """The first that can write them best. A table has too few letters for the library to choose among code pages."""
    return min(_CODE_PAGES, key=lambda page: "".join(names).encode(page, "replace").count(b"?"))
