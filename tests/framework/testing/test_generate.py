"""The generated problems' truth, checked from their functions alone."""

from itertools import product

import numpy as np
import pytest
from hypothesis import find, given
from scipy import linalg, optimize, sparse

from degenopt import InputError, check_derivatives
from degenopt.protocols import Iterate
from degenopt.testing import FAMILIES, degenerate_problem, degenerate_problems

problems = degenerate_problems(scaling=10.0)


def multiplier_lp(known, cost):
    problem, x = known.problem, known.solution
    active = abs(problem.constraints(x)) < 1e-12
    limits = np.c_[np.where(problem.constraint_lower == 0, -np.inf, 0), np.where(active, np.inf, 0)]
    return optimize.linprog(
        cost, A_eq=problem.jacobian(x).T, b_eq=-problem.gradient(x), bounds=limits
    )


@given(problems)
def test_the_kkt_conditions_and_the_partition_are_as_stated(known):
    values = known.problem.constraints(known.solution)
    assert (values[~known.inactive] == 0).all()
    assert (values[known.inactive] < -0.01).all()
    for row in np.flatnonzero(known.strong | known.weak):
        greatest = -multiplier_lp(known, -np.eye(known.problem.m)[row]).fun
        assert (greatest > 1e-3) if known.strong[row] else (greatest < 1e-8)
    for multipliers in (known.multipliers, known.vertex, *known.vertices):
        residual = known.problem.gradient(known.solution) + multipliers @ known.problem.jacobian(
            known.solution
        )
        assert residual == pytest.approx(0, abs=1e-10)


@given(problems)
def test_mfcq_holds(known):
    jacobian = known.problem.jacobian(known.solution)
    equalities, active = jacobian[known.equalities], jacobian[known.strong | known.weak]
    assert not equalities.size or np.linalg.matrix_rank(equalities) == len(equalities)
    rows = active, -np.ones(len(active)), equalities, np.zeros(len(equalities))
    assert optimize.linprog(np.zeros(known.problem.n), *rows, bounds=(None, None)).status == 0


@given(problems)
def test_curvature_is_positive_on_the_critical_cone_at_every_vertex(known):
    """A quadratic's least value on a cone is an eigenvalue on one of its faces."""
    jacobian = known.problem.jacobian(known.solution)
    held, weak = jacobian[known.strong | known.equalities], jacobian[known.weak]
    for multipliers, on_face in product(known.vertices, product((False, True), repeat=len(weak))):
        rows = np.r_[held, weak[np.array(on_face, bool)], np.zeros((1, known.problem.n))]
        face = linalg.null_space(rows, 1e-10)
        values, vectors = np.linalg.eigh(
            face.T @ known.problem.hessian(known.solution, multipliers) @ face
        )
        for value, w in zip(values, (face @ vectors).T, strict=True):
            if (weak @ w <= 1e-10).all() or (weak @ w >= -1e-10).all():
                assert value >= 0.05  # ½ before the objective is scaled


@given(problems)
def test_the_derivatives_are_exact(known):
    assert not check_derivatives(known.problem)


@given(degenerate_problems(strong=(1, 6)))
def test_projection_vertices_and_epsilon_agree_with_general_solvers(known):
    point = np.random.default_rng(known.seed).normal(size=known.problem.m)
    assert multiplier_lp(known, point).fun == pytest.approx(
        (known.vertices @ point).min(), abs=1e-7
    )
    corners, count, nearest = known.vertices.T, len(known.vertices), known.project(point)
    inside = optimize.nnls(np.r_[corners, [np.ones(count)]], np.r_[nearest, 1])[1]
    assert inside <= 1e-9
    assert ((known.vertices - nearest) @ (point - nearest) <= 1e-8).all()
    rows = np.c_[-corners[known.strong], np.ones(known.strong.sum())]
    best = optimize.linprog(
        np.r_[np.zeros(count), -1], rows, np.zeros(len(rows)), [[1] * count + [0]], [1]
    )
    assert known.epsilon == pytest.approx(-best.fun, abs=1e-7)


def test_the_hessians_are_indefinite_where_promised():
    for name, is_convex in (("convex", True), ("indefinite", False), ("cone", False)):
        known = FAMILIES[name](1)
        assert (np.linalg.eigvalsh(known.start(0, "interior").hessian)[0] > 0) == is_convex


@given(degenerate_problems(bounds=(1, 4), chain=(0, 0, 0, 110)))
def test_bounds_and_a_chain_keep_the_truth(known):
    for multipliers in (known.multipliers, known.vertex):
        at = Iterate.at(known.problem, known.solution).with_multipliers(multipliers)
        assert np.r_[at.lagrangian_gradient, at.complementarity] == pytest.approx(0, abs=1e-10)
    assert ((at.values == 0) == ~known.inactive).all()
    assert ((known.multipliers > 0) == known.strong)[~known.equalities].all()


def test_the_sparse_family_is_sparse_and_its_derivatives_are_right():
    known = FAMILIES["sparse"](0)
    assert sparse.issparse(known.start(0.1).jacobian)
    assert not check_derivatives(known.problem)


def test_a_failure_shrinks_to_a_small_problem_that_prints_as_code():
    known = find(degenerate_problems(), lambda it: it.weak.sum() >= 2)
    assert (known.problem.n, known.problem.m) == (1, 2)
    assert (eval(repr(known)).solution == known.solution).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"variables": 1}, "at least 3 variables"),
        ({"deficiency": 4}, "deficiency"),
        ({"curvature": "cone", "weak": 1}, "weak"),
        ({"curvature": "concave"}, "convex"),
        ({"weak": -1}, "weak"),
    ],
)
def test_impossible_requests_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        degenerate_problem(**arguments)
