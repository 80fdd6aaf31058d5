"""`sigma_x` with counts, complex data and an unknown σ, each against a direct fit by maximum likelihood."""

import numpy as np
import pytest
from scipy import optimize, special

import ensemble as en

X = np.linspace(0.2, 5, 30)
SIGMA_X = 0.08


def decay(x, a, k):
    return a * np.exp(-k * x)


def wave(x, a, k):
    return a * np.exp((1j * k - 0.2) * x)


MODELS = {decay: "a*exp(-k*x)", wave: "a*exp((1j*k - 0.2)*x)"}
BOX = {"a": (0.1, 1000), "k": (0.1, 3)}


def measured_x(rng):
    return X + SIGMA_X * rng.standard_normal(X.size)


def with_true_x(residuals, x, start):
    """The fit in which each true x is a parameter too: its values, their errors, and its cost."""
    found = optimize.least_squares(
        lambda p: np.append(residuals(x + SIGMA_X * p[2:], *p[:2]), p[2:]),
        np.append(start, np.zeros(x.size)),
        x_scale="jac",
        xtol=1e-14,
        ftol=1e-14,
    )
    return found.x[:2], np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal()[:2]), 2 * found.cost


def direct(deviance, start):
    """The same, from −2 log(likelihood)."""
    found = optimize.minimize(deviance, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    steps = np.diag(1e-3 * np.abs(found.x))
    hessian = [
        [
            sum(s * t * deviance(found.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / (8 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    return found.x, np.sqrt(np.linalg.inv(hessian).diagonal()), found.fun


def check(result, values, errors, cost, error_tolerance=0.02):
    assert result.reason == "confident"
    assert result.cost == pytest.approx(cost, abs=1e-3)
    assert np.abs((list(result.parameters.values()) - values) / errors).max() < 0.01
    assert list(result.errors.values()) == pytest.approx(errors, rel=error_tolerance)


@pytest.mark.parametrize("model", [decay, MODELS[decay]])
def test_counts(model):
    rng = np.random.default_rng(0)
    x, y = measured_x(rng), rng.poisson(decay(X, 400, 0.8))

    def residuals(x, a, k):
        f = decay(x, a, k)
        return np.sign(f - y) * np.sqrt(2 * special.kl_div(y, f))

    result = en.fit(model, x, y, loss="poisson", sigma_x=SIGMA_X, bounds=BOX, seed=1)
    check(result, *with_true_x(residuals, x, [400, 0.8]))
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize("model", [wave, MODELS[wave]])
def test_complex_values_share_their_true_x(model):
    rng = np.random.default_rng(1)
    x, y = measured_x(rng), wave(X, 3, 2) + [0.05, 0.1j] @ rng.standard_normal((2, X.size))

    def residuals(x, a, k):
        d = wave(x, a, k) - y
        return np.append(d.real / 0.05, d.imag / 0.1)

    result = en.fit(model, x, y, sigma=0.05 + 0.1j, sigma_x=SIGMA_X, bounds=BOX, seed=1)
    check(result, *with_true_x(residuals, x, [3, 2]))


@pytest.mark.parametrize("sigma", ["estimate", "s*sqrt(fit)"])
def test_an_unknown_sigma_is_what_the_errors_in_x_leave_unexplained(sigma):
    rng = np.random.default_rng(2)
    power = 0 if sigma == "estimate" else 0.5
    x, y = measured_x(rng), decay(X, 9, 0.6) + 0.1 * decay(X, 9, 0.6) ** power * rng.standard_normal(X.size)

    def deviance(p):
        f = decay(x, *p[:2])
        variance = (p[2] * f**power) ** 2 + (SIGMA_X * p[1] * f) ** 2
        return np.sum((f - y) ** 2 / variance + np.log(2 * np.pi * variance))

    bounds = BOX | ({"s": (0, 5)} if power else {})
    result = en.fit(MODELS[decay], x, y, sigma=sigma, sigma_x=SIGMA_X, bounds=bounds, seed=1)
    check(result, *direct(deviance, [9, 0.6, 0.1]), error_tolerance=0.25)


def test_an_unknown_sigma_of_complex_values():
    rng = np.random.default_rng(3)
    x, y = measured_x(rng), wave(X, 3, 2) + [0.05, 0.05j] @ rng.standard_normal((2, X.size))

    def deviance(p):
        f = wave(x, *p[:2])
        d, g = (np.column_stack([one.real, one.imag]) for one in (f - y, SIGMA_X * (1j * p[1] - 0.2) * f))
        covariance = p[2] ** 2 * np.eye(2) + g[:, :, None] * g[:, None, :]
        squares = np.vecdot(d, np.linalg.solve(covariance, d[:, :, None])[:, :, 0])
        return np.sum(squares + np.log(np.linalg.det(2 * np.pi * covariance)))

    result = en.fit(MODELS[wave], x, y, sigma="estimate", sigma_x=SIGMA_X, bounds=BOX, seed=1)
    check(result, *direct(deviance, [3, 2, 0.05]), error_tolerance=0.25)


def test_errors_in_x_that_explain_all_the_scatter_leave_a_sigma_of_zero_with_an_error():
    x = measured_x(np.random.default_rng(4))
    result = en.fit("a*x + b", x, 2 * X + 1, sigma="estimate", sigma_x=2 * SIGMA_X, seed=1)
    assert result.parameters["sigma"] < 1e-6 and 0.05 < result.errors["sigma"] < 0.3
    assert abs(result.parameters["a"] - 2) < 3 * result.errors["a"] < 0.2
