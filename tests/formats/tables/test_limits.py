"""The limits that the manual states for tables and formulas, at their edges."""

import pytest

from ensemble import InputError


def test_a_formula_may_be_as_deep_as_stated(read):
    assert read("1,2\n3,4", "y = a*" + "abs(" * 100 + "x" + ")" * 100).x == [1, 3]
    with pytest.raises(InputError, match="100 levels"):
        read("1,2\n3,4", "y = a*" + "abs(" * 101 + "x" + ")" * 101)


@pytest.mark.slow
def test_a_table_far_from_both_ends_needs_its_lines(read):
    words = ("word " * 400 + "\n") * 800
    with pytest.raises(InputError, match=r"first or last megabyte.*--lines"):
        read(f"{words}1,2\n3,4\n{words}")
    assert read(f"{words}1,2\n3,4\n{words}", lines="801:802").x == [1, 3]
