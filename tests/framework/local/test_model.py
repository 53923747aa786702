"""The verdict, the diagnosis and the sensitivities say the same about one point, and it is true."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import sparse

from degenopt import InputError, Problem, check_optimality, diagnose, from_numpy, sensitivity, solve
from degenopt._local.lpcc import LPCC
from degenopt.protocols import nearly_dependent_rows

seeds = st.integers(0, 10_000)


def least_on_cone(hessian, rows):
    """The least curvature over rows·d ≤ 0: an eigenvalue on one of its faces."""
    least = np.inf
    for held in itertools.product([False, True], repeat=len(rows)):
        _, values, right = np.linalg.svd(np.vstack((rows[list(held)], 0 * rows[0])))
        face = right[np.count_nonzero(values > 1e-9) :]
        for value, vector in zip(
            *(it.T for it in np.linalg.eigh(face @ hessian @ face.T)), strict=True
        ):
            rates = rows @ (vector @ face)
            if rates.max() < 1e-9 or rates.min() > -1e-9:
                least = min(least, value)
    return least


@settings(max_examples=25)
@given(seeds)
def test_all_three_agree_with_the_least_curvature_on_a_cone(seed):
    rng = np.random.default_rng(seed)
    half, rows = rng.normal(size=(4, 4)), rng.normal(size=(int(rng.integers(3, 7)), 4))
    hessian = half + half.T + rng.uniform(0, 3) * np.eye(4)
    problem = from_numpy(
        lambda x, p: x @ hessian @ x, np.zeros(4), parameters=0.0, constraints=lambda x, p: rows @ x
    )
    is_minimum = bool(least_on_cone(hessian, rows) > 0)
    assert check_optimality(problem, np.zeros(4)).is_optimal is is_minimum
    assert diagnose(problem, np.zeros(4)).second_order is is_minimum
    if is_minimum:
        assert not sensitivity(problem, np.zeros(4)).jacobian.any()
    else:
        with pytest.raises(InputError, match=r"needs a solution of this problem\. The KKT"):
            sensitivity(problem, np.zeros(4))


def test_a_saddle_on_an_edge_of_the_cone():
    """Along (−1, 1/3, 0) the objective is −5t²/3."""
    problem = from_numpy(
        lambda x: -2 * x[0] ** 2 - x[0] * x[1] + 2 * x[1] * x[2] + 2 * x[2] ** 2,
        [0, 0, 0],
        constraints=lambda x: [-x[0] - 3 * x[1] + 3 * x[2], -3 * x[1] - 2 * x[2]],
        lower=[-4, -4, 0],
        upper=[0, 1, 3],
    )
    assert problem.objective(check_optimality(problem, [0, 0, 0]).better) < 0


@settings(max_examples=25)
@given(seeds)
def test_the_curvature_is_searched_on_every_branch(seed):
    rng = np.random.default_rng(seed)
    hessian = (half := rng.normal(size=(6, 6))) + half.T + rng.uniform(2, 5) * np.eye(6)
    problem = from_numpy(
        lambda x: x @ hessian @ x, np.zeros(6), complementarity=lambda x: (x[:3], x[3:]), upper=1
    )
    branches = (np.arange(3) + it for it in itertools.product([0, 3], repeat=3))
    is_minimum = all(least_on_cone(hessian[it][:, it], -np.eye(3)) > 0 for it in branches)
    assert check_optimality(problem, np.zeros(6)).is_optimal is is_minimum
    assert diagnose(problem, np.zeros(6)).second_order is is_minimum


def without_multipliers(curvature=0.0):
    """Scholtes' B-stationary point, and a further pair whose second side has this curvature."""
    return from_numpy(
        lambda z: z[0] + z[1] - z[2] + z[3] ** 2 + curvature * z[4] ** 2,
        np.zeros(5),
        constraints=lambda z: [z[2] - 4 * z[0], z[2] - 4 * z[1]],
        complementarity=lambda z: (z[[0, 4]], z[[1, 3]]),
        upper=1,
    )


def test_also_where_the_products_have_no_multipliers():
    assert check_optimality(without_multipliers(1.0), np.zeros(5)).stationarity == "B"
    assert check_optimality(without_multipliers(-1.0), np.zeros(5)).better[4] > 0


def test_a_search_of_the_branches_that_is_cut_off_confirms_nothing(monkeypatch):
    whole = LPCC.solve
    monkeypatch.setattr(LPCC, "solve", lambda *given: whole(*given)._replace(is_proven=False))
    verdict = check_optimality(without_multipliers(1.0), np.zeros(5))
    assert (verdict.is_optimal, verdict.stationarity) == (False, None)
    assert "too many branches" in verdict.message


def test_multipliers_of_the_right_sign_are_found_among_many():
    """With y for the row, the sides' are 1 − y and y − 1/2. So y = 3 has a wrong sign."""
    problem = from_numpy(
        lambda x: x[0] - x[1] / 2,
        [0, 0],
        constraints=lambda x: [x[1] - x[0]],
        complementarity=lambda x: (x[:1], x[1:]),
    )
    verdict = check_optimality(problem, [0, 0], [3, 2, -2.5, 0])
    assert verdict.stationarity == "strong"
    assert 0.5 <= verdict.constraint_multipliers[0] <= 1


