"""PEtab's priors, against the densities of its specification, which are truncated here by quadrature."""

import math

import numpy as np
import pytest
from petab_problems import sbml, write_problem
from scipy import integrate, optimize

import ensemble as en

# By the name and the parameters in the table. Their constant factors are left to the quadrature.
DENSITIES = {
    "cauchy|3;5": lambda x: 1 / (1 + ((x - 3) / 5) ** 2),
    "chisquare|4": lambda x: x * math.exp(-x / 2),
    "chisquare|1": lambda x: x**-0.5 * math.exp(-x / 2),
    "exponential|3": lambda x: math.exp(-x / 3),
    "gamma|3;0.5": lambda x: x**2 * math.exp(-2 * x),
    "laplace|3;5": lambda x: math.exp(-abs(x - 3) / 5),
    "log-laplace|1;0.5": lambda x: math.exp(-2 * abs(math.log(x) - 1)) / x,
    "log-laplace|1;2": lambda x: math.exp(-abs(math.log(x) - 1) / 2) / x,
    "log-normal|0;1": lambda x: math.exp(-(math.log(x) ** 2) / 2) / x,
    "log-uniform|1;20": lambda x: (x >= 1) / x,
    "normal|-30;3": lambda x: math.exp(-(x**2 + 60 * x) / 18),
    "rayleigh|3": lambda x: x * math.exp(-(x**2) / 18),
    "uniform|1;20": lambda x: float(x >= 1),
}


def problem(folder, parameters, formula="x", noise=1, measured=(2,)):
    """The model plays no part: what is observed is a formula of the parameters."""
    header = "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters"
    return en.petab(
        write_problem(
            folder,
            sbml(parameters={"unused": 1}),
            parameter=[header, *parameters],
            observable=["observableId|observableFormula|noiseFormula", f"y|{formula}|{noise}"],
            measurement=["observableId|time|measurement", *(f"y|0|{value}" for value in measured)],
        )
    )


def mass(density, low, high):
    return integrate.quad(density, low, high, points=[x for x in (1, math.e, 3) if low < x < high])[0]


@pytest.mark.parametrize("low", [0, 0.01])  # for a linear and a logarithmic search
def test_each_prior_is_truncated_to_its_bounds(tmp_path, low):
    """x has none, so it has the uniform one."""
    lines = [f"p{i}|{low}|10|2|true|{prior}" for i, prior in enumerate(DENSITIES)]
    start = en.solve(problem(tmp_path, ["x|1|6|2|true", *lines]), stop=en.Stop(evaluations=1), progress=False)
    log_prior = sum(math.log(density(2) / mass(density, low, 10)) for density in DENSITIES.values()) - math.log(5)
    assert start.cost == pytest.approx(math.log(2 * math.pi) - 2 * log_prior, abs=1e-6)


@pytest.mark.parametrize("prior", DENSITIES)
def test_the_fit_is_the_mode_of_the_posterior(tmp_path, prior):
    result = en.solve(problem(tmp_path, [f"x|0|10|7|true|{prior}"], measured=[5]), "marquardt", progress=False)
    mode = optimize.minimize_scalar(lambda x: (x - 5) ** 2 - 2 * math.log(DENSITIES[prior](x)), bounds=(1, 10)).x
    assert result.x[0] == pytest.approx(mode, rel=1e-3)
    assert result.aic == pytest.approx(math.log(2 * math.pi) + (result.x[0] - 5) ** 2 + 2)


@pytest.mark.slow
def test_samples_follow_the_priors_on_whatever_scale_they_are_searched(tmp_path):
    priors = {"a": "uniform|1;20", "b": "log-normal|0;1", "c": "gamma|3;0.5"}
    lines = ["x|0.01|10|2|true", *(f"{name}|0.01|10|2|true|{prior}" for name, prior in priors.items())]
    lines.append("pole|0|10|2|true|chisquare|1")
    case = problem(tmp_path, lines, noise=1e3, measured=range(5))
    fit = en.solve(case, "marquardt", progress=False)
    draws = en.sample(fit, case, draws=600, chains=2, seed=1, progress=False).posterior.draws
    for name, density in ({"x": lambda x: 1.0} | {name: DENSITIES[prior] for name, prior in priors.items()}).items():
        assert mass(density, 0.01, np.median(draws[name])) / mass(density, 0.01, 10) == pytest.approx(0.5, abs=0.1)
    assert np.median(draws["pole"]) == pytest.approx(0.45, abs=0.2)


def test_a_point_far_in_the_tail_of_a_prior_has_a_cost(tmp_path):
    case = problem(tmp_path, ["x|-9|9|2|true|laplace|0;0.001"])
    start = en.solve(case, stop=en.Stop(evaluations=1), progress=False)
    assert start.cost == pytest.approx(math.log(2 * math.pi) + 2 * (2000 + math.log(0.002)))


def test_a_sigma_that_has_a_prior_is_searched_so_that_it_can_be_sampled(tmp_path):
    case = problem(tmp_path, ["x|0|10|2|true|normal|2;1", "sd|0.01|10|1|true"], noise="sd", measured=range(5))
    assert [p.name for p in case.parameters] == ["x", "sd"]


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("gama|3;1", "gamma"),
        ("|3;1", "no priorDistribution"),
        ("gamma|3", "as in shape;scale"),
        ("normal|3;0", "no width"),
        ("uniform|20;30", "no weight to the values between its bounds"),
    ],
)
def test_a_faulty_prior_is_named_with_its_line(tmp_path, prior, words):
    with pytest.raises(en.InputError, match=rf"parameter\.tsv, line 2: .*{words}"):
        problem(tmp_path, [f"x|0|10|2|true|{prior}"])
