import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference

from ensemble import InputError
from ensemble.formats.programs.instructions import Instructions, OutputError
from ensemble.formats.programs.templates import Template
from ensemble.text.fortran_numbers import last_place, read_number, write_number

QUICK = settings(derandomize=True, max_examples=400, deadline=None, database=None)


def text(name):
    return (reference("pest") / name).read_bytes().decode("latin-1")


def read(instructions, output):
    return Instructions("pif ~\n" + instructions, "a.ins").read(output, "a.out")


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("tplins/out1.dat.ins", "tplins/out1.dat"),
        ("tplins/out1dum.dat.ins", "tplins/out1.dat"),
        ("tplins/AOC_obs.txt.ins", "tplins/AOC_obs.txt"),
        ("markers/out2.dat.ins", "markers/out2.dat"),
        ("markers/freyberg.mpenpt.ins", "markers/freyberg.mpenpt"),
        ("henry/head.ins", "henry/head.dat"),
        ("xsec/misc/head.ins", "xsec/model/10par_xsec.hds"),
    ],
)
def test_real_instruction_files(name, output):
    rows = csv.DictReader(text(f"expected/{name.replace('/', '__')}.csv").splitlines())
    assert Instructions(text(name), name).read(text(output), output) == {
        r["name"]: float(r["manual_rules"]) for r in rows
    }


@pytest.mark.parametrize(
    ("name", "filled"),
    [
        ("xsec/misc/k.tpl", "xsec/model/ref_cal/hk_Layer_1.ref"),
        ("xsec/misc/strt_Layer_1.tpl", "xsec/model/ref_cal/strt_Layer_1.ref"),
        ("henry/par2par_coarse.tpl", "henry/par2par_coarse.in"),
        ("markers/par.dat.tpl", "markers/par.dat"),
    ],
)
def test_real_templates(name, filled):
    template, theirs = Template(text(name), name), text(filled).split()
    places = template.fill({key: key.upper() for key in template.widths}).split()
    ours = template.fill(
        {key: write_number(float(theirs[places.index(key.upper())]), w) for key, w in template.widths.items()}
    )
    assert [read_number(word) or word for word in ours.split()] == [read_number(word) or word for word in theirs]
    assert list(map(len, ours.split("\n"))) == list(map(len, text(name).split("\n")[1:]))


def test_a_name_gets_its_narrowest_field():
    assert Template("ptf #\n#K    ##k#", "t").widths == {"k": 3}


def test_tabs_continuations_fortran_and_the_resumed_search():
    output = "TIME 1 no\nTIME 2 HEAD 1.0D+03 x 1.0-100 12345\n"
    assert read("~TIME~ ~HEAD~ !a!\n& t21 !B!\n & (c)32:33", output) == {"a": 1000, "b": 1e-100, "c": 12345}


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("1 2\n3 *****\n", r"a.out, line 2: '\*{5}' is not a number, at instruction !b! \(a.ins, line 3\)"),
        ("1 2\n", "ends after 1 lines"),
        ("1\n3", "no number"),
    ],
)
def test_a_flawed_output_names_the_file_line_and_instruction(output, words):
    with pytest.raises(OutputError, match=words):
        read("l1 !a!\nl1 !dum! !b!", output)


@pytest.mark.parametrize(
    ("value", "width", "expected"),
    [(np.pi, 6, "3.1416"), (-0.123456, 6, "-.1235"), (1.23456e-9, 7, "1.23e-9"), (12345678, 9, "12345678.")],
)
def test_fields_hold_as_many_digits_as_fit(value, width, expected):
    assert write_number(value, width) == expected


@QUICK
@given(st.floats(-1e300, 1e300), st.integers(8, 30))
def test_what_a_template_writes_an_instruction_reads_back(value, width):
    written = write_number(value, width)
    output = Template(f"ptf $\nk=${'k':{width - 2}}$ ${'k':{width - 2}}$%", "t").fill({"k": written})
    assert read(f"l1 [a]3:{width + 2} !b! ~%~", output) == {"a": float(written), "b": float(written)}
    assert abs(float(written) - value) <= 0.51 * last_place(written) + 2e-16 * abs(value)
    assert float(write_number(float(written), width)) == float(written)


PIECES = [*"~~ \n\n&!w", "l1", "l2 ", " t3 ", " !a! ", " [b]1:3 ", " (c)2:9 ", " ~1~ ", " w ", "l0", "\r", "é"]


@QUICK
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.text("12. ,e-*\n", max_size=30))
def test_any_text_gives_values_or_a_clear_error(body, output):
    try:
        template = Template("ptf ~\n" + body, "a.tpl")
        assert len(template.fill(dict.fromkeys(template.widths, "1."))) == len(body)
    except InputError as error:
        assert str(error).startswith("a.tpl, line")
    try:
        assert np.isfinite(list(read("l1 " + body, output).values())).all()
    except (InputError, OutputError) as error:
        assert "a.ins, line" in str(error)
