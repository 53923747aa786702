"""Functions without Hessians: what they cost, their noise, their kinks, and the limits on them."""

import time
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import NonlinearConstraint, OptimizeWarning, rosen, rosen_der

from degenopt import InputError, Problem, minimize, solve
from support import HS71_X, hs71_objective

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


class Logged:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)

    @property
    def repeats(self):
        return max(Counter(it.tobytes() for it in self.points).values()) - 1


def sharpe(n):
    rng = np.random.default_rng(0)
    loadings, returns = rng.normal(0.1, 0.06, (n, 3)), rng.uniform(0.03, 0.15, n)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.08, n))
    return {
        "fun": lambda w: -(returns @ w) / np.sqrt(w @ covariance @ w),
        "x0": np.full(n, 1 / n),
        "bounds": [(0, 1)] * n,
        "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1},
    }


def test_two_hundred_assets_cost_about_as_many_calls_as_slsqp():
    ours, theirs = minimize(**sharpe(200)), optimize.minimize(**sharpe(200), method="SLSQP")
    assert ours.success
    assert ours.fun <= theirs.fun + 1e-9
    assert ours.nfev <= 3 * theirs.nfev


@pytest.mark.parametrize("has_gradient", [False, True])
def test_nothing_is_evaluated_twice(has_gradient):
    f, gradient, row = Logged(rosen), Logged(rosen_der), Logged(DISC["fun"])
    found = minimize(f, [0.1, 0.2], jac=has_gradient and gradient, constraints=DISC | {"fun": row})
    assert found.success
    assert (f.repeats, row.repeats, found.nfev) == (0, 0, len(f.points))
    assert not has_gradient or gradient.repeats == 0


def test_the_constraints_are_not_called_for_the_objectives_sake():
    row = Logged(lambda x: 1 - x @ x)
    found = minimize(rosen, np.zeros(20), constraints=DISC | {"fun": row, "jac": lambda x: -2 * x})
    assert found.success
    assert len(row.points) < found.nfev / 8


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_sparse_jacobian_takes_a_few_calls(is_declared):
    n, rows = 120, Logged(lambda x: x[:-1] ** 2 + x[1:])
    pattern = sparse.eye_array(n - 1, n) + sparse.eye_array(n - 1, n, k=1) if is_declared else None
    links = NonlinearConstraint(rows, -np.inf, 2, finite_diff_jac_sparsity=pattern)
    found = minimize(
        lambda x: np.sum((x - 0.5) ** 4 - x),
        np.zeros(n),
        jac=lambda x: 4 * (x - 0.5) ** 3 - 1,
        constraints=links,
    )
    assert found.success
    assert len(rows.points) < n * (not is_declared) + 12 * found.nit + 40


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


def bowl(x):
    return float(np.sum((x - [1, 2]) ** 2))


NOISY = {
    "rounded": (lambda x: round(bowl(x), 3), 0.05),
    "rippled": (lambda x: bowl(x) + 1e-6 * np.sin(1e9 * (x @ [1, 1.7])), 3e-3),
    "single precision inside": (lambda x: float(np.float32(5 + bowl(x.astype(np.float32)))), 3e-3),
}


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_estimated_and_the_accuracy_stated(name):
    """Noise of ε hides the minimizer within about √ε."""
    function, reach = NOISY[name]
    found = minimize(function, [3.3, -1.1])
    stated = float(found.message.split("good to ")[1].split()[0])
    assert found.success
    assert found.x == pytest.approx([1, 2], abs=reach)
    assert 1e-3 * reach < stated <= 1e-2


def test_a_variable_that_only_a_rounded_term_depends_on_is_not_overlooked():
    found = minimize(lambda x: (x[0] - 1) ** 2 + round((x[1] - 2) ** 2, 4), [3.3, -1.1])
    assert found.x == pytest.approx([1, 2], abs=0.03)


def test_noise_that_drowns_the_slopes_is_no_success():
    found = minimize(lambda x: bowl(x) + 3 * np.sin(1e9 * (x @ [1, 1.7])), [1.5, 2.5])
    assert found.message.startswith("stalled")


def test_a_tol_beyond_the_differences_succeeds_and_says_what_was_confirmed():
    found = minimize(rosen, [-1, 2], tol=1e-13)
    assert found.success
    assert found.x == pytest.approx([1, 1], abs=1e-6)
    assert "within 1e-08" in found.message
    assert "tol=1e-13 is tighter" in found.message


def test_a_kink_ends_promptly_at_a_good_feasible_point_and_is_named():
    """The nearest point to (2, 0.3, 0.2) with ‖x‖₁ ≤ 1 is the vertex (1, 0, 0)."""
    ball = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    found = minimize(lambda x: np.sum((x - [2, 0.3, 0.2]) ** 2), [0.1, 0.2, 0.3], constraints=ball)
    assert (found.fun, found.maxcv) == pytest.approx((1.13, 0), abs=1e-3)
    assert found.nit < 400
    assert found.success or "c[0] jump" in found.message


def test_a_symmetry_that_the_steps_keep_is_broken():
    found = minimize(
        lambda x: -(x @ x),
        [1, 1],
        bounds=[(0, 50)] * 2,
        constraints={"type": "ineq", "fun": lambda x: 6 - x.sum()},
    )
    assert found.fun == pytest.approx(-36)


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


@pytest.mark.parametrize("digits", [3, 4])
def test_a_rounded_output_is_confirmed_with_the_users_step(digits):
    def bowl(x):
        return round(float((x[0] + 2) ** 2 + (x[1] - 3) ** 2), digits)

    found = minimize(bowl, [1.7, -0.4], options={"eps": 0.05})
    assert found.success
    assert found.x == pytest.approx([-2, 3], abs=0.05)


def test_a_trace_amount_is_refined_beyond_the_tolerance_of_its_bound():
    """x·log x − x·log a is least at x = a/e, which is far inside `tol` of the bound."""
    amounts = np.array([1.0, 1e-9])
    result = minimize(lambda x: x @ np.log(x / amounts), [0.5, 5e-9], bounds=[(1e-20, None)] * 2)
    assert result.success
    assert result.x == pytest.approx(amounts / np.e, rel=0.05, abs=0)