@pytest.mark.parametrize("size", [4, 12])
def test_the_vertex_of_an_assignment_is_isolated(size):
    """With all sums at p, x is p times a permutation."""
    costs = np.random.default_rng(0).random(size**2)
    problem = from_numpy(
        lambda x, p: costs @ x,
        np.zeros(size**2),
        parameters=1.0,
        constraints=lambda x, p: np.r_[x.reshape(size, -1).sum(0), x.reshape(size, -1).sum(1)] - p,
        constraint_lower=0,
        lower=0,
    )
    result = solve(problem)
    assert diagnose(problem, result).second_order is True
    assert sensitivity(problem, result).jacobian.ravel() == pytest.approx(result.x, abs=1e-6)


def test_dependent_rows_among_long_ones_and_bounds():
    """The row sums of a table add up to what its column sums do. The bounds depend on nothing."""
    sums = sparse.vstack(
        [sparse.kron(*pair) for pair in itertools.permutations((np.eye(30), np.ones(30)))]
    )
    matrix = sparse.vstack((sums, sparse.eye_array(900).tocsr()[[0, 31]]), format="csr")
    assert (
        nearly_dependent_rows(sparse.csr_array(matrix), 1e-9).tolist() == [True] * 60 + [False] * 2
    )


def test_a_price_that_fails_at_second_order_is_left_out():
    """x² ≤ y ≤ 0 pins x at 0, so raising its bound gains nothing. That of z gains 2."""
    problem = from_numpy(
        lambda x: -x[0] - 2 * x[2],
        [-1, 1, 0],
        constraints=lambda x: [x[0] ** 2 - x[1], x[1]],
        upper=[0, np.inf, 1],
    )
    diagnosis = diagnose(problem, solve(problem))
    assert "x[0]" not in diagnosis.shadow_prices
    assert diagnosis.shadow_prices["x[2]"] == pytest.approx((-2, 2))
    assert "not confirmed" in diagnosis.report()


def test_a_biactive_pair_takes_only_the_prices_that_depend_on_it():
    problem = from_numpy(
        lambda x: x[0] + x[1] + (x[2] - 2) ** 2,
        [1, 1, 0],
        constraints=lambda x: [x[2] - 1, -x[0] - x[1]],
        complementarity=lambda x: (x[:1], x[1:2]),
    )
    prices = diagnose(problem, solve(problem)).shadow_prices
    assert prices["c[0]"] == pytest.approx((-2, 2))
    assert "c[1]" not in prices


def test_a_pair_counts_as_an_equation():
    problem = from_numpy(
        lambda x: 0.0, [1, 1], complementarity=lambda x: (x, [2 * x[0] + x[1] - 1, sum(x) + 1])
    )
    diagnosis = diagnose(problem, solve(problem))
    assert (diagnosis.degrees_of_freedom, diagnosis.underdetermined) == (0, set())


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize("bound", [0, 2])
def test_a_bound_that_repeats_a_side_is_no_redundancy(is_swapped, bound):
    model = pyo.ConcreteModel()
    model.y, model.z = pyo.Var(bounds=(bound, None)), pyo.Var(bounds=(0, None))
    sides = model.y >= bound, model.z >= 0
    model.pair = Complementarity(expr=complements(*sides[:: -1 if is_swapped else 1]))
    model.cost = pyo.Objective(expr=(model.y + 1) ** 2 + (model.z - 1) ** 2)
    pyo.SolverFactory("degenopt").solve(model)
    diagnosis = diagnose(model)
    assert diagnosis.mpcc_licq is True
    assert diagnosis.distance < 1e-6


def test_what_parameters_leave_by_cancelling_is_no_trace_amount():
    """0.1·3 − 0.3 is 6·10⁻¹⁷, so both rows hold x at 0."""
    problem = from_numpy(
        lambda x, p: x[0],
        [1],
        parameters=3.0,
        constraints=lambda x, p: [0.1 * p - 0.3 - x[0], -x[0]],
    )
    assert diagnose(problem, solve(problem)).dependent_sets == [{"c[0]", "c[1]"}]


@pytest.mark.parametrize("kind", [ValueError, ArithmeticError, KeyError])
def test_a_functions_own_exception_passes_through_diagnose(kind):
    def objective(x):
        if x[0] > 5:
            raise kind("no table for this temperature")
        return x[0] ** 2

    with pytest.raises(kind, match="no table"):
        diagnose(Problem(objective, [1.0]), [6.0])


@pytest.mark.parametrize(
    ("objective", "n", "lower", "least"),
    [(lambda x: x[0] * x[1] * (x[0] - x[1]), 2, 0, -0.25), (np.prod, 4, -1, -1)],
)
def test_a_start_at_which_only_higher_terms_fall(objective, n, lower, least):
    problem = from_numpy(objective, np.zeros(n), lower=lower, upper=1)
    assert solve(problem).objective == pytest.approx(least)
