"""Each way in, against the real library."""

import math

import casadi as ca
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import aslinearoperator

import degenopt
from degenopt import InputError, Problem, check_derivatives, from_numpy, minimize, solve
from degenopt._comparison.peers import Limits, ipopt
from support import HS71_F, HS71_X, hs71, hs71_objective, pyomo_hs71

DICTS = [
    {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)},
    {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
]
OBJECTS = [
    NonlinearConstraint(np.prod, 25, np.inf, lambda x: np.prod(x) / x[None]),
    NonlinearConstraint(
        lambda x: x @ x, 40, 40, lambda x: 2 * x[None], lambda x, v: 2 * v[0] * sparse.eye(4)
    ),
    LinearConstraint(sparse.csr_array(np.ones((1, 4))), ub=20),
]
HS71 = {"fun": hs71_objective, "x0": [1, 5, 5, 1], "bounds": [(1, 5)] * 4}


def test_minimize_gives_slsqps_answer_and_multipliers():
    theirs = optimize.minimize(**HS71, constraints=DICTS, method="SLSQP", tol=1e-12)
    for ours in (
        minimize(**HS71, constraints=DICTS, method="SLSQP"),
        optimize.minimize(**HS71, constraints=DICTS, method=minimize, options={"maxiter": 100}),
    ):
        assert isinstance(ours, optimize.OptimizeResult)
        assert (ours.success, ours.status) == (True, 0)
        assert ours.x == pytest.approx(HS71_X, abs=1e-6)
        assert ours.multipliers == pytest.approx(theirs.multipliers, abs=1e-4)
        assert ours.nfev > ours.nit > 0


@pytest.mark.filterwarnings("ignore")
def test_minimize_gives_trust_constrs_multipliers():
    arguments = HS71 | {"bounds": Bounds(1, 5), "constraints": OBJECTS}
    theirs = optimize.minimize(
        **arguments, method="trust-constr", options={"sparse_jacobian": True, "gtol": 1e-9}
    )
    assert np.concatenate(minimize(**arguments).v) == pytest.approx(
        np.concatenate(theirs.v), abs=1e-3
    )


@pytest.mark.parametrize(
    "derivatives",
    [
        {"jac": "3-point", "hess": optimize.BFGS()},
        {"fun": lambda x, a: (a * rosen(x), a * rosen_der(x)), "jac": True},
        {"jac": lambda x, a: a * rosen_der(x), "hess": lambda x, a: a * optimize.rosen_hess(x)},
        {
            "jac": lambda x, a: a * rosen_der(x),
            "hess": lambda x, a: aslinearoperator(a * optimize.rosen_hess(x)),
        },
        {
            "jac": lambda x, a: a * rosen_der(x),
            "hessp": lambda x, p, a: a * optimize.rosen_hess_prod(x, p),
        },
    ],
)
def test_minimize_takes_each_form_of_derivative(derivatives):
    arguments = {"fun": lambda x, a: a * rosen(x), "x0": [-1.2, 1], "args": 2.0} | derivatives
    found = minimize(**arguments, bounds=[(None, 0.5), (None, None)])
    assert found.x == pytest.approx([0.5, 0.25], abs=1e-7)
    assert (found.nhev > 0) == any(callable(derivatives.get(it)) for it in ("hess", "hessp"))


