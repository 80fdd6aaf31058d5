import numpy as np
import pytest
from support import reference

from ensemble import InputError
from ensemble.inputs.columns import Columns
from ensemble.inputs.table import read_table


def columns(tmp_path, content):
    (tmp_path / "t.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Columns(read_table(tmp_path / "t.txt"))


@pytest.mark.parametrize(
    "content",
    [
        "t,h\n1,0.5\n2,-1.25\n3,4\n",
        "\ufefft;h\r\n1;0,5\r\n2;-1,25\r\n3;4\r\n",
        "t\th\r1\t0.5\r2\t−1.25\r3\t4".encode("utf-16"),
        "Pumping test, well 4\n\nt (min)   h (m)\n1  5.0D-01\n# gauge reset\n2  -1.25\n3  4\n\nEnd of record",
        '"T","H"\n"min","°C"\n"1","0,5"\n"2","-1,25"\n"3","4"\n'.encode("cp1252"),
        "# t h\n1 0.5\n2 -1.25 # odd\n3 4\n",
        "Data:  t  h\n1 0.5\n2 -1.25\n3 4\n",
        "# t (min), h (m)\n1 0.5\n2 -1.25\n3 4\n",
        "site,t,h,\nA,1,0.5,\nB,1.5,NA,\nC,2,-1.25,\nD,2.5,,\nE,3,4,\n",
    ],
)
def test_spellings_of_one_table(tmp_path, content):
    table = columns(tmp_path, content)
    data = table.read(table.match(["t", "h"]), None)
    assert data.columns["t"].tolist() == [1, 2, 3] and data.columns["h"].tolist() == [0.5, -1.25, 4]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 2\n3 oops\n5 6\n7 8", "line 2, column 2: 'oops'"),
        ("x,y\n1,2\n3,4\n5,six", "line 4, column 2"),
        ("x y\n1 2\npump stopped here\n5 6\n7 8", "line 3"),
        ("1 2\n3 4\n5 6\n7", "line 4"),
        ("1\t2,345\n2\t3,456\n", "decimals or thousands"),
        ("x,y\n<0.75,1.56\n1.5,2.5\n2.5,3.5", "line 2, column 1"),
        ("x,y\n0.75,1.56,pump on\n1.5,2.5\n2.5,3.5", "line 2"),
        ("only words\nhere", "no table"),
        (b"\x89HDF\0\0\1\2\3", "not a text file"),
    ],
)
def test_flaws_are_errors_with_their_line(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        columns(tmp_path, content).read({"x": 0, "y": 1}, None)


def test_a_deviation_of_zero_is_an_error_with_its_line(tmp_path):
    with pytest.raises(InputError, match="it is 0 at line 3"):
        columns(tmp_path, "x y s\n1 2 1\n2 3 0\n").read({"x": 0, "y": 1}, "s")


@pytest.mark.parametrize(("name", "skip"), [("apoferritin.txt", 5), ("jan08002.ABS", 14), ("98929.txt", 0)])
def test_instrument_files(name, skip):
    path = reference("saxs") / name
    table = read_table(path)
    assert np.array_equal(
        np.column_stack([table.numbers(j) for j in range(table.width)]), np.loadtxt(path, skiprows=skip)
    )
