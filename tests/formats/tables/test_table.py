import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument
from odf import table as odf_table
from support import reference

from ensemble import InputError
from ensemble.formats.tables import reader

SEEDED = settings(derandomize=True, max_examples=150, deadline=None, database=None)


@pytest.mark.parametrize(
    "content",
    [
        "t,h\n1,0.5\n2,-1.25\n3,4\n",
        "\ufefft;h\r\n1;0,5\r\n2;-1,25\r\n3;4\r\n",
        "t\th\r1\t0.5\r2\t−1.25\r3\t4".encode("utf-16"),
        "Pumping test, well 4\n\nt (min)   h (m)\n1  5.0D-01\n# gauge reset\n2  -1.25\n3  4\n\nEnd of record",
        '"T","H"\n"min","°C"\n"1","0,5"\n"2","-1,25"\n"3","4"\n'.encode("cp1252"),
        "# t h\n1 0.5\n2 -1.25 # odd\n3 4\n",
        "# t h\n# (s) (m)\n1 0.5\n2 -1.25\n3 0.4+001\n",
        "Data:  t  h\n1 0.5\n2 -1.25\n3 4\n",
        "# t (min), h (m)\n1 0.5\n2 -1.25\n3 4\n",
        "#,t,h\n1,1,0.5\n2,2,-1.25\n3,3,4\n",
        "site,t,h,\nA,1,0.5,\nB,1.5,NA,\nC,2,-1.25,\nD,2.5,,\nE,3,4,\nTotal,10,3.25,\n",
        'note,t/s,"h\n(m)"\n"two\nlines",1,0.5\n4" pipe,2,-1.25\n,3,4\n',
        '"TOA5","CR1000","7"\n"t","h"\n"TS","NTU"\n"Smp","Avg"\n1,0.5\n2,-1.25\n3,4\n',
        '"t" "h"\n"1" 1 0.5\n"2" 2 -1.25\n"3" 3 4\n',
        "| t | h |\n|---|---|\n| 1 | 0.5 |\n| 2 | -1.25 |\n| 3 | 4 |\n",
        "Run 4\n# t, h\n1, 0.5\n2, -1.25\n3, 4\nsaved 2024-01-05",
        "Start;2024-01-05\nt;h\n1;0.5\n2;-1.25\n3;4\n2024-01-05 10:30",
        "#L t  h\n1 0.5\n2 -1.25\n3 4\n",
        't,note,h\n1,pump #2,0.5\n2,",-1.25\n3,",4\n',
        '"t","h"\n"1","0.5",\n"2","-1.25",\n"3","4",\n',
        "unit,t,h\nmin,1,0.5\nmin,2,-1.25\nmin,3,4\nMean,2,1.08\nSD,1,2.7\nTotal (all),6,3.25",
        "Run 5\nt (s) h (m)\n1 0.5\n2 -1.25\n3 4\nMean 1.08\n",
    ],
)
def test_spellings_of_one_table(read, content):
    data = read(content, "h = a*t")
    assert (data.x, data.y) == ([1, 2, 3], [0.5, -1.25, 4])


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        ('1,950\n2,"1,020.0"\n3,"12,345"', {}),
        ("1;950,0\n2;1.020\n3;12.345,0", {}),
        ("1,0;950\n2,0;1.020\n3,0;12.345", {}),
        ("1.0\t950\n2.0\t1,020\n3.0\t12,345", {}),
        ("1\t950\n2\t1 020\n3\t12 345", {}),
        ("1 950\n2 1\u202f020\n3 12\xa0345", {}),
        ("1,950\n2,1'020\n3,12’345", {}),
        ("1;950\n2;1.020\n3;12.345", {"decimal": ","}),
        ("1\t950\n2\t1,020\n3\t12,345", {"decimal": "."}),
    ],
)
def test_thousands(read, content, hints):
    assert read(content, **hints).y == [950, 1020, 12345]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2\n3 oops\n5 6\n7 8", "line 2, column 2: 'oops'"),
        ("x,y\n1,2\n3,4\n5,six", "line 4, column 2"),
        ("x,y\n1,2\n#####,4\n5,6", "line 3, column 1"),
        ("x y\n1 2\npump stopped here\n5 6\n7 8", "line 3"),
        ("x (s) y (m)\n1 2\npump stopped here\n5 6\n7 8", "line 3"),
        ("x,y\n1,2\n3,4\nx,y\n5,6\n7,8", "line 4.*--lines"),
        ("1 2\n3 4\n5 6\n7", "line 4"),
        ("1\t2,345\n2\t3,456\n", "decimals or thousands.*--decimal"),
        ("1;12.345\n2;3.456\n", "decimals or thousands"),
        ("1\t950\n2\t1.020\n", "line 2.*decimals or thousands"),
        ("1\t0.512\n2\t1,234\n3\t1.5", "line 2.*decimals or thousands"),
        ("1;0.5\n2;1,5\n3;2.5", "line 2.*with '.' as the decimal mark"),
        ("x,y\n1,5,2,25\n2,5,3,75\n", "names 2 columns, but the rows have 4"),
        ("x,y\n<0.75,1.56\n1.5,2.5\n2.5,3.5", "line 2, column 1"),
        ("x,y\n0.75,1.56,pump on\n1.5,2.5\n2.5,3.5", "line 2"),
        ("01/02/2024,1\n02/02/2024,2\n", "dmy or mdy.*--date-order"),
        ("2024-02-28,1\n2024-02-30,2\n", "line 2.*not a date in the calendar"),
        ("2024-02-27,1\nlater,2\n2024-02-29,3", "line 2.*not a date"),
        ("2024-02-27T10:00Z,1\n2024-02-27T11:00,2", "line 2.*time zone"),
        ("x,y\n1,2.1\n2,3.1\n3,4.1\n4,5.1,E\n5,6.1,E", "line 5.*has 3"),
        ("x y\n0 0 pump on\n1 2.1\n2 3.1", "line 2.*has 4"),
        ("x,y\n<1,2\n1,2.1\n2,3.1", "line 2, column 1"),
        ("Pump test\n1,2.1\n2,4.2\npump off\n3,6.1\n4,8.3\n5,9.9", "line 4"),
        ("x,y\n1,950\n2,1,010\n3,1,020", "If '1,010' is one number"),
        ("24/03/11,1\n24/03/12,2\n24/03/13,3", "dmy or ymd"),
        ("15/03/65,1\n16/04/68,2\n17/03/71,3", "century"),
        ("date,y\n20240101,1\n20241301,2\n20240103,3", "line 3.*calendar"),
        ("2024-03-10 01:00 EST,1\n2024-03-10 03:00 EDT,2", "line 2.*offset"),
        ("only words\nhere", "no table"),
        (b"\x89HDF\0\0\1\2\3", "not a text file"),
        (b"PK\3\4 broken", "cannot be read as a workbook"),
        pytest.param("1," * 30_000 + "1", "the limit is 20,000", id="wide"),
    ],
)
def test_flaws_are_errors_with_their_line(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,y\n1,2.1\n2,3.1\n3,4.1\n4;5.1", "Passed over line 5, as a footer: '4;5.1'"),
        ("  1.000-2.000\n2.0 3.0\n3.0 4.0", "Passed over line 1, as a heading"),
        ("w,x,y\nA,1,2.1\nA,2,3.1\nTotal,3,5.2\nB,1,2.2\nB,2,3.2", "line 4 is labelled like a total"),
        ("1,2.1\n2,3.1\n4,4.1\n7,9.3", "line 4 is the sum of those above"),
        ("x\ty\n1\t10.5\t2.1\n2\t20.5\t4.2\n3\t30.5\t6.1", "names 2 of the 3 columns"),
        ("0,1\n0.5,2.1\n1.5,3.1", "If it numbers the columns"),
        ("date,y\n202312,1\n202401,2", "plain number, not as dates"),
        ("2024-03-11,1\n2024-03-11,2\n2024-03-12,2", "rows share a date"),
    ],
)
def test_what_may_be_wrong_is_said(read, content, words):
    assert words in read(content).notes


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,level,temp\n2024-03-11,09:00,1.5,7,\n2024-03-11,15:00,1.6,8,",
        "Time,Date,level\n09:00,2024-03-11,1.5\n15:00,2024-03-11,1.6",
        "date level\n2024-03-11 09:00 1.5\n2024-03-11 15:00 1.6",
        '#,"Date, GMT-05:00",level\n1,03/14/24 09:00:00 AM EST,1.5\n2,03/14/24 03:00:00 PM EST,1.6',
    ],
)
def test_loggers(read, content):
    data = read(content, "level = a*date")
    assert (data.x, data.y) == ([0, 0.25], [1.5, 1.6])