def test_minimize_callbacks_and_options(capsys):
    points = []
    found = minimize(rosen, [0, 0], callback=points.append, options={"maxiter": 3, "disp": True})
    assert (len(points), points[0].shape, found.nit, found.success) == (3, (2,), 3, False)
    assert "iteration_limit" in capsys.readouterr().out

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    assert minimize(rosen, [0, 0], callback=stop).nit == 1
    assert minimize(rosen, [0, 0], callback=lambda x, state: state.nit == 2).nit == 2
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        assert minimize(rosen, [0, 0], options={"ftol": 1e-12}).success


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"maxitr": 5}}, "did you mean 'maxiter'"),
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds: lower\[1\] = 3 is above"),
        ({"bounds": [(0, 1)] * 3}, "bounds: lower must have length 2"),
        ({"bounds": [0, 1]}, "bounds must be"),
        ({"jac": lambda x: [1]}, "jac: .* length 2"),
        ({"jac": "exact"}, "jac must be a function"),
        ({"jac": True}, r"\(value, gradient\)"),
        ({"fun": lambda x: x}, "fun: .* single number"),
        ({"hess": lambda x: np.eye(3)}, "hess: .* shape"),
        ({"constraints": {"type": "leq", "fun": np.sum}}, r"constraints\[0\]: unknown type"),
        (
            {"constraints": [{"type": "eq", "fun": np.sum, "jac": np.diag}]},
            r"constraints\[0\]: .* shape",
        ),
        ({"constraints": LinearConstraint([[1, 2, 3]])}, r"constraints\[0\]: A must have shape"),
    ],
)
def test_minimize_names_the_argument_at_fault(arguments, message):
    with pytest.raises(InputError, match=message):
        minimize(**{"fun": rosen, "x0": [0, 0]} | arguments)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_the_checker_names_the_wrong_entry(scale):
    right = {
        "gradient": lambda x: scale * np.array([2 * x[0] * x[1], x[0] ** 2]),
        "jacobian": lambda x: scale * np.array([[1, 1], [np.exp(x[0]), 0]]),
        "hessian": lambda x, y: (
            scale * np.array([[2 * x[1] + y[1] * np.exp(x[0]), 2 * x[0]], [2 * x[0], 0]])
        ),
    }

    def check(**wrong):
        functions = {"constraints": lambda x: scale * np.array([x[0] + x[1], np.exp(x[0])])}
        problem = Problem(lambda x: scale * x[0] ** 2 * x[1], [0, 0], **functions | right | wrong)
        return [(it.derivative, it.row, it.column) for it in check_derivatives(problem)]

    assert check() == []
    assert check(gradient=lambda x: right["gradient"](x) * [1, -1]) == [
        ("gradient", "objective", "x[1]")
    ]
    assert check(jacobian=lambda x: right["jacobian"](x) * [[1, 1], [1.01, 1]]) == [
        ("jacobian", "c[1]", "x[0]")
    ]
    assert check(hessian=lambda x, y: right["hessian"](x, 0 * y)) == [("hessian", "x[0]", "x[0]")]


def test_tracing_covers_ordinary_numpy():
    matrix = np.array([[1.0, 2], [3, 4]])

    def objective(x):
        parts = np.concatenate(
            [np.arctan(x), np.sqrt(2 + np.sin(x)), 2.0**x, -x / (1 + np.square(x))]
        )
        return (
            x @ matrix @ x
            + np.linalg.norm(x - 3)
            + np.mean(parts)
            + abs(x[0] - 9)
            + (x[0] * matrix).sum()
        )

    problem = from_numpy(
        objective, [0.2, 0.4], constraints=lambda x: np.array([np.log(1 + x[0]), 1])
    )
    assert problem.objective([1, 2]) == pytest.approx(objective(np.array([1.0, 2])))
    assert not check_derivatives(problem)


