"""Linear constraints that contradict each other, and the proof of it."""

import re

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from degenopt import Problem, diagnose, from_casadi, from_numpy, minimize, solve
from support import fewer


def can_hold(matrix, limits):
    found = optimize.linprog(np.zeros(matrix.shape[1]), matrix, limits, bounds=(None, None))
    return found.status == 0


@fewer
@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e-5, -1e-5]))
def test_a_planted_contradiction_is_named_and_a_near_one_is_solved(seed, gap):
    """The first four rows have a positive sum that is the constant `gap`."""
    rng = np.random.default_rng(seed)
    matrix, center = rng.normal(size=(9, 5)), rng.normal(size=5)
    matrix[3] = -rng.uniform(0.5, 2, 3) @ matrix[:3]
    limits = matrix @ center + np.r_[0, 0, 0, -gap, np.full(5, 100)]
    problem = from_numpy(lambda x: x @ x, np.zeros(5), constraints=lambda x: matrix @ x - limits)
    result = solve(problem)
    assert result.status == ("infeasible" if gap > 0 else "optimal")
    if gap > 0:
        assert "certain" in result.message
        rows = [int(name[2:-1]) for name in diagnose(problem, result).conflict]
        assert not can_hold(matrix[rows], limits[rows])
        assert all(can_hold(matrix[it], limits[it]) for it in ([*{*rows} - {j}] for j in rows))


def test_linear_rows_prove_it_among_others_and_with_parameters_in_their_slopes():
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x), "g": ca.vertcat(p * x[0] + x[1], ca.exp(x[2]))}
    problem = from_casadi(nlp, p=2, lbx=0, ubx=1, lbg=[4, 2])
    result = solve(problem)
    assert "certain" in result.message
    assert diagnose(problem, result).conflict == {"c[0]", "x[0]", "x[1]"}
    assert solve(problem.updated(parameters=4)).success


@pytest.mark.parametrize(("n", "factor"), [(3, 1000), (4, 100), (6, 10), (9, 10)])
@pytest.mark.parametrize("most", [0, np.inf])
def test_linear_rows_whose_solution_is_far_out_are_not_called_infeasible(n, factor, most):
    rows = {"constraints": lambda x: x[1:] - factor * x[:-1], "constraint_upper": most}
    problem = from_numpy(
        lambda x: x[-1], np.zeros(n), lower=np.eye(n)[0], constraint_lower=0, **rows
    )
    result = solve(problem)
    assert result.success
    assert result.x == pytest.approx(float(factor) ** np.arange(n))


@pytest.mark.parametrize(("origin", "gap"), [(1e6, 1e-3), (1e9, 1)])
def test_a_contradiction_far_from_the_origin_is_proved(origin, gap):
    def rows(x):
        return [x[1] - x[0], 3 * origin - x[0] - 2 * x[1], 2 * x[0] + x[1] - 3 * origin + gap]

    assert "certain" in solve(from_numpy(lambda x: 0.0, [0, 0], constraints=rows)).message


def test_the_relaxations_are_those_with_which_the_whole_model_holds():
    rows = lambda x: [3 - x[0] - x[1], x[0] - 1.5]  # noqa: E731
    problem = from_numpy(lambda x: x[0], [0, 0], constraints=rows, lower=0, upper=[1, 1])
    report = diagnose(problem, solve(problem))
    assert report.relaxations == pytest.approx({"c[0]": 1, "x[0]": 1, "x[1]": 1})
    assert re.search(r"Relax the limit of \S+ by 1,", str(report))
    assert "1, for this conflict alone" in str(report)


def test_scipys_linear_constraints_count_and_mere_functions_do_not():
    rows = optimize.LinearConstraint([[1, 1]], 3, np.inf)
    found = minimize(lambda x: x @ x, [0, 0], bounds=[(0, 1)] * 2, constraints=rows)
    assert "certain" in found.message
    plain = solve(Problem(lambda x: x @ x, [0, 0], constraints=lambda x: 3 - x.sum(), upper=1))
    assert plain.status == "infeasible"
    assert "certain" not in plain.message


@pytest.mark.parametrize("row", [ca.floor, ca.fabs, lambda x: ca.fmax(x, 0)])
def test_a_row_that_is_linear_only_in_pieces_proves_nothing(row):
    x = ca.SX.sym("x")
    problem = from_casadi({"x": x, "g": row(x)}, -0.5, lbx=-2, ubx=5, lbg=3)
    assert "certain" not in solve(problem).message


@pytest.mark.parametrize(("factor", "n"), [(10, 7), (2, 20)])
def test_a_chain_whose_solution_is_far_off_is_not_infeasible(factor, n):
    matrix, first = np.eye(n) - factor * np.eye(n, k=-1), np.eye(n)[0]
    rows = {"constraints": lambda x: matrix @ x - first, "constraint_lower": 0}
    result = solve(Problem(lambda x: 0.0, np.zeros(n), **rows))
    assert result.status == "optimal"
    assert result.x == pytest.approx(float(factor) ** np.arange(n))


def test_linear_rows_are_not_infeasible_without_a_conflict():
    """The solution, x = 10ⁱ, is beyond what an LP resolves."""
    matrix, first = np.eye(12) - 10 * np.eye(12, k=-1), np.eye(12)[0]
    problem = from_numpy(lambda x: 0.0, np.zeros(12), constraints=lambda x: first - matrix @ x)
    assert solve(problem).status in ("optimal", "stalled")


@pytest.mark.parametrize(("make", "gap"), [(from_numpy, 1e-7), (Problem, 1e-2)])
def test_a_contradiction_along_which_the_objective_falls(make, gap):
    rows = {"constraints": lambda x: [gap - x[0] + x[1], gap + x[0] - x[1]]}
    assert solve(make(lambda x: x[0], [0, 0], **rows)).status == "infeasible"


def test_nearly_parallel_rows_are_certain_only_short_of_where_they_meet():
    """They hold from y = 2·10¹⁰ on."""
    rows = {"constraints": lambda x: [1 - x[0] + x[1], 1 + x[0] - (1 + 1e-10) * x[1]]}
    message = solve(from_numpy(lambda x: x[0], [0, 0], **rows)).message
    assert float(re.search(r"certain within (\S+) of", message)[1]) <= 2e10