def test_pandas_defaults_and_an_origin_in_doubt(read):
    assert read(",0,1\n0,0.5,2\n1,1.5,3").x == [0.5, 1.5]
    with pytest.raises(InputError, match="--date-order"):
        read("2024-04-05,1\n2024-04-06,2", origin="03/04/2024")


def test_a_deviation_of_zero_is_an_error_with_its_line(read):
    with pytest.raises(InputError, match="it is 0 at line 3"):
        read("x,y,Std dev (m)\n1,2,1\n2,3,0\n", sigma="Std dev (m)")


def test_lines_choose_among_the_rows_and_keep_the_header(read):
    assert read("t,h\n1,2\n2,3\n3,5\n4,7\n4", "h = a*t", lines="3:5").y == [3, 5, 7]


def test_the_notes_say_all_that_was_done(read):
    data = read("time;level\n1;0,5\n2;\n3;1.001,5\nSum;1.002,0", "level = a*time + b*tim")
    for words in "lines 2–4", "Left out 1 row with", "between thousands", "line 5, as a footer", "Did you mean":
        assert (words in data.notes) == (words != "Did you mean")
    assert "Did you mean the column 'depth'" in read("t,h,depth\n1,2,3\n4,5,6", "h = t*dept").notes


@pytest.mark.parametrize(
    ("header", "formula", "encoding"),
    [
        ("Time (min);Head change (m)", "head_change = a*TIME", "utf-8"),
        ("Time (min);Head change (m)", "`Head change (m)` = a*'Time (min)'", "utf-8"),
        ("Time (min);Head change (m)", "Head_change_m = a*Time_min", "utf-8"),
        ("T (s);T (°C)", "T_C = a*T_s", "cp1252"),
        ("Dure\u0301e;Température", "temperature = a*durée", "utf-8"),
        ("Čas [s];Výška", "vyska = a*čas", "cp1250"),
        ("Время, s;Уровень воды", "уровень_воды = a*время", "cp1251"),
        ("時間;水位", "水位 = a*時間", "cp932"),
        ("Q/Å^-1;2θ", '"2θ" = a*q', "utf-16"),
    ],
)
def test_headers_can_be_named(read, header, formula, encoding):
    data = read(f"{header}\n1;2\n3;4".encode(encoding), formula)
    assert (data.x, data.y) == ([1, 3], [2, 4])