def storing(x):
    values = np.zeros(1)
    values[0] = x[0]
    return values[0]


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda x: math.exp(x[0]), "float"),
        (storing, "cannot be traced"),
        (lambda x: x[0] if x[0] > 0 else 0, "branches"),
        (lambda x: np.maximum(x, 0).sum(), "branches"),
        (lambda x: x[0] if x.dtype == float else 2 * x[0], "other values"),
    ],
)
def test_tracing_fails_clearly(objective, cause):
    with pytest.raises(InputError, match=f"objective.*{cause}"):
        from_numpy(objective, [1.0])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_casadi_with_parameters(kind):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    nlp = {
        "x": x,
        "p": p,
        "f": hs71_objective(x),
        "g": ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)) - p,
    }
    call = {
        "x0": [1, 5, 5, 1],
        "p": [25, 40],
        "lbx": 1,
        "ubx": 5,
        "lbg": 0,
        "ubg": ca.DM([np.inf, 0]),
    }
    theirs = ca.nlpsol(
        "s", "ipopt", nlp, {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    )(**call)
    ours = solve(degenopt.from_casadi(nlp, **call))
    assert ours.constraint_multipliers == pytest.approx(theirs["lam_g"].full().ravel(), abs=1e-6)
    assert ours.bound_multipliers == pytest.approx(theirs["lam_x"].full().ravel(), abs=1e-6)
    with pytest.raises(InputError, match="p must give"):
        degenopt.from_casadi(nlp)


def test_jax_runs_in_64_bits_and_leaves_the_setting_alone():
    limits = {
        "constraint_lower": [25, 40],
        "constraint_upper": [np.inf, 40],
        "lower": 1,
        "upper": 5,
    }
    problem = degenopt.from_jax(
        hs71_objective, [1, 5, 5, 1], constraints=lambda x: [jnp.prod(x), x @ x], **limits
    )
    result = solve(problem, tol=1e-13)
    assert result.success
    assert result.objective == pytest.approx(HS71_F)
    assert jnp.ones(1).dtype == np.float32


def test_cutest():
    assert solve(degenopt.from_cutest("hs71")).objective == pytest.approx(HS71_F)
    assert solve(degenopt.from_cutest("HS35")).objective == pytest.approx(1 / 9)
    with pytest.raises(InputError, match="no problem named"):
        degenopt.from_cutest("HS0")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomo_loads_values_and_duals_that_are_sensitivities(sense):
    model = pyomo_hs71(sense)
    model.dual, model.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert pyo.check_optimal_termination(
        pyo.SolverFactory("degenopt").solve(model, options={"tol": 1e-10})
    )
    assert [x.value for x in model.x.values()] == pytest.approx(HS71_X, abs=1e-6)

    def sensitivity(**moved):
        ends = (ipopt(it, it.x0, 1e-11, Limits(10))().x for it in (hs71(**moved), hs71()))
        return int(sense) * np.subtract(*map(hs71_objective, ends)) / 1e-4

    assert model.dual[model.product] == pytest.approx(
        sensitivity(constraint_lower=[25.0001, 40]), rel=1e-3
    )
    assert model.ipopt_zL_out[model.x[0]] == pytest.approx(
        sensitivity(lower=[1.0001, 1, 1, 1]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("change", "options", "condition"),
    [
        (lambda model: model.x.setub(1.5), {}, "infeasible"),
        (lambda model: None, {"max_iter": 1}, "maxIterations"),
        (
            lambda model: (
                model.x.setlb(None),
                model.x.setub(None),
                model.product.deactivate(),
                model.sphere.deactivate(),
            ),
            {},
            "unbounded",
        ),
    ],
)
def test_pyomo_gets_the_status(change, options, condition):
    change(model := pyomo_hs71())
    found = pyo.SolverFactory("degenopt").solve(model, options=options, load_solutions=False)
    assert found.solver.termination_condition == condition


def test_pyomo_complementarity():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=0.5)
    model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + (model.y - 1) ** 2)
    model.either = Complementarity(expr=complements(model.x >= 0, model.y >= 0))
    # The local solutions are (2, 0) and (0, 1).
    assert round(solve(degenopt.from_pyomo(model)).objective, 6) in (1, 4)
    pyo.SolverFactory("degenopt").solve(model)
    assert (round(model.x.value, 6), round(model.y.value, 6)) in ((2, 0), (0, 1))


def test_a_pyomo_model_is_diagnosed_in_its_names():
    diagnosis = degenopt.diagnose(pyomo_hs71())
    assert diagnosis.strongly_active == {"product", "x[0]"}
    assert diagnosis.inactive == {"x[1]", "x[2]", "x[3]"}
