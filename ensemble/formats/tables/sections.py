"""The tables of a file that holds several, or one among many settings, and the one that has the wanted columns.

A table begins at a header that stands over rows, and ends at the next such header. Rows with no header of their own
belong to the table above them, so that a stray line among the data is an error, and never cuts the table short.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from ensemble.errors import InputError
from ensemble.formats.tables import dialect, header
from ensemble.formats.tables.hints import option
from ensemble.formats.tables.layout import Shape, totals
from ensemble.formats.tables.numerals import is_missing

# A row begins with a number, or has two and is no comment. One pattern, so that a long text is searched quickly.
_NUMBER = r'[-+−]?\.?[0-9](?:[-+.:/0-9eEdDT]*[0-9.Z])?(?![^\s,;|"])'
_LATER_NUMBER = rf'[^\n]*?[ \t,;|"]{_NUMBER}'
_ROW = rf'[ \t"]*{_NUMBER}|(?![ \t]*(?:[#%!]|//)){_LATER_NUMBER}{_LATER_NUMBER}'
_IS_ROW = re.compile(_ROW)
_BEFORE_OTHER_LINE = re.compile(rf"\n(?!{_ROW})")
_LETTER = re.compile(r"[^\W\d_]")

# A text with more of these is taken as one table, which bounds the time.
_MOST_OTHER_LINES = 100_000
_MOST_INTERRUPTIONS = 2000
_JUDGED_ROWS = 5  # under a header
_ROWS_OF_SETTINGS = 2  # More, of the same width as a table below them, are its rows.
_SHOWN_TABLES = 10


@dataclass
class TableSection:
    """From a header down to the next one."""

    shape: Shape
    header: list[str]
    is_comment: bool  # its header
    is_set_apart: bool  # from the rows above, by a blank line or a title
    start: int  # of its header, in the text
    end: int
    first_line: int
    last_line: int


def is_row(line: str) -> bool:
    return bool(_IS_ROW.match(line))


def chosen(text: str, source: str, wanted: Sequence[str]) -> TableSection | None:
    """The one whose header has the most of the `wanted` names. None if that is too few to go by."""
    found = find(text, source, wanted)
    counts = [header.matches(section.header, wanted) for section in found]
    best = [section for section, count in zip(found, counts, strict=True) if count == max(counts)]
    if not best or max(counts) < header.TELLING_NAMES:
        return None
    if len(best) > 1:
        places = ", ".join(f"line {section.first_line}" for section in best[:_SHOWN_TABLES])
        cure = option("lines", f"{best[0].first_line}:{best[0].last_line}")
        raise InputError(
            f"{source} has {len(best):,} tables with these columns, at {places}. Choose one, as with {cure}."
        )
    (section,) = best
    following = next((one for one in found if one.start == section.end), None)
    if following is not None and _may_be_remark(following, section):
        raise InputError(
            f"{source}, line {following.first_line}: this comment may head another table. If it does, give "
            f"{option('lines', f'{section.first_line}:{section.last_line}')}. "
            f"If the table goes on, give {option('lines', f'{section.first_line}:')}."
        )
    return section


def remarks(text: str, section: TableSection) -> Iterator[str]:
    """On the rows of numbers that lie outside it."""
    if any(map(is_row, _lines(text, 0, section.start))):
        yield f"Passed over lines 1–{section.first_line - 1}, above the header that has these columns."
    if section.end < len(text):
        yield f"Passed over the lines from {section.last_line + 1} on, where another table begins."


def find(text: str, source: str, wanted: Sequence[str]) -> list[TableSection]:
    found: list[TableSection] = []
    above: Shape | None = None  # of the last rows that were seen
    above_count = 0
    for start, line, lines, rows in _interruptions(text):
        delimiter = dialect.detect(rows)
        cells = [(i, dialect.split(row, delimiter)) for i, row in enumerate(rows)]
        shape = Shape.of(source, delimiter, cells)
        if shape is None or len(totals(cells)) == len(cells):
            continue
        texts = {i: one for i, one in enumerate(lines, line) if one.strip(dialect.BLANK)}
        heading = header.find(shape, dialect.rows_of(texts, delimiter), texts, wanted)
        goes_on = above is not None and above.width == shape.width
        before = texts.get(heading.line - 1, "")
        is_set_apart = heading.line > line and len(dialect.split(before, delimiter)) != shape.width
        if not _names_all(heading.names, shape):
            begins = False
        elif found:
            begins = _is_another(heading, texts[heading.line], is_set_apart, shape, found[-1], wanted)
        else:
            begins = not (goes_on and above_count > _ROWS_OF_SETTINGS)
        if begins:
            at = start + sum(len(one) + 1 for one in lines[: heading.line - line])
            is_comment = dialect.is_comment(texts[heading.line])
            if found:
                found[-1].end = at
                found[-1].last_line = heading.line - 1
            found.append(TableSection(shape, heading.names, is_comment, is_set_apart, at, len(text), heading.line, 0))
        above = shape
        above_count = len(rows)
    if found:
        found[-1].last_line = found[-1].first_line + text.count("\n", found[-1].start, len(text) - 1)
    return found


def _names_all(cells: list[str], shape: Shape) -> bool:
    """Every column of values has a name, but for a row index."""
    own = [cells[j] for j in shape.valued if j or cells[j]] if cells else []
    return len(set(own)) > 1 and not any(dialect.is_value(cell) or is_missing(cell) for cell in own)


def _is_another(
    heading: header.ColumnHeading,
    text: str,
    is_set_apart: bool,
    shape: Shape,
    last: TableSection,
    wanted: Sequence[str],
) -> bool:
    """Whether a line of words among rows heads a new table. It may be only a remark, such as "pump stopped"."""
    is_comment = dialect.is_comment(text)
    if is_comment and heading.names == last.header:
        return False
    least = header.matches(last.header, wanted) + (is_comment and not is_set_apart)
    if header.matches(heading.names, wanted) >= max(least, header.TELLING_NAMES):
        return True
    if shape.width != last.shape.width and shape.delimiter is None:
        return True
    if is_comment and last.is_comment and _share_a_name(heading.names, last.header):
        return True
    if header.is_prose(text):
        return False
    if shape.width != last.shape.width:
        return True
    if is_comment:
        return last.is_comment and is_set_apart
    return is_set_apart or _share_a_name(heading.names, last.header)


def _may_be_remark(section: TableSection, last: TableSection) -> bool:
    """Over rows like the last table's, the comment "run B" may as well be a remark as two names."""
    is_alike = section.shape.width == last.shape.width
    return section.is_comment and is_alike and not (section.is_set_apart and _share_a_name(section.header, last.header))


