"""Local methods that are made from others: under constraints, and in a part of the box."""

import numpy as np
import pytest
from stepping import rows, stepper_for

from ensemble.engine.descents import ABANDONED, CONVERGED, FAILED
from ensemble.methods.local.constrained import under_constraints
from ensemble.methods.local.default import default_descents
from ensemble.methods.local.sub_box import InSubBox

KINDS = "augmented", "exterior", "interior", "extended"
TARGET = np.array([3.0, 4.0])
INSIDE, OUTSIDE = (0.1, -0.2), (-3, 2)
DISC = "x0**2 + x1**2 <= 1"  # Its nearest point to the target is (0.6, 0.8), at a distance of 4.


def constrained(constraints, start=INSIDE, **problem):
    if "cost" not in problem:
        problem.setdefault("residuals", lambda p: p - TARGET)
    stepper = stepper_for([(-5, 5)] * 2, constraints=constraints, **problem)
    inner = default_descents(stepper.objective, rows(start), np.zeros(2, bool))
    return stepper, under_constraints(stepper.objective, inner)


def ended(*given, **more):
    stepper, chains = constrained(*given, **more)
    return stepper.finish(chains)


@pytest.mark.parametrize(
    ("kind", "start"),
    [
        ("augmented", INSIDE),
        ("augmented", OUTSIDE),
        ("exterior", OUTSIDE),
        ("interior", INSIDE),
        ("interior", OUTSIDE),
        ("extended", INSIDE),
        ("extended", OUTSIDE),
    ],
)
def test_each_penalty_finds_the_nearest_point_of_a_disc_from_inside_or_outside(kind, start):
    chains = ended(DISC, start, penalty=kind)
    assert chains.status == CONVERGED
    assert chains.u[0] == pytest.approx([0.6, 0.8], abs=1e-3)
    assert chains.cost == pytest.approx(16, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_equality_is_met_though_the_cost_pulls_to_its_lower_side(kind):
    assert ended("x0 + x1 == 9", penalty=kind).u[0] == pytest.approx([4, 5], abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constraint_that_does_not_bind_leaves_the_minimum_where_it_was(kind):
    assert ended("x0 + x1 <= 8", penalty=kind).u[0] == pytest.approx(TARGET, abs=1e-4)


def test_a_plain_cost_is_descended_under_constraints_too():
    assert ended(DISC, cost=lambda p: -p @ TARGET).cost == pytest.approx(-5, rel=1e-6)


def test_the_augmented_penalty_learns_the_lagrange_multipliers_without_a_huge_weight():
    penalty = ended([DISC, "x0 <= 2"]).penalty
    assert 2 * penalty.weight * penalty.shift == pytest.approx([4, 0], abs=1e-3)  # 2(x − target) + 2λx = 0
    assert penalty.weight < ended(DISC, penalty="exterior").penalty.weight / 1e3


def test_the_interior_penalty_never_leaves_the_feasible_region():
    stepper, chains = constrained(DISC, penalty="interior")
    assert np.linalg.norm(stepper.path(chains), axis=1).max() < 1


@pytest.mark.parametrize("kind", ["interior", "extended"])
def test_a_barrier_draws_an_infeasible_start_inside_and_near_to_the_minimum(kind):
    stepper, chains = constrained("x0 <= 2.9", (3.1, 0), penalty=kind)
    path = stepper.path(chains)
    assert np.linalg.norm(path[path[:, 0] < 2.9] - [2.9, 4], axis=1).min() < 1e-3


def test_constraints_that_cannot_be_met_are_soon_abandoned_at_an_infinite_cost():
    chains = ended(["x0 <= -1", "x0 >= 1"])
    assert chains.status == ABANDONED
    assert chains.cost == np.inf
    assert chains.rounds < 20


def test_a_constrained_descent_fails_where_the_model_does():
    assert ended(DISC, residuals=lambda p: p * np.nan).status == FAILED


A = np.array([[1.0, 2, 0.5], [0, 1, 1], [2, -1, 1], [1, 1, 3]])
B = np.array([1.0, 2, -1, 4])
MODELS = {
    "residuals": {"residuals": lambda p: A @ p - B},
    "jacobian": {"residuals": lambda p: A @ p - B, "jacobian": lambda p: A},
    "gradient": {"cost": lambda p: np.sum((A @ p - B) ** 2), "gradient": lambda p: 2 * A.T @ (A @ p - B)},
}


def in_sub_box(model, low=(-5, -5), high=(5, 5)):
    """The middle parameter is held at 2."""
    stepper = stepper_for([(-5, 5)] * 3, **MODELS[model])
    u, columns = rows([1, 2, 1]), np.array([0, 2])
    inner = default_descents(stepper.objective, u[:, columns], np.zeros(2, bool))
    return stepper, InSubBox.around(u, inner, columns, *rows(low, high))


@pytest.mark.parametrize("model", MODELS)
def test_a_sub_box_fits_its_own_coordinates_and_holds_the_rest(model):
    stepper, chains = in_sub_box(model)
    stepper.finish(chains)
    best, cost, *_ = np.linalg.lstsq(A[:, [0, 2]], B - 2 * A[:, 1])
    assert chains.u[0, [0, 2]] == pytest.approx(best, abs=1e-3)
    assert chains.cost == pytest.approx(cost)
    assert (stepper.points[:, 1] == 2).all()


def test_a_sub_box_keeps_to_its_own_bounds_and_claims_no_minimum_of_the_whole():
    stepper, chains = in_sub_box("residuals", low=(0.5, -5))
    stepper.finish(chains)
    assert stepper.points[:, 0].min() == chains.u[0, 0] == 0.5
    assert chains.status == ABANDONED


def test_a_sub_box_that_is_moved_begins_from_the_new_point():
    stepper, chains = in_sub_box("residuals")
    chains.move_to(rows([-1, 3, 4]))
    stepper.step(chains)
    assert stepper.points.tolist() == [[-1, 3, 4]]
