import pytest
from support import write

import ensemble as en
from ensemble.formats.campaign.reading import read_campaign

MODEL = """
    import numpy as np
    import ensemble as en
    X, Y = np.array([1., 2, 3]), np.array([2., 4, 6])
    def residuals(p): return p[0] * X - Y
    def cost(p): return np.sum(residuals(p) ** 2)
    def predict(p): return p[0] * X
    def curve(p, x): return p[0] * x
    problem = en.Problem([en.Parameter("a")], residuals=residuals)
"""
A = "\n[parameters]\na = { low = 0, high = 9 }"
DATA = '\n[data]\nfile = "line.csv"'


def campaign(folder, text):
    write(folder, line_py=MODEL, line_csv="x,y\n1,2\n2,4\n3,6", c_toml=text)
    return read_campaign(folder / "c.toml")


@pytest.mark.parametrize(
    "text",
    [
        'residuals = "line.py:residuals"' + A,
        'cost = "line.py:cost"' + A,
        'predict = "line.py:predict"' + A + DATA,
        'predict = "line.py:curve"' + A + DATA,
        'problem = "line.py:problem"',
        'formula = "y = a*x"' + DATA,
    ],
)
def test_every_kind_of_model(tmp_path, text):
    assert en.solve(campaign(tmp_path, "[model]\n" + text).problem, "multistart", seed=1).x == pytest.approx([2])


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("\n[stop]\nevalutions = 5", r"unknown key 'evalutions' in \[stop\]. Did you mean 'evaluations'"),
        ("\nb = { lwo = 1 }", r"'lwo' in \[parameters.b\]. Did you mean 'low'"),
        ("\n[metod]", "Did you mean 'method'"),
        ('\n[method]\nname = "multistart"\nstart = 5', "Did you mean 'starts'"),
        ("\n[stop]\nseed = 1", "belongs in the top"),
        ('\nb = { low = "0" }', "'parameters.b.low' should be a valid number"),
        ("\nb = { low = 2, high = 1 }", "'b'.*swapped"),
        ("\na = { low = 1 }\n", "line 5.*given twice"),
        (DATA, r"takes no \[data\]"),
    ],
)
def test_wrong_keys_are_named(tmp_path, extra, words):
    with pytest.raises(en.InputError, match=words):
        campaign(tmp_path, '[model]\nresiduals = "line.py:residuals"' + A + extra)


def test_a_row_index_is_not_taken_for_the_axis(tmp_path):
    write(tmp_path, frame_csv=",t,h\n0,1,2\n1,2,4\n2,3,6")
    read = campaign(tmp_path, '[model]\npredict = "line.py:curve"' + A + '\n[data]\nfile = "frame.csv"')
    assert "t = column 2, h = column 3" in read.account
