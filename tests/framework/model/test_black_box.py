"""Functions without Hessians: what they cost, their noise, their kinks, and the limits on them."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from degenopt import minimize
from support import DISC, Logged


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


@pytest.mark.parametrize(
    ("prices", "start"),
    [([3, 2, 3, 3, 3], [27, 36, 40, 14, 25]), ([1, 3, 2, 2, 1, 2], [9, 24, 40, 13, 15, 33])],
)
def test_curvature_is_sampled_where_an_exponential_nearly_overflows(prices, start):
    """Σ exp x − p·x is least at x = log p, where the constraint is weakly active."""
    best = np.log(prices)
    result = minimize(
        lambda x: np.exp(x).sum() - x @ prices,
        start,
        jac=lambda x: np.exp(x) - prices,
        constraints={"type": "ineq", "fun": lambda x: x.sum() - best.sum(), "jac": np.ones_like},
    )
    assert result.success
    assert result.x == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("start", [[100, -30], [-150, 60], [300, -20]])
def test_an_overflow_in_sampling_the_curvature_is_no_step(start):
    """By symmetry x₁ = 0, and 2·exp x₀ + exp(−x₀) is least at 2√2."""

    def exponentials(x):
        assert np.isfinite(x).all()
        return np.exp(x[0] + 3 * x[1]) + np.exp(x[0] - 3 * x[1]) + np.exp(-x[0])

    result = minimize(exponentials, start)
    assert result.success
    assert result.fun == pytest.approx(2 * np.sqrt(2))