def test_names_that_must_not_pass(read):
    with pytest.raises(InputError, match="Call one T_s or T_C"):
        read("T (s);T (°C);y\n1;2;3\n4;5;6", "y = a*T")
    with pytest.raises(InputError, match=r"'Tme \(s\)' is not a column"):
        read("t,h\n1,2\n3,4", "h = a*t + `Tme (s)`")
    assert list(read("x,y,s\n1,2,1\n3,4,1", "y = S*x", sigma="s").columns) == ["y", "x"]


MOMENTS = [dt.datetime(2024, 2, 28, 18, 30) + dt.timedelta(hours=hours) for hours in (0, 6, 48, 480)]


@pytest.mark.parametrize("delimiter", [";", " "])
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%d %B %Y %H:%M", "%b %d, %Y %H:%M", "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y-%m-%d{}%H:%M", "%Y%m%d%H%M",
    ],
)  # fmt: skip
def test_dates_and_times(read, form, delimiter):
    rows = [f"{moment.strftime(form.format(delimiter))}{delimiter}{i}.5" for i, moment in enumerate(MOMENTS)]
    data = read("\n".join([f"date{delimiter}h", *rows]), "h = a*date")
    assert (data.x, data.y) == ([0, 0.25, 2, 20], [0.5, 1.5, 2.5, 3.5]) and "in days since 2024-02-28" in data.notes
    assert form == "%Y%m%d%H%M" or read("\n".join(rows)).x == data.x


