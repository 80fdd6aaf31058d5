import sys

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear
from support import ROOT, WAVE_BOX, T, box, reference, rosenbrock, wave

import ensemble as en
from ensemble.numerics.box_qp import solve_in_box

sys.path.insert(0, str(ROOT / "benchmarks"))
from suites import nist


def digits(found, certified):
    return -np.log10(np.abs(np.array(found) / certified - 1).max() + 1e-17)


@pytest.mark.parametrize("as_formula", [False, True])
@pytest.mark.slow
def test_nist_from_the_published_starts(as_formula):
    reached = 0
    for name, formula in nist.FORMULAS.items():
        case = nist.load(name, reference("nist"))
        names = [f"b{i + 1}" for i in range(len(case.certified))]
        for start in case.starts:
            start = dict(zip(names, start, strict=True))
            if as_formula:
                result = en.fit(formula, case.columns, case.y, start=start, method="marquardt", seed=1)
            else:
                parameters = [en.Parameter(key, start=value) for key, value in start.items()]
                result = en.solve(en.Problem(parameters, residuals=case.residual_function()), "marquardt", seed=1)
            if digits([result.parameters[key] for key in names], case.certified) >= 6:
                reached += 1
                assert name == "Lanczos1" or digits([result.errors[key] for key in names], case.certified_errors) >= 4
    assert reached >= 52


def test_a_minimum_on_a_bound_is_reached_exactly():
    parameters = [en.Parameter("x", -2, 0.5, start=-1.2), en.Parameter("y", -2, 2, start=1)]
    result = en.solve(en.Problem(parameters, residuals=rosenbrock), "marquardt")
    assert result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)
    assert "on its bound" in str(result)


def test_the_models_own_jacobian_saves_evaluations():
    def jacobian(p):
        a, k, w, _ = p
        decay = np.exp(-k * T)
        return np.column_stack(
            [decay * np.sin(w * T), -a * T * decay * np.sin(w * T), a * T * decay * np.cos(w * T), T**0]
        )

    start = [1, 0.5, 3, 0]
    parameters = [en.Parameter(p.name, p.low, p.high, log=p.log, start=s) for p, s in zip(WAVE_BOX, start, strict=True)]
    plain, exact = (en.solve(en.Problem(parameters, residuals=wave, jacobian=j), "marquardt") for j in (None, jacobian))
    assert exact.x == pytest.approx(least_squares(wave, start, xtol=1e-14, ftol=1e-14).x, rel=1e-6)
    assert exact.covariance == pytest.approx(plain.covariance, rel=1e-5)
    assert exact.evaluations < plain.evaluations / 2


def test_boxed_steps_match_bounded_linear_least_squares():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200, 12, 4)), 3 * rng.standard_normal((200, 12))
    low, high = -rng.random((200, 4)).round(1), 0.05 + rng.random((200, 4))
    z = solve_in_box(A.swapaxes(1, 2) @ A, -np.einsum("kmn,km->kn", A, b), low, high)
    expected = [lsq_linear(A[i], b[i], (low[i], high[i]), method="bvls").x for i in range(200)]
    assert z == pytest.approx(np.array(expected), abs=1e-9)


def test_a_model_that_is_linear_in_only_part_of_its_box():
    def residuals(p):
        return min(p[0], 1.0) * np.exp(-p[1] * T) + max(p[0] - 1, 0) * np.exp(-T / 5) - 0.5 * np.exp(-2 * T)

    for seed in range(5):
        assert en.solve(en.Problem(box(2, 0, 9), residuals=residuals), seed=seed).x == pytest.approx([0.5, 2])
