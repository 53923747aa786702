"""A KKT point from which a feasible path leads down is not the answer."""

import casadi as ca
import numpy as np
import pytest

from degenopt import Problem, check_optimality, from_casadi, from_numpy, polish, solve
from support import GLOBAL_METHODS

BOX = {"lower": 0, "upper": 10}
SADDLES = {
    "maximum": (lambda x: np.cos(x[0]), [0], {}, -1),
    "corner": (lambda x: -x[0] * x[1], [0, 0], {"constraints": lambda x: sum(x) - 10, **BOX}, -25),
    "symmetric": (lambda x: -x @ x, [1, 1], {"constraints": lambda x: sum(x) - 6, **BOX}, -36),
    "top of a circle": (
        lambda x: x[1],
        [0, 1],
        {"constraints": lambda x: x @ x - 1, "constraint_lower": 0},
        -1,
    ),
    "twice the circle": (
        lambda x: x[1],
        [0, 1],
        {"constraints": lambda x: [x @ x - 1] * 2, "constraint_lower": 0},
        -1,
    ),
    "only one face of the cone": (
        lambda x: x[0] ** 2 + 10 * x[0] * x[1] - x[1] ** 2,
        [0, 0],
        BOX,
        -100,
    ),
    "inflection": (lambda x: x[0] ** 3, [0], {"lower": -2, "upper": 2}, -8),
    "flat maximum": (lambda x: x[0] ** 6 - 1.5 * x[0] ** 4, [0], {}, -0.5),
    "box": (lambda x: -np.prod(x), [0, 0, 0], {"constraints": lambda x: sum(x) - 6, **BOX}, -8),
}


@pytest.mark.parametrize("method", GLOBAL_METHODS)
@pytest.mark.parametrize("name", SADDLES)
def test_every_global_method_goes_on_from_a_saddle(name, method):
    objective, x0, keywords, least = SADDLES[name]
    result = solve(from_numpy(objective, x0, **keywords), method)
    assert result.success
    assert result.objective == pytest.approx(least)


@pytest.mark.parametrize("name", ["maximum", "corner", "inflection"])
def test_also_with_differences(name):
    objective, x0, keywords, least = SADDLES[name]
    assert solve(Problem(objective, x0, **keywords)).objective == pytest.approx(least)


def test_on_a_large_problem_with_one_bad_direction():
    x = ca.SX.sym("x", 500)
    objective = ca.sumsqr(x[1:] - 1) + (x[0] ** 2 - 1) ** 2
    result = solve(from_casadi({"x": x, "f": objective}))
    assert result.objective == pytest.approx(0, abs=1e-12)
    assert "curvature" in result.phases


@pytest.mark.parametrize(
    ("objective", "keywords"),
    [
        (lambda x: x[0] ** 4 + x[1] ** 4, {}),
        (lambda x: x[0] * x[1], {"lower": 0}),  # the negative curvature leaves the cone
        (lambda x: -x[0] * x[1], {"lower": 0, "constraints": np.prod}),  # no path has it
    ],
)
def test_a_minimizer_with_no_positive_curvature_is_kept(objective, keywords):
    result = solve(from_numpy(objective, [0, 0], **keywords))
    assert (result.success, result.iterations) == (True, 0)


def test_the_local_methods_stay():
    problem = from_numpy(lambda x: np.cos(x[0]), [1e-3])
    assert polish(problem, [0.0]).x == [0]
    assert solve(problem, "ssqpa-local", x0=[0.0]).x == [0]


@pytest.mark.parametrize("use_hessian", [True, False])
def test_a_point_on_one_face_of_a_degenerate_vertex_is_refuted(use_hessian):
    """Twelve rows meet at the only minimum, z = 0, and the slopes are below `tol` everywhere."""
    x, origin = ca.SX.sym("x", 6), 1e5
    z = x - origin
    for seed in range(180):
        rng = np.random.default_rng(seed)
        normals, point = rng.normal(size=(12, 6)), rng.normal(size=6)
        normals[:, 0], point[0] = 1.0, -(normals[:, 1:] @ point[1:]).min()
        objective = 1e-11 * (ca.dot(normals[0] + normals[1], z) + ca.sumsqr(z))
        problem = from_casadi({"x": x, "f": objective, "g": ca.mtimes(normals, z)}, lbg=0)
        verdict = check_optimality(problem, origin + point, np.zeros(12), use_hessian=use_hessian)
        assert not verdict, seed
        assert problem.objective(verdict.better) < problem.objective(origin + point)
