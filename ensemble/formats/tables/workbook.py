"""The sheets of an Excel or OpenDocument workbook, as rows of cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from ensemble.errors import InputError, check_choice
from ensemble.formats.tables.dialect import Row
from ensemble.formats.tables.numerals import WorkbookNumber
from ensemble.text.plain import as_seen

MARKS = b"PK\3\4", b"\xd0\xcf\x11\xe0"  # how a zip (.xlsx, .ods) and an old .xls file begin
MOST_UNPACKED = 512 * 2**20  # bytes; a limit on memory
MOST_CELLS = 20_000_000  # in the rectangle around those that are filled, which the reader holds whole

_REFERENCE = re.compile(rb' r="([A-Z]{1,3})([0-9]+)"[^>/]*>')  # of a cell that is not empty
_PIECE = 2**20  # bytes of a sheet that are unpacked at a time
_LONGEST_TAG = 200  # bytes, by which the pieces overlap


def sheets(data: bytes, source: str, wanted: str | None) -> Iterator[tuple[str, list[Row]]]:
    """The wanted sheet, by its name or its number from 1, or else every one that is not hidden."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if data.startswith(MARKS[0]):
            _check_size(data, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        usual = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
        names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == usual]
        if wanted is not None:
            numbered = {str(number): name for number, name in enumerate(book.sheet_names, 1)}
            names = [wanted if wanted in book.sheet_names else numbered.get(wanted, wanted)]
            check_choice(f"sheet of {source}:", names[0], book.sheet_names)
        for name in names:
            sheet = book.get_sheet_by_name(name)
            if sheet.height * sheet.width > MOST_CELLS:
                raise _too_wide(source)
            first_line = sheet.start[0] + 1 if sheet.start else 1
            rows = enumerate(sheet.to_python(), first_line)
            filled = ((line, row) for line, row in rows if row.count("") < len(row))
            yield name, [(line, cells) for line, row in filled if any(cells := list(map(_cell, row)))]
    except (InputError, MemoryError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # A panic in the reader is no Exception.
        raise InputError(f"{source} cannot be read as a workbook ({error}). Save it again, or as CSV.") from None


def _too_wide(source: str) -> InputError:
    return InputError(
        f"{source} has a sheet that spans over {MOST_CELLS:,} cells. Clear any stray cell far from the table."
    )


def _check_size(data: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED:
            raise InputError(f"{source} unpacks to more than the limit of {MOST_UNPACKED // 2**20} MB. Save it as CSV.")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                with archive.open(name) as xml:
                    _check_span(xml, source)


def _check_span(xml: IO[bytes], source: str) -> None:
    """From the references of a sheet's cells, such as AB12."""
    columns: set[int] = set()
    rows: set[int] = set()
    rest = b""
    while piece := xml.read(_PIECE):
        references = _REFERENCE.findall(rest + piece)
        columns |= set(map(_column_number, {letters for letters, _ in references}))
        rows |= set(map(int, {row for _, row in references}))
        rows = {min(rows), max(rows)} if rows else rows
        if rows and (max(columns) - min(columns) + 1) * (max(rows) - min(rows) + 1) > MOST_CELLS:
            raise _too_wide(source)
        rest = piece[-_LONGEST_TAG:]


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _cell(value: Any) -> str:
    """As the text that a saved table would have."""
    if isinstance(value, str | bool):
        return as_seen(str(value))
    if isinstance(value, datetime.datetime) and (value.year, value.month) == (1900, 1):  # a time past 24 hours
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return str(value)
    return WorkbookNumber(repr(value).removesuffix(".0"))
