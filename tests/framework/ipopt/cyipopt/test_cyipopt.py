"""cyipopt's interface inside `as_ipopt`, and CVXPY through it."""

import importlib.util
import sys
import types
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

import degenopt

IS_INSTALLED = importlib.util.find_spec("cyipopt") is not None


@pytest.fixture
def cyipopt():
    with degenopt.as_ipopt():
        yield importlib.import_module("cyipopt")


class Nearest:
    """The least x₀² + x₀x₁ + x₁² with x₀ + x₁ ≥ 2 and x₁ ≤ ½ is at (3/2, 1/2): y = −7/2, z₁ = 1."""

    def __init__(self, sign=1):
        self.sign, self.calls = sign, []

    def objective(self, x):
        self.calls.append(("objective", *x))
        return self.sign * (x @ x + x[0] * x[1])

    def constraints(self, x):
        self.calls.append(("constraints", *x))
        return np.array([x.sum()])

    def gradient(self, x):
        self.calls.append(("gradient", *x))
        return self.sign * (2 * x + x[::-1])

    def jacobian(self, x):
        self.calls.append(("jacobian", *x))
        return np.ones(2)

    def hessian(self, x, y, factor):
        self.calls.append(("hessian", *x))
        return self.sign * factor * np.array([2.0, 1.0, 2.0])


def made(cyipopt, model, **options):
    problem = cyipopt.Problem(2, 1, model, [-2e19, -1e19], [1e19, 0.5], [2], [2e19])
    for name, value in ({"print_level": 0} | options).items():
        problem.add_option(name, value)
    return problem


@pytest.mark.parametrize("sign", [1, -1])
def test_multipliers_in_ipopts_signs_also_when_it_maximizes(cyipopt, sign):
    x, info = made(cyipopt, Nearest(sign), obj_scaling_factor=sign * 1.0).solve([3, 0])
    assert (info["status"], type(info["status_msg"])) == (0, bytes)
    assert (*x, info["obj_val"], *info["g"]) == pytest.approx([1.5, 0.5, sign * 3.25, 2])
    duals = np.r_[info["mult_g"], info["mult_x_L"], info["mult_x_U"]]
    assert duals == pytest.approx(sign * np.array([-3.5, 0, 0, 0, 1]), abs=1e-7)


def test_callbacks_come_in_ipopts_order_at_each_point(cyipopt):
    made(cyipopt, model := Nearest()).solve([3, 0])
    order = ["objective", "constraints", "gradient", "jacobian", "hessian"]
    for (last, *there), (name, *here) in zip(model.calls, model.calls[1:], strict=False):
        follows = here == there and (order[order.index(name) - 1] == last or last == name)
        assert name == "objective" or follows


def test_structures_with_repeated_places_and_without_a_hessian(cyipopt):
    model = Nearest()
    model.jacobianstructure, model.jacobian = lambda: ([0] * 3, [1, 0, 1]), lambda x: [2, 1, -1]
    model.hessianstructure = lambda: ([1, 1, 0, 1], [1, 0, 0, 0])
    model.hessian = lambda x, y, factor: factor * np.array([2, 0.25, 2, 0.75])
    (problem := made(cyipopt, model)).solve([3, 0])
    assert problem.problem.hessian([0, 0], [0]).toarray().tolist() == [[2, 1], [1, 2]]
    assert problem.result.x == pytest.approx([1.5, 0.5])
    model.hessian = lambda *_: pytest.fail("it is not to be called")
    x, _ = made(cyipopt, model, hessian_approximation="limited-memory").solve([3, 0])
    assert x == pytest.approx([1.5, 0.5])
    model.hessianstructure = lambda: ([0], [1])
    with pytest.raises(ValueError, match="lower triangle"):
        made(cyipopt, model).solve([3, 0])


