"""Users' text, kept as text in a terminal and a spreadsheet."""

import re
import unicodedata
from collections.abc import Iterable

# Soft hyphens, zero-width spaces and joiners, and marks of the direction of writing.
INVISIBLE = re.compile("[\xad\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff]")
MOST_NAMED = 8  # in one sentence
_EXCERPT_LENGTH = 40  # characters; chosen to leave room for the rest of a message on its line


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def as_seen(text: str) -> str:
    """One spelling for texts that look alike: plain single spaces, composed accents, and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def excerpt(text: str) -> str:
    """Its beginning, in quotes, for a message."""
    return repr(text[:_EXCERPT_LENGTH])


def listed(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    words = list(items)
    if len(words) > MOST_NAMED:
        named = words[: MOST_NAMED - 1]
        words = [*named, f"{len(words) - len(named):,} others"]
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def cell(text: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text


def clock_time(seconds: float) -> str:
    """Such as 1:02:03."""
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def without_option(words: list[str], option: str) -> list[str]:
    """A command's words, less an option and its value, whether or not an equals sign joins them."""
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if option not in (before, word.partition("=")[0])]
