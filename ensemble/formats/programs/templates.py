"""PEST template files: a model's input file, with a field such as ~k     ~ wherever a parameter's value goes.

Text is handled as Latin-1, one character to a byte, so all but the fields is copied exactly.

Reference: the PEST++ users' manual, on template files.
"""

import re
from collections.abc import Mapping

from ensemble.errors import InputError
from ensemble.text.plain import excerpt

LINE_END = re.compile(r"\r\n?|\n")
_FIRST_LINE = re.compile(r"\s*[pj]tf\s+(?P<delimiter>[^\w\s])\s*", re.IGNORECASE)


class Template:
    def __init__(self, text: str, file: str) -> None:
        first_line, *rest = LINE_END.split(text, maxsplit=1)
        body = "".join(rest)
        found = _FIRST_LINE.fullmatch(first_line)
        if not found:
            raise InputError(f"{file}, line 1: a template begins with 'ptf' and a delimiter, such as 'ptf ~'.")
        delimiter = found["delimiter"]
        self.file = file
        self.widths: dict[str, int] = {}  # of the narrowest field of each name
        for number, line in enumerate(LINE_END.split(body), 2):
            if line.count(delimiter) % 2:
                raise InputError(f"{file}, line {number}: a field is not closed by a second '{delimiter}'.")
            for field in line.split(delimiter)[1::2]:
                if len(field.split()) != 1:
                    raise InputError(f"{file}, line {number}: a field must hold one name, not {excerpt(field)}.")
                name, width = _name_and_width(field)
                self.widths[name] = min(self.widths.get(name, width), width)
        self._pieces = body.split(delimiter)  # text and fields in turn
        self._fields = [_name_and_width(field) for field in self._pieces[1::2]]

    def fill(self, texts: Mapping[str, str]) -> str:
        """The input file, from the text for each name."""
        pieces = list(self._pieces)
        pieces[1::2] = [texts[name].rjust(width) for name, width in self._fields]
        return "".join(pieces)


def _name_and_width(field: str) -> tuple[str, int]:
    """From what stands between two delimiters. The width includes them both."""
    return field.strip().lower(), len(field) + 2
