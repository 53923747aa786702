"""Complementarity pairs: stating, solving, judging and diagnosing them."""

import itertools

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pyomo.mpec import Complementarity, complements

import degenopt
from degenopt import InputError, Problem, check_optimality, diagnose, from_numpy, solve, testing


def corner(x):
    """Its branches' minima are (2, 0) and (0, 0), from which the first branch leads down."""
    return (x[0] - 2) ** 2 + (x[1] + 1) ** 2


def both(x):
    return x[:1], x[1:2]


def with_casadi(objective, x0, complementarity):
    x = ca.SX.sym("x", len(x0))
    return degenopt.from_casadi({"x": x, "f": objective(x)}, x0, complementarity=complementarity(x))


def scholtes4():
    return from_numpy(
        lambda z: z[0] + z[1] - z[2],
        [0, 1, 0],
        constraints=lambda z: [z[2] - 4 * z[0], z[2] - 4 * z[1]],
        complementarity=both,
    )


def ralph1():
    return from_numpy(
        lambda z: 2 * z[0] - z[1],
        [1, 3],
        lower=0,
        complementarity=lambda z: (z[1:], z[1:] - z[:1]),
    )


@pytest.mark.parametrize("make", [Problem, from_numpy, degenopt.from_jax, with_casadi])
def test_each_interface_states_the_same_rows(make):
    problem = make(corner, [1.0, 1.0], complementarity=both)
    assert problem.constraint_names == ("pair[0].G", "pair[0].H", "pair[0]")
    assert problem.constraints([2, 3]).tolist() == [2, 3, 6]
    result = solve(problem)
    assert (result.success, result.stationarity) == (True, "strong")
    assert result.x == pytest.approx([2, 0], abs=1e-7)
    y = result.constraint_multipliers
    assert y[1] + 2 * y[2] == pytest.approx(-2, abs=1e-5)  # stationarity in the second variable
    assert y[2] >= 0 >= y[1]


def test_given_derivatives_and_limits_are_those_of_the_constraints_alone():
    calls = []
    problem = Problem(
        corner,
        [1.0, 1.0],
        gradient=lambda x: 2 * (x - [2, -1]),
        constraints=lambda x: [x[0]],
        jacobian=lambda x: calls.append(1) or [[1.0, 0.0]],
        hessian=lambda x, y: 2 * np.eye(2) + 0 * y.item(),
        constraint_upper=[1.5],
        constraint_names=["cap"],
        complementarity=both,
    )
    assert problem.hessian([1, 1], [0, 0, 0, 3]) == pytest.approx(
        np.array([[2, 3], [3, 2]]), abs=1e-3
    )
    assert solve(problem).x == pytest.approx([1.5, 0], abs=1e-7)
    assert calls
    tighter = problem.updated(constraint_upper=1)
    assert tighter.constraint_upper.tolist() == [1, np.inf, np.inf, 0]
    assert solve(tighter).x == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("make", [Problem, from_numpy, degenopt.from_jax, with_casadi])
@pytest.mark.parametrize(
    ("sides", "cause"),
    [(lambda x: (x[:1], x[:2]), "equally long"), (lambda x: (x[:1],), "two vec")],
)
def test_bad_pairs_are_named(make, sides, cause):
    with pytest.raises(InputError, match=cause):
        make(corner, [1.0, 1.0], complementarity=sides)


def test_a_pair_whose_product_is_relaxed_is_a_pair_no_more():
    problem = from_numpy(lambda x: (x - 1) @ (x - 1), [1, 2], complementarity=both)
    result = solve(problem.updated(constraint_upper=[np.inf, np.inf, 0.25]))
    assert result.stationarity is None
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-2)


@pytest.mark.parametrize("make", [scholtes4, ralph1])
def test_a_solution_without_multipliers_is_a_success(make):
    result = solve(problem := make())
    assert (result.success, result.stationarity) == (True, "B")
    assert np.abs(result.x).max() <= 1e-9
    assert check_optimality(problem, 0 * result.x).stationarity == "B"
    assert result.to_dict()["stationarity"] == "B"


def test_a_corner_from_which_a_branch_leads_down_is_left():
    problem = from_numpy(corner, [0, 0], complementarity=both)
    verdict = check_optimality(problem, [0, 0])
    assert not verdict
    assert verdict.better[0] > 0 == verdict.better[1]
    assert solve(problem, multipliers=[4, -2, 0]).x == pytest.approx([2, 0], abs=1e-8)


@pytest.mark.parametrize("side", [0, 1])
def test_negative_curvature_on_either_branch_refutes_a_corner(side):
    problem = from_numpy(
        lambda x: x[1 - side] ** 2 - x[side] ** 2, [0, 0], upper=1, complementarity=both
    )
    assert check_optimality(problem, [0, 0]).better[side] > 0


def test_negative_curvature_between_the_branches_refutes_nothing():
    problem = from_numpy(lambda x: x @ x - 4 * x[0] * x[1], [1, 1], complementarity=both)
    assert check_optimality(problem, [0, 0]).stationarity == "strong"


def test_a_tiny_product_is_no_pair():
    problem = from_numpy(lambda x: (x - 1e-5) @ (x - 1e-5), [1, 1], complementarity=both)
    assert not check_optimality(problem, [1e-5, 1e-5])


