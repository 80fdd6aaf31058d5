"""Reading a user's text file, in whichever encoding it was saved."""

import codecs
from pathlib import Path

from ensemble.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > most_bytes else file.read(most_bytes + 1)
        if max(len(data), path.stat().st_size) > most_bytes:
            raise InputError(f"{path} is larger than the limit of {most_bytes // 2**20} MB.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return data


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with every kind of line end as a newline."""
    data = read_bytes(path, most_bytes)
    text = _decode(data)
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str:
    """Digits are the same in every Windows code page, so a wrong guess can change only the look of a name."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:4000]
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0:
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