@pytest.mark.parametrize(
    ("cells", "hints", "expected", "words"),
    [
        ("01/02/2024 01/03/2024", {"date_order": "dmy"}, [0, 29], "days since 2024-02-01"),
        ("01/02/2024 01/03/2024", {"date_order": "mdy", "time_unit": "h"}, [0, 24], "hours since 2024-01-02"),
        ("2024-03-05 2024-03-02", {"origin": "2024-03-01 12:00"}, [3.5, 0.5], "since 2024-03-01 12:00"),
        ("2024-03-31T01:00+01:00 2024-03-31T03:00+02:00", {"time_unit": "hours"}, [0, 1], "01:00+01:00"),
        ("0:00:30 25:00:00", {}, [30, 90_000], "seconds since 0:00:00"),
        ("23:59:00 00:01:00", {}, [0, 120], "seconds since 23:59:00"),
        ("00:10 00:30", {"origin": "23:50"}, [1200, 2400], "since 23:50"),
        ("08:00 20:00 08:00", {"time_unit": "h"}, [0, 12, 24], "since 08:00"),
        ("59:59.0 00:00.5", {}, [3599, 3600.5], "since 0:00:00"),
        ("14:10 14:30", {"origin": "14:00", "time_unit": "min"}, [10, 30], "hours:minutes"),
    ],
)
def test_origins_and_units(read, cells, hints, expected, words):
    data = read("\n".join(f"{cell},1.5" for cell in cells.split()), **hints)
    assert data.x == expected and words in data.notes


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_a_workbook_with_a_title_an_offset_dates_and_notes(read):
    rows = [[None, moment, value] for moment, value in zip(MOMENTS, [1.234, "2,5", None, 1.2345678901e-7], strict=True)]
    content = xlsx(Notes=[["Site", 4], ["Depth", 12.5]], Data=[["Well 4"], [], [None, "Date", "Level (m)"], *rows])
    data = read(content, "level = a*date")
    assert (data.x, data.y) == (
        [0, 0.25, 20],
        [1.234, 2.5, 1.2345678901e-7],
    ) and "sheet 'Data', lines 4–7" in data.notes


def test_several_tables_need_a_sheet_and_a_stray_cell_is_refused(read):
    content = xlsx(A=[[1, 2], [3, 4], [5, 6]], B=[[1, 7], [3, 8], [5, 9]])
    with pytest.raises(InputError, match=r"'A', 'B'.*--sheet"):
        read(content)
    assert read(content, sheet="B").y == [7, 8, 9]
    (book := openpyxl.Workbook()).active["A1"] = book.active["XFD1048576"] = 1
    book.save(saved := io.BytesIO())
    with pytest.raises(InputError, match="stray cell"):
        read(saved.getvalue())


def test_an_open_document(read):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), odf_table.Table(name="S")
    for moment, value in zip(MOMENTS, [0.1, 1.234, -3, 4], strict=True):
        sheet.addElement(row := odf_table.TableRow())
        row.addElement(odf_table.TableCell(valuetype="date", datevalue=moment.isoformat()))
        row.addElement(odf_table.TableCell(valuetype="float", value=value))
    book.spreadsheet.addElement(sheet)
    book.save(saved := io.BytesIO())
    data = read(saved.getvalue())
    assert zipfile.is_zipfile(saved) and (data.x, data.y) == ([0, 0.25, 2, 20], [0.1, 1.234, -3, 4])


