"""Rounding can make a condition undecidable, but never true."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from degenopt import Problem, check_optimality, diagnose, from_numpy, minimize, sensitivity, solve

seeds = st.integers(0, 10_000)


def unbounded_qp(seed):
    """The curvature vanishes along a positive ray, and the slope there is −1."""
    rng = np.random.default_rng(seed)
    ray = rng.integers(1, 4, n := int(rng.integers(2, 6)))
    root = rng.integers(-2, 3, (2, n)) * ray[-1]
    root[:, -1] = -(root[:, :-1] @ ray[:-1]) // ray[-1]
    hessian = root.T @ root
    return from_numpy(lambda x: x @ hessian @ x - x[0], np.zeros(n), lower=0), 1.0 * ray


@settings(max_examples=15)
@given(seeds)
def test_an_unbounded_program_never_ends_optimal(seed):
    result = solve(unbounded_qp(seed)[0], max_iterations=300)
    assert result.status in ("unbounded", "stalled", "iteration_limit")


@given(seeds, st.integers(8, 60))
def test_no_point_of_its_ray_is_optimal_however_far(seed, digits):
    problem, ray = unbounded_qp(seed)
    assert not check_optimality(problem, 2.0 ** (3 * digits) * ray)


def test_the_ray_is_reported():
    problem = from_numpy(lambda x: (x[0] - 3 * x[1]) ** 2 - x[0], [0, 0], lower=0)
    assert solve(problem).status == "unbounded"


def fit(seed, origin, degree, given="all"):
    """A polynomial fit, its least value from centred abscissas, and its design matrix."""
    rng, t = np.random.default_rng(seed), np.arange(25.0)
    data, design = np.sin(t / 8) + 0.05 * rng.normal(size=25), np.vander(origin + t, degree + 1)

    def squares(x):
        return np.sum((design @ x - data) ** 2)

    gradient = (lambda x: 2 * (design @ x - data) @ design) if given == "first" else None
    x0 = np.zeros(degree + 1)
    problem = from_numpy(squares, x0) if given == "all" else Problem(squares, x0, gradient=gradient)
    return problem, np.polyfit(t - 12, data, degree, full=True)[1][0], design


@pytest.mark.parametrize("given", ["all", "first", "none"])
@pytest.mark.parametrize(("origin", "degree"), [(2000, 2), (2000, 3), (2.46e6, 1), (1.7e9, 1)])
def test_a_fit_to_raw_abscissas_reaches_its_least(origin, degree, given):
    problem, least, _ = fit(degree, origin, degree, given)
    result = solve(problem)
    assert result.success
    assert result.objective == pytest.approx(least, rel=1e-4)


@settings(max_examples=12)
@given(seeds, st.floats(2, 9), st.integers(1, 3), st.sampled_from(["all", "first", "none"]))
def test_no_fit_is_optimal_above_its_least_nor_has_a_kink(seed, digits, degree, given):
    problem, least, _ = fit(seed, round(10 ** min(digits, 11 / degree)), degree, given)
    result = solve(problem, max_iterations=300)
    if result.status not in ("stalled", "iteration_limit"):  # as where rounding hides the answer
        assert result.status == "optimal"
        assert result.objective <= 1.01 * least
    assert "kink" not in result.message


@pytest.mark.parametrize(("origin", "degree"), [(2000, 2), (2.46e6, 1)])
def test_the_covariance_is_given_where_double_precision_resolves_it(origin, degree):
    problem, _, design = fit(0, origin, degree)
    inverse = np.linalg.pinv(design / (sizes := np.linalg.norm(design, axis=0))) / sizes[:, None]
    found = sensitivity(problem, solve(problem)).covariance(variance=1.0)
    assert found == pytest.approx(inverse @ inverse.T, rel=1e-2, abs=0)


@example(279, 0)
@example(294, 1)
@given(seeds, st.integers(-3, 6))
def test_a_flat_set_of_minimizers_is_optimal(seed, digits):
    rng = np.random.default_rng(seed)
    design = 10.0**digits * rng.normal(size=(6, 2)) @ rng.integers(-3, 4, (2, 4))
    data = design @ rng.normal(size=4) + rng.normal(size=6)
    result = solve(from_numpy(lambda x: np.sum((design @ x - data) ** 2), np.zeros(4)))
    assert result.success
    least = np.sum((design @ np.linalg.lstsq(design, data, 1e-10)[0] - data) ** 2)
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_what_rounding_hides_is_unconfirmed_with_the_remedy():
    """Along (1, 1) the slope is −10⁻⁹, and far below the rounding error of the squares."""
    problem = from_numpy(
        lambda x: x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1e-9 * x[0], [1e12, 1e12]
    )
    verdict = check_optimality(problem, problem.x0)
    assert (verdict.is_optimal, verdict.better) == (False, None)
    assert "unconfirmed" in verdict.message
    assert "centre" in verdict.message


def test_a_message_names_the_slope_that_the_user_would_compute():
    problem = fit(0, 2000, 2)[0]
    result = solve(problem)
    slope = np.abs(problem.gradient(result.x)).max()
    assert slope > 1e-7
    assert f"is {slope:.2g} before its rounding error" in result.message


def test_a_message_says_when_the_error_is_relative():
    problem = from_numpy(lambda x: 1e9 * x[0] + x[1] ** 2, [0, 1], lower=[0, -9])
    assert "x[1] is 2 and counts relative" in check_optimality(problem, [0, 1]).message


def test_a_runaway_x_excuses_no_violation():
    """No x has both, and the doubles near 10¹⁷ are 16 apart."""
    rows = {"constraints": lambda x: [x[0] - x[1] - 1, x[0] - x[1] - 3], "constraint_lower": 0}
    verdict = check_optimality(from_numpy(lambda x: 0.0, [1e17, 1e17], **rows), [1e17, 1e17])
    assert not verdict
    assert "run away" in verdict.message


def test_large_data_excuse_their_own_rounding():
    rows = {"constraints": lambda x: [0.1 * x[0] + 0.7 * x[1] - 1e13], "constraint_lower": 0}
    problem = from_numpy(lambda x: 0.0, [0, 0], **rows)
    x = np.full(2, np.nextafter(1.25e13, 2e13))
    assert abs(problem.constraints(x)[0]) > 1e-4
    assert check_optimality(problem, x)


def test_large_data_excuse_no_contradiction():
    """The two limits are four doubles apart, so that the middle is within rounding of each."""
    limits = 2.0**46 + np.array([0, 2.0**-4])
    problem = from_numpy(
        lambda x: 0.0,
        [0],
        constraints=lambda x: [x[0], x[0]],
        constraint_lower=limits,
        constraint_upper=limits,
    )
    assert "contradict" in check_optimality(problem, [limits.mean()]).message


def test_a_true_kink_is_still_named():
    found = minimize(lambda x: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1])
    assert found.message.startswith("stalled")
    assert "kink" in found.message


@pytest.mark.parametrize("seed", range(6))
def test_noise_at_a_short_step_does_not_end_the_search(seed):
    """The prefactor is 10¹³, and all slopes are tiny. MINPACK fits the scaled parameters."""
    kelvin, scale = np.linspace(300, 340, 15), np.array([1e13, 1e5])

    def rate(x):
        return x[0] * np.exp(-x[1] / 8.314 / kelvin)

    data = rate(scale) * (1 + 0.002 * np.random.default_rng(seed).normal(size=15))
    result = solve(from_numpy(lambda x: np.sum((rate(x) - data) ** 2), [1e12, 9e4]))
    best = least_squares(lambda z: 1e3 * (rate(scale * z) - data), [1, 1], method="lm", xtol=1e-14)
    assert result.success
    assert result.x == pytest.approx(scale * best.x, rel=1e-4)


def test_a_far_minimum_is_not_unbounded():
    result = solve(from_numpy(lambda x: (x[0] / 6e23 - 1) ** 2 - 1, [1.0]))
    assert (result.status, result.x[0]) == ("optimal", pytest.approx(6e23))


def test_the_end_of_a_ray_is_diagnosed_as_no_solution():
    problem = from_numpy(lambda x: (x[1] - x[0]) ** 2 - x[0], [0, 1])
    assert "unbounded" in diagnose(problem, solve(problem)).message


def test_multipliers_whose_rounding_leaves_a_point_unconfirmed_are_replaced():
    """The two rows are one, so any multipliers that add up to 0 fit. All of the line is optimal."""
    problem = from_numpy(
        lambda x: (x[0] - x[1]) ** 2,
        [3e3, 3e3],
        constraints=lambda x: [x[0] - x[1]] * 2,
        constraint_lower=0,
    )
    assert not check_optimality(problem, problem.x0, [1e13, -1e13])
    result = solve(problem, multipliers=[1e13, -1e13])
    assert result.success
    assert np.abs(result.constraint_multipliers).max() < 1


def test_a_violation_that_is_computed_as_zero_far_out_confirms_nothing():
    """The rows differ by about 2, but near 10¹⁸ neither constant changes a double."""
    rows = {"constraints": lambda x: [np.hypot(x[0] + 1, 1) - x[1], x[0] + 3 - x[1]]}
    problem = Problem(
        lambda x: 0.0, [1e18, 1e18], constraint_lower=0, **rows, jacobian=lambda x: [[1, -1]] * 2
    )
    assert not problem.constraints(problem.x0).any()
    assert "run away" in check_optimality(problem, problem.x0, [0, 0]).message


@pytest.mark.parametrize("seed", range(3))
def test_a_cubic_in_raw_years_is_fitted_without_a_crawl(seed):
    """Newton's steps gain a millionth each here. One step by the values gains it all."""
    rng, t = np.random.default_rng(seed), np.linspace(-1, 1, 25)
    data, design = 3 + t + t**2 + t**3 + rng.normal(0, 0.1, 25), np.vander(2012 + 12 * t, 4)
    problem = from_numpy(lambda x: np.sum((design @ x - data) ** 2), np.zeros(4))
    result = solve(problem, max_iterations=100)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.polyfit(t, data, 3, full=True)[1][0], rel=1e-5)


@pytest.mark.parametrize("digits", [2, 4, 6])
def test_a_rounded_output_hides_no_saddle_and_no_variable(digits):
    problem = Problem(lambda x: round(x[0] ** 2 + (x[1] ** 2 - 1) ** 2, digits), [1, 0])
    result = solve(problem)
    assert result.objective == 0  # and 1 at the saddle
    assert not any("No function depends" in it for it in diagnose(problem, result).summary)
