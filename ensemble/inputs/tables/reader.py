"""From a file, or standard input, to its table."""

import re
from collections.abc import Sequence
from pathlib import Path

from ensemble.errors import InputError
from ensemble.inputs.tables import dialect, names, workbook
from ensemble.inputs.tables.hints import Hints, option
from ensemble.inputs.tables.layout import Row, Shape
from ensemble.inputs.tables.parts import Part, line_end, stretches
from ensemble.inputs.tables.table import Table
from ensemble.inputs.text import CODE_PAGES, as_text, read_bytes, shown

MOST_BYTES = 256 * 2**20
_EDGE = 20_000  # characters at each end of a long text, in which its layout is looked for first
_NO_HINTS = Hints()


def read_table(path: Path, hints: Hints = _NO_HINTS) -> Table:
    data, source = read_bytes(path, MOST_BYTES), shown(path)
    if data.startswith(workbook.MARKS):
        return _from_workbook(data, source, hints)
    if hints.sheet is not None:
        raise InputError(f"{source} is text, so it has no sheet {hints.sheet!r}.")
    text = as_text(data, source, hints.encoding, _code_page(data[:_EDGE], hints.names))
    if (table := _from_text(text, source, hints)) is None:
        within = f" in lines {hints.lines}" if hints.lines else ""
        raise InputError(f"{source} holds no table{within}: no lines with two or more columns of numbers were found.")
    return table


def _code_page(head: bytes, wanted: Sequence[str]) -> str:
    """Digits are the same in all of them, so only the header matters: the one is chosen that shows the most names."""
    lines = b"\n".join(line for line in head.splitlines()[:200] if not line.isascii())
    sought = [{names.folded(word) for word in name.split("_")} - {""} for name in wanted]

    def count(page: str) -> int:
        words = set(map(names.folded, re.findall(r"[^\W_]+", lines.decode(page, "replace"))))
        return sum(name <= words for name in sought)

    return max(CODE_PAGES, key=count)


def _from_text(text: str, source: str, hints: Hints) -> Table | None:
    """A long text is judged by its two ends, if the table runs through both."""
    before, (first, last) = "", hints.span
    if hints.lines is not None:
        lines = text.split("\n")
        before, text = "\n".join(lines[: first - 1][:2000]), "\n".join(lines[first - 1 : last])
    for edge in _EDGE, 50 * _EDGE, len(text):
        if len(text) < 3 * edge or (cut := line_end(text, edge)) >= (resume := line_end(text, len(text) - edge)):
            return _from_lines(dialect.lines_of(before, 1), dialect.lines_of(text, first), source, hints)
        second = first + text.count("\n", 0, cut) + 1
        third = second + text.count("\n", cut, resume)
        ends = dialect.lines_of(text[:cut], first) + dialect.lines_of(text[resume + 1 :], third)
        table = _from_lines(dialect.lines_of(before, 1), ends, source, hints, second)
        if table is not None:
            plain = [j for j in table.shape.valued if table.kind(j) is None]
            table.parts[1:1] = stretches(table.shape, text, (cut + 1, resume + 1), second, plain, table.mark)
            return table
        if edge > _EDGE and _from_lines([], ends, source, hints) is None:
            return None
    return None


def _from_lines(
    before: list[dialect.Line], lines: list[dialect.Line], source: str, hints: Hints, gap: int | None = None
) -> Table | None:
    delimiter = dialect.detect([line for _, line in lines if not dialect.is_comment(line)])
    texts = dict(before + lines)
    rows = [(i, dialect.split(line, delimiter)) for i, line in texts.items() if not dialect.is_comment(line)]
    return _found(rows, texts, source, delimiter, hints, gap)


