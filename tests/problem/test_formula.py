import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from ensemble import InputError
from ensemble.problem.formula import Formula
from ensemble.problem.formula.functions import SLOPES

X = np.array([0.2, 0.5, 0.7])


def bound(text, *names):
    return Formula(text).bind(names, {"x": X}, X.size)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^x", 2**3**X),
        ("x**-a", X**-2),
        ("1/2/x - 3 - a", 0.5 / X - 5),
        ("y = exp1(a*x) + ln(pi)", special.exp1(2 * X) + np.log(np.pi)),
        ("voigt_profile(x, a, 1)", special.voigt_profile(X, 2, 1)),
        ("9^9^9^9", np.full(3, np.inf)),
        ("spherical_jn(a, x)", special.spherical_jn(2, X)),
    ],
)
def test_values(text, expected):
    assert bound(text, "a").values(np.array([[2.0]]))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "place"), [(n, i) for n, rules in SLOPES.items() for i, rule in enumerate(rules) if rule]
)
def test_every_derivative_matches_differences(name, place):
    arguments = ["1.37"] * len(SLOPES[name])
    arguments[place] = "a*x + 1" if name == "arccosh" else "a*x"
    model, h = bound(f"{name}({', '.join(arguments)})", "a"), 1e-6
    below, above = model.values(np.array([[1.1 - h], [1.1 + h]]))
    assert model.jacobian(np.array([[1.1]]))[0, :, 0] == pytest.approx((above - below) / (2 * h), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("text", ["spherical_jn(1e15, 1e300)", "eval_laguerre(1e15, x)", "obl_cv(1e9, 1e9, x)"])
def test_an_order_that_would_hang_or_crash_gives_nan(text):
    assert np.isnan(bound(text, "a").values(np.ones((1, 1)))).all()


TREES = st.recursive(
    st.sampled_from(["a", "x", "2", "0.5", "`x`"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from(["+", "-", "*", "/", " + -"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "tanh"]), inner)
        | st.builds("({})^2".format, inner)
    ),
    max_leaves=10,
)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(TREES)
def test_any_arithmetic_agrees_with_pythons(text):
    python = re.sub(r"(?<![\w.])(2|0\.5)", r"number(\1)", text.replace("`", "")).replace("^", "**")
    with np.errstate(all="ignore"):
        expected = eval(python, {"a": np.float64(1.3), "x": X, "sin": np.sin, "tanh": np.tanh, "number": np.float64})
    assert bound(text, "a").values(np.array([[1.3]]))[0] == pytest.approx(expected + 0 * X, nan_ok=True)


def test_a_power_of_zero_has_a_finite_slope():
    assert Formula("x^b").bind(["b"], {"x": np.zeros(1)}, 1).jacobian(np.array([[1.5]])).item() == 0


def test_keywords_and_function_names_can_be_parameters():
    assert Formula("y = lambda*gamma + gamma(e*x)").names == ["lambda", "gamma", "e", "x"]


def test_linear_parameters_are_jointly_linear():
    assert Formula("a*b*x + c*exp(d*x) + floor(f) + g").linear(list("abcdfg")) == ["a", "c", "g"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("2x", "character 2.*operator is missing"),
        ("expp(x)", "Did you mean 'exp'"),
        ("(a+x", "'\\)' is missing"),
        ("np.exp(x)", "without a prefix"),
        ("__import__('os')", "unknown function"),
        ("exp(x, a)", "takes 1 argument"),
        ("(" * 500 + "x" + ")" * 500, "nested too deeply"),
        ("x+" * 6000 + "x", "limit is 10,000"),
    ],
)
def test_errors_point_at_the_place(text, words):
    with pytest.raises(InputError, match=words):
        Formula(text)


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"ax12+-*/^(),= .", "exp(", "jv(", "1e", "**", "²", "'"]), max_size=12).map("".join))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        formula = Formula(text)
    except InputError as error:
        assert "formula" in str(error)
    else:
        names = [name for name in formula.names if name != "x"]
        assert bound(text, *names).values(np.ones((2, len(names)))).shape == (2, 3)
