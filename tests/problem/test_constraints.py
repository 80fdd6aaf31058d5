import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from support import box

import ensemble as en
from ensemble.problem.formula import Formula
from ensemble.problem.transforms.penalties import Penalty

FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)

# From Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).
# Each is a cost, constraints, bounds, a start and the optimum.
HOCK_SCHITTKOWSKI = {
    6: ("(1-a)^2", ["10*(b-a^2) == 0"], [FREE] * 2, [-1.2, 1], 0),
    7: ("log(1+a^2) - b", ["(1+a^2)^2 + b^2 == 4"], [FREE] * 2, [2, 2], -(3**0.5)),
    10: ("a - b", ["-3*a^2 + 2*a*b - b^2 + 1 >= 0"], [FREE] * 2, [-10, 10], -1),
    14: ("(a-2)^2 + (b-1)^2", ["a^2/4 + b^2 <= 1", "a - 2*b + 1 == 0"], [FREE] * 2, [2, 2], 9 - 2.875 * 7**0.5),
    21: ("a^2/100 + b^2 - 100", ["10*a - b >= 10"], [(2, 50), (-50, 50)], [2, -1], -99.96),
    35: ("9-8*a-6*b-4*c+2*a^2+2*b^2+c^2+2*a*b+2*a*c", ["a + b + 2*c <= 3"], [POSITIVE] * 3, [0.5] * 3, 1 / 9),
    39: ("-a", ["b - a^3 - c^2 == 0", "a^2 - b - d^2 == 0"], [FREE] * 4, [2] * 4, -1),
    43: (
        "a^2 + b^2 + 2*c^2 + d^2 - 5*a - 5*b - 21*c + 7*d",
        ["a^2+b^2+c^2+d^2+a-b+c-d <= 8", "a^2+2*b^2+c^2+2*d^2-a-d <= 10", "2*a^2+b^2+c^2+2*a-b-d <= 5"],
        [FREE] * 4,
        [0] * 4,
        -44,
    ),
    65: (
        "(a-b)^2+(a+b-10)^2/9+(c-5)^2",
        ["a^2+b^2+c^2 <= 48"],
        [(-4.5, 4.5)] * 2 + [(-5, 5)],
        [-4, 4, 0],
        0.9535288567,
    ),
    71: ("a*d*(a+b+c) + c", ["a*b*c*d >= 25", "a^2+b^2+c^2+d^2 == 40"], [(1, 5)] * 4, [1, 5, 5, 1], 17.0140173),
    100: (
        "(a-10)^2 + 5*(b-12)^2 + c^4 + 3*(d-11)^2 + 10*e^6 + 7*f^2 + g^4 - 4*f*g - 10*f - 8*g",
        [
            "2*a^2 + 3*b^4 + c + 4*d^2 + 5*e <= 127",
            "7*a + 3*b + 10*c^2 + d - e <= 282",
            "23*a + b^2 + 6*f^2 - 8*g <= 196",
            "4*a^2 + b^2 - 3*a*b + 2*c^2 + 5*f - 11*g <= 0",
        ],
        [FREE] * 7,
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
    ),
}


@pytest.mark.parametrize("method", ["auto", "descent"])
@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
@pytest.mark.slow
def test_hock_schittkowski(number, method):
    cost, constraints, bounds, start, optimum = HOCK_SCHITTKOWSKI[number]
    names = "abcdefg"[: len(start)]
    parameters = [en.Parameter(name, *pair, start=s) for name, pair, s in zip(names, bounds, start, strict=True)]
    problem = en.Problem(parameters, cost=Formula(cost).of(list(names)), constraints=constraints)
    result = en.solve(problem, method, seed=1, stop=en.Stop(evaluations=2500 * len(start)))
    assert result.cost == pytest.approx(optimum, abs=1e-5)
    assert all(c.low - 1e-6 <= c.value <= c.high + 1e-6 for c in result.constraints)


def test_each_penalty_has_its_formula():
    g, equal = np.array([-0.5, -0.1, 0.3, -0.4]), np.array([False, False, False, True])

    def terms(kind):
        with np.errstate(all="ignore"):
            return Penalty(kind, np.ones(4), weight=7, barrier=3, edge=-0.2).residuals(g, equal) ** 2

    assert terms("exterior") == pytest.approx([0, 0, 7 * 0.09, 7 * 0.16])
    assert terms("interior") == pytest.approx([6, 30, np.inf, 7 * 0.16])
    assert terms("extended") == pytest.approx([6, 3 * 0.3 / 0.04, 3 * 0.7 / 0.04, 7 * 0.16])