def test_intermediate_sees_the_iterates_and_can_stop(cyipopt):
    model, seen = Nearest(), []

    def intermediate(mode, number, objective, *others):
        seen.append((number, len(others), problem.get_current_violations()["g_violation"][0]))
        x = problem.get_current_iterate()["x"]
        assert objective == pytest.approx(model.objective(x))
        return number < 1

    model.intermediate, problem = intermediate, made(cyipopt, model)
    assert problem.solve([0, 0])[1]["status"] == 5
    assert (seen[0], seen[1][0], len(seen)) == ((0, 8, 2), 1, 2)


def test_statuses_and_errors(cyipopt, tmp_path, monkeypatch):
    crossed = cyipopt.Problem(2, 1, Nearest(), [1, 1], [0, 2], [0], [1])
    assert crossed.solve([0, 0])[1]["status"] == -11
    assert made(cyipopt, Nearest()).solve([np.nan, 0])[1]["status"] == -13
    apart = cyipopt.Problem(2, 1, Nearest(), [0, 0], [1, 1], [3], [4])
    assert apart.solve([0, 0])[1]["status"] == 2
    with pytest.raises(TypeError, match="max_itre"):
        apart.add_option("max_itre", 3)
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 1\n")
    assert made(cyipopt, Nearest(), max_iter=99).solve([3, 0])[1]["status"] == -1


def test_an_evaluation_error_shortens_the_step_and_any_other_is_raised(cyipopt):
    class Model(cyipopt.Problem):
        error = cyipopt.CyIpoptEvaluationError

        def objective(self, x):
            if x[0] <= 0:
                raise self.error
            return x[0] - np.log(x[0])

        def gradient(self, x):
            return 1 - 1 / x

        def hessian(self, x, y, factor):
            return factor / x**2

    assert Model(1, 0).solve([9])[0] == pytest.approx([1])
    Model.error = ZeroDivisionError
    with pytest.raises(ZeroDivisionError):
        Model(1, 0).solve([9])


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x, least: x.sum() - least, "kwargs": {"least": 2}},
        {"type": "eq", "fun": lambda x, a: (x.sum() - a, np.ones(2)), "jac": True, "args": [2]},
        {"type": "eq", "fun": lambda x: x.sum() - 2, "jac": lambda x: sparse.coo_array([[1, 1]])},
        optimize.LinearConstraint([1, 1], 2),
    ],
)
def test_minimize_ipopt(cyipopt, constraint):
    found = cyipopt.minimize_ipopt(
        lambda x, a, b: a * x @ x + b * x[0] * x[1],
        [3, 0],
        args=1,
        kwargs={"b": 1},
        bounds=[(None, None), (None, 0.5)],
        constraints=constraint,
        options={"maxiter": 50, "disp": False},
    )
    assert (found.success, found.status, found.nit > 0) == (True, 0, True)
    assert (*found.x, *found.info["mult_g"]) == pytest.approx([1.5, 0.5, -3.5], abs=1e-5)


def test_minimize_ipopt_reads_only_the_lower_triangle(cyipopt):
    model = Nearest()
    found = cyipopt.minimize_ipopt(
        model.objective, [3, 1], jac=model.gradient, hess=lambda x: np.array([[2, 0], [1, 2]])
    )
    assert (found.nit, *found.x) == pytest.approx([1, 0, 0], abs=1e-8)


def test_a_package_that_is_already_imported_is_changed_and_restored(monkeypatch):
    real = types.ModuleType("cyipopt")
    real.Problem = real.minimize_ipopt = "theirs"
    monkeypatch.setitem(sys.modules, "cyipopt", real)
    with degenopt.as_ipopt():
        assert made(real, Nearest()).solve([3, 0])[1]["status"] == 0
    assert real.Problem == real.minimize_ipopt == "theirs"


@pytest.mark.parametrize("options", [{}, {"hessian_approximation": "limited-memory"}])
def test_cvxpy(options):
    """The largest rectangle in a quarter of the unit disc has the area ½."""
    x = cp.Variable(2, nonneg=True)
    x.value = np.array([0.2, 0.6])
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum_squares(x) <= 1])
    with degenopt.as_ipopt():
        problem.solve(nlp=True, print_level=0, **options)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(0.5))
    assert ("IPOPT" in cp.installed_solvers()) == IS_INSTALLED