def _share_a_name(one: list[str], other: list[str]) -> bool:
    return any(first == second != "" for first, second in zip(one, other, strict=False))


def _interruptions(text: str) -> Iterator[tuple[int, int, list[str], list[str]]]:
    """Each run of other lines above rows: its place in the text, its first line's number, its lines, and some rows."""
    later = (match.end() for match in _BEFORE_OTHER_LINE.finditer(text))
    starts = list(islice(chain([] if is_row(text) else [0], later), _MOST_OTHER_LINES))
    runs = [[0, 0]]  # Rows may begin the text, with nothing above them.
    for start in starts:
        if start > runs[-1][1]:
            runs.append([start, start])
        runs[-1][1] = _next_line(text, start)
    runs[1:] = [run for run in runs[1:] if _LETTER.search(text, *run)]
    if len(starts) == _MOST_OTHER_LINES or len(runs) > _MOST_INTERRUPTIONS:
        return
    line = 1
    counted = 0
    for (start, end), (following, _) in zip(runs, [*runs[1:], [len(text), 0]], strict=True):
        line += text.count("\n", counted, start)
        counted = start
        rows = list(islice(filter(is_row, _lines(text, end, following)), _JUDGED_ROWS))
        if rows:
            yield start, line, list(_lines(text, start, end)), rows


def _lines(text: str, start: int, end: int) -> Iterator[str]:
    while start < end:
        following = _next_line(text, start)
        yield text[start:following].removesuffix("\n")
        start = following


def _next_line(text: str, at: int) -> int:
    return text.find("\n", at) + 1 or len(text)
