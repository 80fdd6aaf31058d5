"""Files as instruments and spreadsheets export them: several tables, odd headers, error cells and encodings."""

import io
import tracemalloc

import numpy as np
import openpyxl
import pytest
from support import reference

from ensemble import InputError
from ensemble.formats.tables.columns import Columns
from ensemble.formats.tables.reader import read_table


@pytest.mark.parametrize(
    ("name", "headers", "lines", "delimiter", "columns"),
    [
        (".csv", ("y", "c3", "x"), (1, 66), ",", (1, 2, 0)),
        ("Autolab.txt", ("`Z'(a)`", "`Z''(b)`", "Freq"), (12, 52), ",", (4, 5, 0)),
        ("CHInstruments.txt", ("`Z'/ohm`", '`Z"/ohm`', "Freq"), (19, 91), ",", (1, 2, 0)),
        ("CHInstruments.txt", ("`Z''`", "`Z'`", "`Freq/Hz`"), (19, 91), ",", (2, 1, 0)),
        ("Gamry.DTA", ("Zreal", "Zimag", "Freq"), (449, 520), None, (3, 4, 2)),
        ("Gamry.DTA", ("Vf", "Vm", "T"), (23, 409), None, (2, 3, 1)),
        ("GamryABORT.DTA", ("Zreal", "Zimag", "Freq"), (100, 171), None, (3, 4, 2)),
        ("GamryABORT.DTA", ("I", "V", "T"), (176, 303), None, (3, 2, 1)),
        ("Parstat.txt", ("Zre", "Zim", "Frequency"), (2, 813), None, (4, 5, 3)),
        ("Powersuite.txt", ("Zre", "Zimg", "Frequency"), (2, 31), None, (1, 2, 0)),
        ("VersaStudio.par", ("Z_Real", "`Z Imag`", "Frequency"), (117, 177), ",", (14, 15, 9)),
        ("ZPlot.z", ("`Z'(a)`", "`Z''(b)`", "Freq"), (124, 144), None, (4, 5, 0)),
        ("ZPlot_noComments.z", ("`Z'`", "`Z''`", "Freq"), (11, 41), ",", (4, 5, 0)),
    ],
)
def test_potentiostats(read, name, headers, lines, delimiter, columns):
    content = (reference("instruments") / f"exampleData{name}").read_bytes()
    rows = [row.strip() for row in content.decode("latin-1").split("\n")[lines[0] - 1 : lines[1]]]
    expected = np.loadtxt(rows, delimiter=delimiter, usecols=columns).T.tolist()
    formula = "{} + 1j*{} = R0 + R1/(1 + 1j*{}*tau)".format(*headers)
    assert read(content, formula).values == expected
    assert read(content, formula, lines="{}:{}".format(*lines)).values == expected


LEVELS = "t;h;q\n1;0.5;7\n2;-1.25;8\n3;4;9\n"
ROWS = LEVELS.partition("\n")[2]
WEATHER = "day;rain;wind\n" + "1;2.5;3\n" * 9


@pytest.mark.parametrize(
    "content",
    [
        f"{WEATHER}\n{LEVELS}",
        f"{WEATHER}{LEVELS}[weather]\n{WEATHER}",
        f"{LEVELS}t;rain;wind\n1;2;3\n",
        f"{LEVELS}n,E\n1,2\n3,4\n5,6\n7,8\n",
        f"# t h q\n{ROWS}\n\n# t rain wind\n{ROWS}".replace(";", " "),
        "day;rain\n" + "1;2.5\n" * 20_000 + LEVELS + "day;rain\n" + "1;2.5\n" * 20_000,
        f'1;0;5\n12\n"t  h  q"\n{ROWS}',
        f"Columns=t, h, q, 0\n{ROWS}</data>\n" + "Colour;Red=1\n" * 30,
        f"t;h;q\nEnd of header\n<data>\n{ROWS}",
        f"! t.s h.m q\n# S RI R 50\n{ROWS}".replace(";", " "),
        "# t, h, q\n" + "# remark\n" * 9 + ROWS,
        "t h q\n1 0.5 7\n\n# t and h\n2 -1.25 8\n# t h q\n3 4 9\n",
        f"{LEVELS}\n;t;h\nMean;2;1.08\n",
    ],
    ids=range(13),
)
def test_the_table_with_the_formulas_columns_is_read(read, content):
    assert read(content, "h = a*t + q").values == [[0.5, -1.25, 4], [1, 2, 3], [7, 8, 9]]


def test_other_tables_are_named_and_like_ones_need_a_choice(read):
    notes = read(f"{WEATHER}{LEVELS}\n{WEATHER}", "h = a*t").notes
    assert "Passed over lines 1–10" in notes and "from 16 on" in notes
    twice = WEATHER + "1;2.5;3\n" * 3000 + LEVELS + "t;h;q\n5;6;7\n8;9;10\n"
    with pytest.raises(InputError, match=r"line 3011, line 3015.*--lines 3011:3014"):
        read(twice, "h = a*t")
    assert read(twice, "h = a*t", lines="3011:3014").x == [1, 2, 3]
    assert read(twice, "h = a*t", lines="3016:").x == [5, 8]