def _found(
    rows: list[Row], texts: dict[int, str], source: str, delimiter: str | None, hints: Hints, gap: int | None
) -> Table | None:
    """If lines are left out at `gap`, the table must have rows well to each side of that, and is in two parts."""
    low, high = hints.span
    within = [row for row in rows if low <= row[0] <= high]
    if (shape := Shape.of(source, delimiter, within)) is None or (extent := shape.extent(within)) is None:
        return None
    body, footer = within[extent[0] : extent[1] + 1], within[extent[1] + 1 :]
    pieces = [body] if gap is None else [[row for row in body if row[0] < gap], [row for row in body if row[0] >= gap]]
    if gap is not None and min(map(len, pieces)) < 10:
        return None
    above = [row for row in rows if row[0] < body[0][0]]
    while hints.lines and above and shape.is_data(above[-1][1]):
        above.pop()
    comments = [text for i, text in texts.items() if i < body[0][0] and dialect.is_comment(text)]
    table = Table(shape, shape.header(above, texts, comments, hints.names), [Part(shape, p) for p in pieces], hints)
    if above and (not hints.lines or above[-1][0] >= low):
        _align_header(table, *above[-1], texts.get(above[-1][0], ""), texts.get(body[0][0], ""))
    for line, cells in footer[:3]:
        if shape.holds(cells) and any(map(dialect.is_value, cells)):
            table.remarks.append(f"Passed over line {line}, as a footer: {(delimiter or ' ').join(cells)[:50]!r}.")
    return table


def _align_header(table: Table, line: int, cells: list[str], text: str, row_text: str) -> None:
    """Mends a header with fewer names than the rows have cells, or refuses it if commas may have cut numbers in two."""
    short = table.width - len(cells)
    if short <= 0 or len(cells) < 2 or any(map(dialect.is_value, cells)):
        return
    clock = next((j for j in range(table.width) if table.date_of(j) is not None), None)
    if short == 1 and clock is not None:
        table.header = [*cells[:clock], "", *cells[clock:]]
    elif short == 1 and text[:1] == row_text[:1] == '"':  # R writes no name over its row names.
        table.header = ["", *cells]
    elif table.shape.delimiter == "," and all(row[len(cells)] for row in table.sample) and all(map(_is_name, cells)):
        for j in range(1, table.width):
            pairs = [f"{row[j - 1]},{row[j]}" for row in table.sample]
            if (
                all(re.fullmatch(r"[-+]?[0-9]+,([0-9]+|[0-9]{3}\.[0-9]+)", pair) for pair in pairs)
                and pairs[0] in row_text
            ):
                raise InputError(
                    f"{table.source}, line {line} names {len(cells)} columns, but the rows have {table.width}. If "
                    f"'{pairs[0]}' is one number, save the file with semicolons or quotes. If the line is a title, "
                    f"leave it out with {option('lines', f'{table.lines[0]}:')}."
                )


def _is_name(cell: str) -> bool:
    return 0 < len(names.usual(cell).split("_")) <= 3


def _from_workbook(data: bytes, source: str, hints: Hints) -> Table:
    """Of several sheets with tables, the one whose header has the most of the wanted names."""
    tables, sought = {}, set(map(names.folded, hints.names))
    for name, rows in workbook.sheets(data, source, hints.sheet):
        rows = [row for row in rows if not dialect.is_comment(row[1][0]) or (len(row[1][0]) == 1 and row is rows[0])]
        used = [cells for _, cells in rows if sum(map(bool, cells)) > 1]
        margin = min((next(j for j, cell in enumerate(cells) if cell) for cells in used), default=0)
        rows = [(line, cells[margin:]) for line, cells in rows if any(cells[margin:])]
        if (table := _found(rows, {}, f"{source}, sheet {name!r}", "\t", hints, None)) is not None:
            tables[name] = table
    if not tables:
        raise InputError(f"{source} holds no table: no sheet has rows with two or more columns of numbers.")
    ranks = {
        name: (
            sum(bool(names.spellings(cell) & sought) for cell in table.header),
            table.lines.size > 2 and len(table.shape.valued) > 1,
        )
        for name, table in tables.items()
    }
    best = [name for name in tables if ranks[name] == max(ranks.values())]
    if len(best) > 1:
        listed = ", ".join(map(repr, best[:10]))
        raise InputError(f"{source} has tables on the sheets {listed}. Choose with {option('sheet', 'NAME')}.")
    return tables[best[0]]
