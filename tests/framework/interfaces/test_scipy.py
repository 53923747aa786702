"""`minimize`, with SciPy's arguments and results."""

import time
import warnings

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
)
from scipy.sparse.linalg import aslinearoperator

import degenopt
from degenopt import InputError, Problem, minimize, solve
from support import DISC, HS71_X, Logged, hs71_objective


@pytest.mark.parametrize(("hess", "name"), [(optimize.BFGS(), "bfgs"), (optimize.SR1(), "sr1")])
def test_scipys_update_strategies_select_the_model(hess, name):
    found = minimize(rosen, [0, 0], jac=rosen_der, hess=hess)
    assert found.x == pytest.approx([1, 1], abs=1e-6)
    assert found.result.usage["hessian_model"].components[name].calls > 0


def test_workers_get_the_points_of_a_gradient_together():
    sizes = []

    def spread(function, points):
        sizes.append(len(points := list(points)))
        return map(function, points)

    for workers in (spread, 2):
        found = minimize(rosen, np.zeros(5), options={"workers": workers})
        assert found.x == pytest.approx(np.ones(5), abs=1e-5)
    assert sizes.count(5) >= found.nit


@pytest.mark.parametrize(("option", "step"), [("eps", 0.01), ("finite_diff_rel_step", 0.03)])
def test_the_step_is_the_users(option, step):
    minimize(f := Logged(lambda x: x @ x), [3.0], options={option: 0.01, "maxiter": 0})
    assert f.points[1] - 3 == pytest.approx([step])


@pytest.mark.parametrize("option", ["maxfev", "maxfun"])
@pytest.mark.parametrize("limit", [1, 7, 25, 100])
def test_the_limit_on_calls_holds_inside_an_iteration(option, limit):
    found = minimize(f := Logged(rosen), np.zeros(20), options={option: limit})
    assert len(f.points) == found.nfev <= limit
    assert (found.success, found.fun) == (False, rosen(found.x))
    assert "limit on evaluations" in found.message


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_the_time_limit_holds_inside_an_iteration(method, monkeypatch):
    f = Logged(rosen)
    monkeypatch.setattr(time, "monotonic", lambda: len(f.points))  # a second for each call
    result = solve(Problem(f, np.zeros(20)), method, time_limit=50)
    assert result.status == "time_limit"
    assert len(f.points) <= 52


def test_any_container_of_constraints_and_mixed_bounds():
    rows = {
        "a": {"type": "ineq", "fun": lambda x: np.prod(x) - 25, "name": "product"},
        "b": {"type": "eq", "fun": lambda x: x @ x - 40},
    }
    bounds = [(1, 5), (np.array([1.0]), np.array([5])), (1.0, np.array(5)), (1, 5)]
    with warnings.catch_warnings(action="error"):
        for given in (rows.values(), np.array(list(rows.values())), iter(rows.values())):
            found = minimize(hs71_objective, [1, 5, 5, 1], bounds=bounds, constraints=given)
            assert found.x == pytest.approx(HS71_X, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"options": {"xatol": 1e-3}}, "option 'xatol'"),
        ({"constraints": DISC | {"jacobian": None}}, "key 'jacobian'; did you mean 'jac'"),
        ({"constraints": NonlinearConstraint(np.sum, 0, 1, keep_feasible=True)}, "keep_feasible"),
    ],
)
def test_what_is_not_honoured_draws_a_warning(arguments, message):
    with pytest.warns(OptimizeWarning, match=message):
        assert minimize(rosen, [0, 0], **arguments).success


@pytest.mark.parametrize(
    "options", [{"eps": 0}, {"eps": [1, 2, 3]}, {"maxfev": 0}, {"workers": "all"}], ids=str
)
def test_a_bad_value_of_an_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        minimize(rosen, [0, 0], options=options)


def test_trust_constrs_fields_are_in_the_result_and_the_state():
    states, arguments = [], {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}
    found = minimize(rosen, [0, 0], callback=lambda x, state: states.append(state), **arguments)
    for it in (*states, found):
        assert it.grad == pytest.approx(rosen_der(it.x), abs=1e-4)
        assert it.constr[0] == pytest.approx([it.x @ it.x])
        assert it.constr_violation == pytest.approx(max(it.x @ it.x - 1, 0))
        assert it.optimality == pytest.approx(abs(it.grad + 2 * it.v[0] * it.x).max(), abs=1e-5)
    assert states[0].constr_nfev[0] < found.constr_nfev[0]
    assert states[0].nfev < states[-1].nfev <= found.nfev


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


@pytest.mark.parametrize(
    "options",
    [{"maxiter": np.inf}, {"workers": np.int64(1)}, {"eps": 1e-8}, {"finite_diff_rel_step": 1e-7}],
    ids=str,
)
def test_what_scipy_accepts(options):
    assert degenopt.minimize(optimize.rosen, [0, 0], options=options).x == pytest.approx(
        1, abs=1e-4
    )


@pytest.mark.parametrize("signature", ["x, state=None", "*arguments"])
def test_trust_constr_gives_its_callback_the_state(signature):
    seen = []
    body = "state" if "state" in signature else "arguments[1]"
    callback = eval(f"lambda {signature}: seen.append({body}.nit)", {"seen": seen})
    found = degenopt.minimize(optimize.rosen, [0, 0], method="trust-constr", callback=callback)
    assert seen == list(range(1, found.nit + 1))