@pytest.mark.parametrize("stray", ["level was reset", "\npump stopped here", "time ran out", "err err err", "a b c"])
def test_a_stray_line_never_cuts_a_table_short(read, stray):
    with pytest.raises(InputError, match=r"line [45]"):
        read(f"time level q\n1 2 3\n2 3 4\n{stray}\n3 4 5\n4 5 6\n", "level = k*time")


def test_a_comment_that_may_head_another_table_is_asked_about(read):
    with pytest.raises(InputError, match=r"line 4.*--lines 1:3"):
        read("# time head\n1 2\n3 4\n# time temp\n5 6\n7 8\n", "head = a*time")
    content = "# t h\n1 2\n3 4\n\n# n E\n5 6\n7 8\n"
    with pytest.raises(InputError, match=r"line 5.*--lines 1:4.*--lines 1: "):
        read(content, "h = a*t")
    assert read(content, "h = a*t", lines="1:4").x == [1, 3] and read(content, "h = a*t", lines="1:").x == [1, 3, 5, 7]
    assert read(content, "E = a*n").x == [5, 7]


def test_no_row_under_the_header_is_taken_for_a_setting(read):
    assert read("Site A\n# t;h\n1;2\nNA;NA\n3;4\n5;6", "h = a*t").x == [1, 3, 5]


def test_tables_below_each_other_on_a_sheet(read):
    book = openpyxl.Workbook()
    for row in ["day", "rain"], *[[1, 2.5]] * 9, [], ["t", "h"], [1, 0.5], [2, 4], [], ["n", "E"], [3, 4]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    assert read(saved.getvalue(), "h = a*t").values == [[0.5, 4], [1, 2]]


def test_headers_that_differ_only_in_signs(read):
    content = "Z',-Z'',|Z|,I+,I-\n1,2,3,4,5\n2,3,4,5,6\n"
    data = read(content, '`I-` = `|Z|`*`I+` + a*`Z′` + `−Z"`', sigma="I+")
    assert [column[0] for column in data.values] == [5, 3, 4, 1, 2] and data.sigma.tolist() == [4, 5]
    with pytest.raises(InputError, match=r"Call one `I\+` or `I-`"):
        read(content, "I = a*`|Z|`")
    with pytest.raises(InputError, match="in sigma and another column"):
        read(content, "`I+` = a*`|Z|`", sigma="0.1*`I-`")


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("error", ["#DIV/0!", "#NAME?", "#NV", "#WERT!", "#¡VALOR!", "#ДЕЛ/0!", "#N/D", "Err:502"])
def test_error_cells_are_empty(read, error, delimiter):
    data = read(f"t,h\n{error},9\n1,0.5\n2,{error}\n#NOTE! pump on\n3,4\n4,{error}".replace(",", delimiter), "h = a*t")
    assert data.values == [[0.5, 4], [1, 3]] and "Left out 3 rows" in data.notes


def test_error_cells_in_a_long_file(read):
    rows = [f"{i},{i}.5" if i % 1000 else f"#REF!,{i}" for i in range(1, 20_000)]
    assert read("\n".join(rows)).x == [i for i in range(20_000) if i % 1000]


def test_labels_that_look_alike_are_one_set(read):
    labels = ["Süd 1", "Süd\xa01", "Su\u0308d 1", "\u200bSüd\u202f 1\u2060", "Süd\u30001\xa0", "Süd 2"]
    rows = [f"{label},\u200e{i},{i}\u200b" for i, label in enumerate(labels)]
    data = read("\n".join(["well,t\u200b,h", *rows]), "h = a*t", by="well")
    assert data.take_layout([], {}).sets.labels == ["Süd 1", "Süd 2"] and data.x == data.y == list(range(6))


@pytest.mark.parametrize("count", [2, 1000])
@pytest.mark.parametrize(
    ("header", "encodings"),
    [
        ("T (°C)", "cp1252 utf-8-sig utf-16-le utf-16-be"),
        ("µS/cm", "cp1252 utf-8"),
        ("Höhe", "cp1252 utf-16 utf-32"),
        ("Q (Å)", "cp1252"),
        ("Δt 2θ", "utf-8 cp1253"),
        ("Напор", "cp1251 utf-8 utf-16-le"),
    ],
)
def test_encodings(read, header, encodings, count):
    for encoding in encodings.split():
        content = f"t;{header}\r\n" + "1;2,5\r\n" * count
        assert read(content.encode(encoding), f"`{header}` = a*t").y == [2.5] * count


def test_an_encoding_can_be_given_and_damaged_text_is_refused(read):
    assert read("t;Höhe\n1;2\n3;4".encode("cp850"), "Höhe = a*t", encoding="cp850").y == [2, 4]
    assert read(("実験、\nt;h\n" + "1;2\n3;4\n" * 9).encode("cp932"), "h = a*t").y == [2, 4] * 9
    with pytest.raises(InputError, match="damaged"):
        read("10,20\n30,40\n".encode("utf-16")[:-1])


@pytest.mark.slow
def test_memory_is_a_small_multiple_of_the_file(tmp_path):
    (path := tmp_path / "t.csv").write_text("well,t,h\n" + "North 12,1.5000,2.2500\n" * 80_000)
    tracemalloc.start()
    try:
        Columns(read_table(path)).read({"well": 0, "t": 1, "h": 2}, None, ["well"])
        assert tracemalloc.get_traced_memory()[1] < 9 * path.stat().st_size
    finally:
        tracemalloc.stop()
