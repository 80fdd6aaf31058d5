"""From a file, or standard input, to its table."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ensemble.errors import InputError
from ensemble.formats.tables import dialect, header, sections, workbook
from ensemble.formats.tables.dialect import Row
from ensemble.formats.tables.hints import Hints, option
from ensemble.formats.tables.layout import Shape, totals
from ensemble.formats.tables.parts import Part, line_end, line_start, stretches
from ensemble.formats.tables.table import Table
from ensemble.text.files import as_text, read_bytes, shown
from ensemble.text.plain import INVISIBLE

MOST_BYTES = 256 * 2**20  # a limit on memory
_EDGE = 20_000  # characters at each end of a long text, in which its layout is looked for first
_WIDE_EDGE = 50 * _EDGE  # if that fails, as under a long preamble
_LEAST_ROWS_AT_EDGE = 10  # for the table to count as running through it
_LINES_BEFORE_SPAN = 2000  # that are kept for the header, when the user has chosen the lines
_COMPARED_ROWS = 20  # with a first row that may only number the columns
# In messages.
_SHOWN_CHARACTERS = 50
_SHOWN_TOTALS = 3
_SHOWN_SHEETS = 10
_NO_HINTS = Hints()


def read_table(path: Path, hints: Hints = _NO_HINTS) -> Table:
    data = read_bytes(path, MOST_BYTES)
    source = shown(path)
    if data.startswith(workbook.MARKS):
        return _from_workbook(data, source, hints)
    if hints.sheet is not None:
        raise InputError(f"{source} is text, so it has no sheet {hints.sheet!r}.")
    text = as_text(data, source, hints.encoding, hints.names)
    del data  # which is as large as the text
    if not text.isascii():
        text = INVISIBLE.sub("", text)
    table = _in_given_lines(text, source, hints) if hints.lines else _with_wanted_columns(text, source, hints)
    if table is None:
        within = f" in lines {hints.lines}" if hints.lines else ""
        raise InputError(f"{source} holds no table{within}: no lines with two or more columns of numbers were found.")
    return table


def _in_given_lines(text: str, source: str, hints: Hints) -> Table | None:
    """Its header may be above them."""
    first, last = hints.span
    start = line_start(text, first)
    top = max([1] + [one.first_line for one in sections.find(text, source, hints.names) if one.first_line <= first])
    before = text[line_start(text, top) : min(start, line_start(text, top + _LINES_BEFORE_SPAN))]
    return _from_text(dialect.lines_of(before, top), text[start : line_start(text, last + 1)], first, source, hints)


def _with_wanted_columns(text: str, source: str, hints: Hints) -> Table | None:
    """If no header has them, the text is taken as one table."""
    section = sections.chosen(text, source, hints.names)
    if section is None:
        return _from_text([], text, 1, source, hints)
    table = _from_text([], text[section.start : section.end], section.first_line, source, hints, is_headed=True)
    if table is not None:
        table.remarks += sections.remarks(text, section)
    return table


def _from_text(
    before: list[dialect.Line], text: str, first: int, source: str, hints: Hints, is_headed: bool = False
) -> Table | None:
    """Its lines are numbered from `first`. A long text is judged by its two ends, if the table runs through both."""
    from_lines = partial(_from_lines, source=source, hints=hints, is_headed=is_headed)
    for edge in _EDGE, _WIDE_EDGE:
        if len(text) < 3 * edge:  # The middle would be shorter than an end.
            break
        cut = line_end(text, edge)
        resume = line_end(text, len(text) - edge)
        if cut >= resume:
            break
        first_of_middle = first + text.count("\n", 0, cut) + 1
        first_of_end = first_of_middle + text.count("\n", cut, resume)
        ends = dialect.lines_of(text[:cut], first) + dialect.lines_of(text[resume + 1 :], first_of_end)
        table = from_lines(before, ends, gap=first_of_middle)
        if table is not None:
            plain = {j for j in table.shape.valued if table.kind(j) is None}
            table.parts[1:1] = stretches(table.shape, text, (cut + 1, resume + 1), first_of_middle, plain, table.mark)
            return table
        if edge == _WIDE_EDGE and from_lines([], ends) is None:
            raise InputError(
                f"{source} holds no table in its first or last megabyte. If one lies between, give "
                f"{option('lines', 'FIRST:LAST')}."
            )
    return from_lines(before, dialect.lines_of(text, first))


def _from_lines(
    before: list[dialect.Line],
    lines: list[dialect.Line],
    source: str,
    hints: Hints,
    is_headed: bool,
    gap: int | None = None,
) -> Table | None:
    """Under a header that was sought, the lines that look like rows give the shape, however long the footer is."""
    judged = {i: line for i, line in lines if (sections.is_row(line) if is_headed else not dialect.is_comment(line))}
    delimiter = dialect.detect(list(judged.values()))
    texts = dict(before + lines)
    rows = dialect.rows_of(texts, delimiter)
    _name_numbered_columns(next((cells for i, cells in rows if i >= hints.span[0]), []))
    shape = Shape.of(source, delimiter, [row for row in rows if row[0] in judged])
    return _found(shape, rows, texts, hints, is_headed, gap) if shape else None


def _found(
    shape: Shape, rows: list[Row], texts: dict[int, str], hints: Hints, is_headed: bool, gap: int | None = None
) -> Table | None:
    """If lines are left out at `gap`, the table must have rows well to each side of that, and is in two parts."""
    low, high = hints.span
    within = [row for row in rows if low <= row[0] <= high]
    extent = shape.extent(within, is_headed)
    if extent is None:
        return None
    first, last = extent
    body = within[first : last + 1]
    footer = within[last + 1 :]
    pieces = [body]
    if gap is not None:
        pieces = [[row for row in body if row[0] < gap], [row for row in body if row[0] >= gap]]
        if min(map(len, pieces)) < _LEAST_ROWS_AT_EDGE:
            return None
    above = [row for row in rows if row[0] < body[0][0]]
    while hints.lines and above and shape.is_data(above[-1][1]):
        above.pop()
    found = header.find(shape, above, {i: text for i, text in texts.items() if i < body[0][0]}, hints.names).names
    table = Table(shape, found, [Part(shape, piece) for piece in pieces], hints)
    if above and not (found and all(found)) and (not hints.lines or above[-1][0] >= low):
        header.align(table, *above[-1], texts.get(above[-1][0], ""), texts.get(body[0][0], ""))
    table.remarks += _remarks(table, [row for row in within[:first] if row[1] != found], body, footer)
    return table


def _name_numbered_columns(cells: list[str]) -> None:
    """pandas heads an array with an empty cell and 0, 1, 2, …, which would pass for data."""
    count = len(cells) - 1
    if count >= 2 and cells == ["", *map(str, range(count))]:
        cells[1:] = ["x", "y", *(f"c{j}" for j in range(3, count + 1))]


def _remarks(table: Table, above: list[Row], body: list[Row], below: list[Row]) -> Iterator[str]:
    """On lines that were passed over though they look like data, and lines that were read though they do not."""
    shape = table.shape
    below = [
        row
        for row in below
        if dialect.begins_as_number(row[1][0]) or (shape.holds(row[1]) and any(map(dialect.is_value, row[1])))
    ]
    above = [row for row in above if dialect.begins_as_number(row[1][0])]
    for rows, role in (above, "a heading"), (below, "a footer"):
        if rows:
            more = f", and {len(rows) - 1:,} more like it" if len(rows) > 1 else ""
            text = (shape.delimiter or " ").join(rows[0][1]).strip()
            yield f"Passed over line {rows[0][0]}, as {role}: {text[:_SHOWN_CHARACTERS]!r}{more}."
    for line in sorted(totals(body + below) - {line for line, _ in below})[:_SHOWN_TOTALS]:
        yield f"Warning: line {line} is labelled like a total, but is among the data, and was read."
    counting = [str(j) for j in range(shape.width)]
    rest = [cell for _, cells in body[1:_COMPARED_ROWS] for cell in cells]
    if not table.header and body[0][1] == counting and all("." in cell for cell in rest):
        yield f"Warning: line {body[0][0]} was read as data. If it numbers the columns, give --lines {body[0][0] + 1}:."


def _from_sheet(rows: list[Row], source: str, hints: Hints) -> Table | None:
    cells_of = dict(rows)
    text = "\n".join("\t".join(cells_of.get(line, ())) for line in range(1, max(cells_of, default=0) + 1))
    section = None if hints.lines else sections.chosen(text, source, hints.names)
    low, high = (section.first_line, section.last_line) if section else hints.span
    within = [row for row in rows if low <= row[0] <= high]
    _name_numbered_columns(within[0][1] if within else [])
    shape = Shape.of(source, "\t", within)
    table = _found(shape, within if section else rows, {}, hints, section is not None) if shape else None
    if table is not None:
        table.from_workbook = True
        table.remarks += sections.remarks(text, section) if section else []
    return table


def _from_workbook(data: bytes, source: str, hints: Hints) -> Table:
    """Of several sheets with tables, the one whose header has the most of the wanted names."""
    tables = {}
    for name, rows in workbook.sheets(data, source, hints.sheet):
        rows = [row for row in rows if not dialect.is_comment(row[1][0]) or any(row[1][1:])]
        used = [cells for _, cells in rows if sum(map(bool, cells)) > 1]
        margin = min((next(j for j, cell in enumerate(cells) if cell) for cells in used), default=0)
        rows = [(line, cells[margin:]) for line, cells in rows if any(cells[margin:])]
        table = _from_sheet(rows, f"{source}, sheet {name!r}", hints)
        if table is not None:
            tables[name] = table
    if not tables:
        raise InputError(f"{source} holds no table: no sheet has rows with two or more columns of numbers.")
    ranks = {}
    for name, table in tables.items():
        more_than_notes = table.lines.size > 2 and len(table.shape.valued) > 1
        ranks[name] = (header.matches(table.header, hints.names), more_than_notes)
    best = [name for name in tables if ranks[name] == max(ranks.values())]
    if len(best) > 1:
        listed = ", ".join(map(repr, best[:_SHOWN_SHEETS]))
        raise InputError(f"{source} has tables on the sheets {listed}. Choose with {option('sheet', 'NAME')}.")
    return tables[best[0]]