def test_infeasible_means_on_every_branch():
    assert solve(from_numpy(corner, [2, 2], lower=1, complementarity=both)).status == "infeasible"
    far = from_numpy(  # the violation is least near (1, 0.1), but only x₀ = 0 is feasible
        corner,
        [1, 0],
        constraints=lambda x: [0.1 - x[1], 10 - 10 * x[0] - x[1]],
        complementarity=both,
    )
    for method in ("auto", "ssqpa"):
        assert solve(far, method).x == pytest.approx([0, 10], abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_complementarity_problem_against_all_its_branches(seed):
    rng = np.random.default_rng(seed)
    root, q = rng.normal(size=(4, 4)), rng.normal(size=4)
    matrix = root @ root.T + np.eye(4)
    for basis in map(np.array, itertools.product([False, True], repeat=4)):
        x = np.zeros(4)
        x[basis] = np.linalg.solve(matrix[basis][:, basis], -q[basis])
        if min(x.min(), (matrix @ x + q).min()) >= -1e-12:
            break
    problem = from_numpy(lambda x: 0, np.ones(4), complementarity=lambda x: (x, matrix @ x + q))
    assert solve(problem).x == pytest.approx(x, abs=1e-7)


def test_auto_solves_the_generated_family():
    assert testing.check_pairs("auto", examples=25) == {"solves_with_exact_pairs": "holds"}


def test_the_check_fails_a_method_that_knows_nothing_of_branches():
    with pytest.raises(testing.ConformanceError, match="complementarity_problem"):
        testing.check_pairs(
            degenopt.Method(algorithm="hook-only", globalization=Idle()), examples=2
        )


class Idle:
    def moves(self, iterate, context):
        return iter(())


@settings(max_examples=15)
@given(testing.complementarity_problems(2))
def test_the_diagnosis_of_generated_pairs(known):
    diagnosis = diagnose(known.problem, known.solution)
    assert diagnosis.pairs == known.zero
    assert diagnosis.stationarity == known.stationarity
    assert diagnosis.mpcc_licq is (known.stationarity == "strong")
    assert diagnosis.mfcq is not False


def test_the_diagnosis_of_a_rough_answer_and_of_none():
    problem = from_numpy(np.sum, [1, 1], lower=0, complementarity=both)
    rough = diagnose(problem, [1e-4, 1e-4])
    assert (rough.biactive, rough.mpcc_licq) == ({"pair[0]"}, True)
    assert "Neither side is zero in pair[0]" in diagnose(problem, [1, 1]).report()
    refuted = diagnose(from_numpy(corner, [1, 1], complementarity=both), [0, 0])
    assert refuted.message.startswith("Not a local solution")


@pytest.mark.parametrize("name", ["degenopt", "degenopt_v2"])
@pytest.mark.parametrize(("target", "expected"), [(-3, 0), (0.4, 0.4), (3, 1)])
def test_a_variable_with_two_bounds_through_pyomo(name, target, expected):
    """0 ≤ x ≤ 1 ⟂ x − target makes x the target's projection."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.pair = Complementarity(expr=complements(pyo.inequality(0, model.x, 1), model.x - target))
    model.cost = pyo.Objective(expr=model.x**2)
    assert len(degenopt.from_pyomo(model).pairs) == 2
    pyo.SolverFactory(name).solve(model)
    assert model.x.value == pytest.approx(expected, abs=1e-8)
    assert model.pair.ctype is Complementarity


@pytest.mark.parametrize("name", ["degenopt", "degenopt_v2"])
@pytest.mark.parametrize(
    ("bounds", "slope", "expected"), [((0, 3), -1, [-1, 3]), ((1, None), 1, [-1, 1])]
)
def test_a_variables_own_bounds_are_not_those_of_its_pair(name, bounds, slope, expected, caplog):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=-1), pyo.Var(bounds=bounds, initialize=2)
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x + 1 >= 0))
    model.cost = pyo.Objective(expr=(model.x + 2) ** 2 + slope * model.y)
    for _ in range(2):
        pyo.SolverFactory(name).solve(model)
        assert [model.x.value, model.y.value] == pytest.approx(expected, abs=1e-7)
    assert diagnose(model).stationarity == "strong"
    assert not caplog.records


def test_symbols_that_are_only_in_a_pair():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x + 1 >= 0))
    model.cost = pyo.Objective(expr=(model.x - 0.3) ** 2)
    pyo.SolverFactory("degenopt").solve(model)
    assert [model.x.value, model.y.value] == pytest.approx([0.3, 0], abs=1e-7)

    opti = ca.Opti()
    x, y, p = opti.variable(), opti.variable(), opti.parameter()
    opti.minimize((x - 0.3) ** 2)
    opti.set_value(p, 1)
    result = solve(degenopt.from_casadi(opti, complementarity=(y, x + p)))
    assert [*result.x, result.objective] == pytest.approx([0.3, 0, 0], abs=1e-7)


def test_a_side_that_is_open_only_by_the_points_error_hides_no_descent():
    """A tiny factor lets x₁ ≤ 0 be violated, and a large one makes that side 10⁻⁵."""
    problem = from_numpy(
        lambda x: (x[0] - 1) ** 2 - 1e-3 * x[1],
        [0, 0],
        constraints=lambda x: [1e-2 * x[1]],
        complementarity=lambda x: (x[:1], 100 * x[1:]),
    )
    assert not check_optimality(problem, [0, 1e-7], [0.1, 2, 0, 0])


def test_polish_stays_at_a_corner():
    assert degenopt.polish(scholtes4(), [1e-7, 0, 0]).stationarity == "B"
    stayed = degenopt.polish(from_numpy(corner, [0, 0], complementarity=both), [0, 0])
    assert (stayed.status, np.abs(stayed.x).max() < 1e-6) == ("stalled", True)


def test_no_constraint_is_called_redundant_for_depending_on_the_sides():
    summary = " ".join(diagnose(scholtes4(), [0, 0, 0]).summary)
    assert "MPCC-LICQ fails" in summary
    assert "remove" not in summary


def test_an_unbounded_problem_with_pairs():
    problem = from_numpy(lambda x: corner(x) + x[2], [1, 1, 0], complementarity=both)
    assert solve(problem).status == "unbounded"