@pytest.mark.slow
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", "."), ("\t", ",")])
def test_a_long_file_is_read_like_a_short_one(read, delimiter, mark):
    y = np.random.default_rng(0).normal(size=40_000).round(5)
    lines = [
        f"site{delimiter}t{delimiter}h",
        *(f"A{delimiter}{i}{delimiter}{v}".replace(".", mark) for i, v in enumerate(y)),
    ]
    lines[9001], lines[20_001], lines[30_001] = "", f"#{delimiter}1{delimiter}2", f"A{delimiter}30000{delimiter}NA"
    data, kept = read("\n".join([*lines, "End"]), "h = a*t"), np.delete(np.arange(y.size), [9000, 20_000, 30_000])
    assert (data.x, data.y) == (kept.tolist(), y[kept].tolist()) and "at line 30002" in data.notes
    for flaw in "oops", "inf", f"1{delimiter}2", "1,5" if mark == "." else "1.5":
        with pytest.raises(InputError, match="line 25002"):
            read("\n".join([*lines[:25_001], f"A{delimiter}1{delimiter}{flaw}", *lines[25_002:]]), "h = a*t")


def test_one_doubtful_number_deep_in_a_long_file(read):
    lines = [f"{i};{900 + i % 50}" for i in range(30_000)]
    with pytest.raises(InputError, match=r"line 15001.*--decimal"):
        read("\n".join([*lines[:15_000], "1;1.234", *lines[15_000:]]))


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(InputError, match="limit of 256 MB"):
        reader.read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(("name", "skip"), [("apoferritin.txt", 5), ("jan08002.ABS", 14), ("98929.txt", 0)])
def test_instrument_files(name, skip):
    table = reader.read_table(path := reference("saxs") / name)
    assert np.array_equal(np.column_stack([*map(table.numbers, range(table.width))]), np.loadtxt(path, skiprows=skip))


@SEEDED
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e7, 1e7) | st.integers(-3000, 3000).map(float)] * 2), min_size=3, max_size=8),
    form=st.sampled_from(["", ".3f", ".0f", ",.3f", ",.0f", ",.2f", ".4E"]),
    marks=st.sampled_from([".,", ",.", ",\xa0", ".'"]),
    delimiter=st.sampled_from([",", ";", "\t", "  "]),
    above=st.sampled_from(["", "x{0}y\n", "Run 3 of 4\n\nx{0}y\ns{0}m\n", "# 1 2\n"]),
    below=st.sampled_from(["", "\n\n", "\nEnd of data"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_saved_table_is_read_exactly_or_asks_for_its_decimal_mark(
    read, rows, form, marks, delimiter, above, below, ending, encoding
):
    plain = [[format(value, form) for value in row] for row in rows]
    cells = [[cell.translate(str.maketrans(".,", marks)) for cell in row] for row in plain]
    body = "\n".join(delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in cells)
    content = (above.format(delimiter) + body + below).replace("\n", ending).encode(encoding)
    expected = [[float(cell.replace(",", "")) for cell in row] for row in plain]
    told = read(content, decimal=marks[0], missing=["none"])
    assert [*map(list, zip(told.x, told.y, strict=True))] == expected
    try:
        data = read(content, missing=["none"])
    except InputError as error:
        assert "--decimal" in str(error) and form in (".3f", ",.3f", ",.0f")
    else:  # Only a file that also reads as plain decimals may be taken for those.
        assert (data.x, data.y) == (told.x, told.y) or (
            form == ",.0f" and all(cell.count(marks[1]) < 2 for row in cells for cell in row)
        )


@SEEDED
@given(
    st.lists(st.sampled_from([*'12.,;\t "#-:/e\n\n\n', "1.5", "NA", "x", "2024-01-02", "10:30", "1,234"]), max_size=40)
)
def test_any_text_is_a_table_or_a_clear_error(read, pieces):
    try:
        data = read("".join(pieces))
    except InputError as error:
        assert "t.txt" in str(error)
    else:
        assert len(data.x) == len(data.y) > 0 and np.isfinite(data.x + data.y).all()