@pytest.mark.parametrize("method", ["marquardt", "nelder-mead"])
@pytest.mark.parametrize(("penalty", "side"), [("exterior", -1), ("interior", 1), ("extended", 1), ("augmented", -1)])
def test_each_sequence_arrives_from_its_own_side(penalty, side, method):
    x = [en.Parameter("x", start=1.5)]
    problem = en.Problem(x, residuals=lambda p: (p + 2) / 20**0.5, constraints="1 <= x <= 2", penalty=penalty)
    result = en.solve(problem, method, seed=1)
    assert result.cost == pytest.approx(0.45, abs=1e-6) and [c.active for c in result.constraints] == [True, False]
    path = result.trace["x"][:, 0] - 1
    near = path[(np.abs(path) < 0.02) & (np.abs(path) > 1e-6)]
    assert np.mean(np.sign(near) == side) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "multistart", "annealing", "hybrid", "two-stage", "subspaces"])
def test_scipys_constraints_under_every_global_method(method):
    constraints = [LinearConstraint([[1, -1]], -np.inf, 0), NonlinearConstraint(lambda p: [p @ p, p[0]], -np.inf, 2)]
    problem = en.Problem(box(2, -3, 3), residuals=lambda p: p - [3, 1], constraints=constraints)
    result = en.solve(problem, method, seed=1, stop=en.Stop(evaluations=8000))
    assert result.x == pytest.approx([1, 1], abs=1e-4)
    assert [c.active for c in result.constraints] == [True, True, False]


def test_errors_are_along_an_active_constraint():
    x = np.arange(9.0)
    y = 2 * x + 3 + np.random.default_rng(0).standard_normal(9)
    tied, direct = en.fit("a*x + b", x, y, sigma=1, constraints="b == a", seed=1), en.fit("a*(x + 1)", x, y, sigma=1)
    assert tied.x == pytest.approx([direct.x[0]] * 2, rel=1e-6)
    assert list(tied.errors.values()) == pytest.approx([direct.errors["a"]] * 2, rel=1e-5)


def test_an_infeasible_problem_is_no_fit():
    problem = en.Problem(box(2, -3, 3), residuals=lambda p: p, constraints=["p0 + p1 >= 2", "p0^2 + p1^2 <= 1"])
    result = en.solve(problem, seed=1, stop=en.Stop(evaluations=3000, target=100))
    assert result.reason == "infeasible" and result.minima == [] and "VIOLATED" in str(result)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("p0 + 1", "no <="),
        ("p2 <= 1", "'p2' is not a parameter"),
        (LinearConstraint([[1, 2, 3]], 0, 1), "3 columns"),
        (sum, "must be"),
    ],
)
def test_bad_constraints_are_named(constraint, words):
    with pytest.raises(en.InputError, match=words):
        en.Problem(box(2, 0, 1), cost=sum, constraints=[constraint])


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("low", "high"), [(1.4, np.inf), (-np.inf, 1.1), ([-np.inf, 1.4], [2.2, np.inf])])
def test_a_limit_on_an_output_that_is_printed_to_five_digits(low, high, seed):
    t = np.arange(1, 7)
    heads = 3 * np.exp(-0.4 * t) + 1 + 0.01 * np.cos(7 * t)
    rows = [1, 5][-np.size(low) :]

    def exact(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    def printed(p):
        return np.array([float(f"{head:.5g}") for head in exact(p)])

    limit = NonlinearConstraint(lambda p: exact(p)[rows], low, high)
    best = minimize(lambda p: np.sum((exact(p) - heads) ** 2), [3, 0.4, 1], constraints=limit, tol=1e-12).fun
    parameters = [en.Parameter("a", 0.3, 9), en.Parameter("k", 0.01, 5, log=True), en.Parameter("c", -5, 5)]
    limit = NonlinearConstraint(lambda p: printed(p)[rows], low, high)
    problem = en.Problem(parameters, residuals=lambda p: printed(p) - heads, constraints=limit)
    result = en.solve(problem, seed=seed, stop=en.Stop(evaluations=8000))
    assert result.reason == "confident" and result.cost == pytest.approx(best, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_heavy_smooth_penalty_does_not_hide_the_noise_of_the_model(seed):
    t = np.linspace(0.3, 12, 30)

    def exact(p):
        return p[0] * np.exp(-p[1] * t) + p[2]

    y = exact([30, 0.4, 12]) + 0.3 * np.random.default_rng(0).standard_normal(t.size)
    limit = NonlinearConstraint(lambda p: p[0] * p[1], -np.inf, 10)
    best = minimize(lambda p: np.sum((exact(p) - y) ** 2), [30, 0.3, 12], constraints=limit, tol=1e-12).fun
    parameters = [en.Parameter("a", 1, 90), en.Parameter("k", 0.01, 5, log=True), en.Parameter("c", -5, 50)]
    problem = en.Problem(parameters, residuals=lambda p: exact(p).round(3) - y, constraints=limit)
    result = en.solve(problem, seed=seed)
    assert result.reason == "confident" and result.cost == pytest.approx(best, rel=0.01)
