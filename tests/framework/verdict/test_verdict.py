"""The verdict depends on the point alone, and no guise of a problem fools it."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from degenopt import (
    InputError,
    Problem,
    Scaling,
    check_optimality,
    diagnose,
    from_casadi,
    from_numpy,
    minimize,
    polish,
    solve,
)
from degenopt._model.noise import noise
from degenopt.protocols import Iterate, Move
from degenopt.testing import ConformanceError, check_method, known_optima, known_optimum
from degenopt.testing import _backend_properties as properties
from support import HS71_X, hs71

DERIVATIVES = pytest.mark.parametrize("derivatives", ["all", "first", "none"])


@DERIVATIVES
@settings(max_examples=40)
@given(data=st.data())
def test_no_verdict_is_false_and_the_check_agrees(derivatives, data):
    known = data.draw(known_optima(derivatives=derivatives))
    result = solve(known.problem, max_iterations=200)
    if derivatives != "none" or result.status not in ("stalled", "iteration_limit"):
        assert result.status == "optimal"
        assert known.gap(result.x) < 1e-3
    assert check_optimality(known.problem, result).is_optimal == result.success


@given(known_optima(), st.sampled_from([1.0, 0.1]))
def test_a_wrong_point_is_refuted_in_any_guise(known, share):
    x = known.solution + share * (known.problem.x0 - known.solution)
    assert known.gap(x) < 1e-3 or not check_optimality(known.problem, x)


@pytest.mark.parametrize("family", ["lot-sizes", "water-filling", "touching-balls", "catenary"])
@pytest.mark.parametrize(
    "guise",
    [{}, {"units": 6}, {"origin": 1e5}, {"factor": 1e-12}, {"constant": 1e6}, {"row_factor": 1e-6}],
    ids=str,
)
@DERIVATIVES
def test_each_guise_is_solved(family, guise, derivatives):
    known = known_optimum(family, variables=3, derivatives=derivatives, **guise)
    result = solve(known.problem)
    assert result.success
    assert known.gap(result.x) < 1e-5


def test_the_kit_sees_a_false_verdict(monkeypatch):
    class Credulous(properties.Driver):
        def run(self):
            self._context.tol = 1e3
            return super().run()

    monkeypatch.setattr(
        "degenopt.testing._checks._PROPERTIES", {"method": (properties.gives_no_false_verdict,)}
    )
    monkeypatch.setattr(properties, "Driver", Credulous)
    with pytest.raises(ConformanceError, match=r"(?s)gives_no_false_verdict.*known_optimum\("):
        check_method("auto")


def test_another_solvers_answer():
    """Hock and Schittkowski list seven digits, and no multipliers."""
    assert check_optimality(hs71(), HS71_X, tol=1e-5)
    verdict = check_optimality(hs71(), HS71_X)
    assert not verdict
    assert 1e-8 < verdict.kkt_error < 1e-5


def test_a_point_beyond_a_bound_violates_it():
    problem = from_numpy(lambda x: x[0], [3.0], lower=1)
    assert check_optimality(problem, [1 - 1e-9]).bound_multipliers == [-1]
    assert "0.5, in the violation of x[0]" in check_optimality(problem, [0.5]).message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([1, 2],), "x must have length 4"), ((HS71_X, [1]), "multipliers must have length 2")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        check_optimality(hs71(), *arguments)


def test_the_start_has_no_say():
    """2/x is steep at the start, and that must not make its slope at 0.06 look like none."""
    assert minimize(lambda x: 2 / x[0], [1e-12], bounds=[(1e-12, 8)]).x == pytest.approx([8])


@pytest.mark.parametrize("origin", [0, 3e3, 5.4e6])
def test_disjoint_discs_are_infeasible_anywhere(origin):
    def discs(x):
        return [(x[0] - origin) ** 2 + (x[1] - origin - d) ** 2 - 1 for d in (-1.01, 1.01)]

    problem = from_numpy(lambda x: x[0], [origin, origin + 0.3], constraints=discs)
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize("origin", [0, 1e3])
def test_a_gap_of_a_hundred_tolerances_is_infeasible(origin):
    row = {"constraints": lambda x: -x.sum(), "constraint_upper": -(2 * origin + 1 + 1e-6)}
    problem = from_numpy(
        lambda x: np.sum((x - origin) ** 2), [origin] * 2, upper=origin + 0.5, **row
    )
    result = solve(problem)
    assert result.status == "infeasible"
    for point in (result, result.x):
        assert diagnose(problem, point).conflict == {"c[0]", "x[0]", "x[1]"}


@pytest.mark.parametrize(("constant", "origin"), [(0, 0), (1e9, 0), (0, 3e3)])
def test_a_maximum_is_left(constant, origin):
    """Along the circle the objective is greatest at −2, where the start leads, and least at 2."""
    problem = from_numpy(
        lambda x: constant + (x[0] - origin - 0.5) ** 2 + (x[1] - origin) ** 2,
        [origin - 5, origin],
        constraints=lambda x: 4 - np.sum((x - origin) ** 2),
    )
    assert solve(problem).objective - constant == pytest.approx(2.25, abs=1e-6)


def on_a_paraboloid(flat, others, is_rotated, multiplier, power):
    """On v = |t|² the objective is t₁ᵖ·|t|² + |w|², and all at 0 is a KKT point."""
    n, rng = flat + 1 + others, np.random.default_rng(flat)
    x, origin = ca.SX.sym("x", n), rng.normal(size=n)
    z = np.linalg.qr(rng.normal(size=(n, n)))[0] @ (x - origin) if is_rotated else x - origin
    t, v, w = z[:flat], z[flat], z[flat + 1 :]
    row = v - ca.sumsqr(t)
    nlp = {"x": x, "f": t[0] ** power * v + ca.sumsqr(w) - multiplier * row, "g": row}
    return from_casadi(nlp, origin, lbg=0, ubg=0, lbx=origin - 1, ubx=origin + 1)


@pytest.mark.parametrize("flat", [1, 2, 3])
@pytest.mark.parametrize(("others", "is_rotated"), [(2, False), (2, True), (120, False)])
@pytest.mark.parametrize("multiplier", [0.0, 1.5])
def test_an_inflection_along_a_curved_constraint(flat, others, is_rotated, multiplier):
    saddle, minimum = (on_a_paraboloid(flat, others, is_rotated, multiplier, p) for p in (1, 2))
    assert check_optimality(minimum, minimum.x0, [multiplier])
    assert saddle.objective(check_optimality(saddle, saddle.x0, [multiplier]).better) < 0


def test_a_run_leaves_such_an_inflection():
    """The rows make the objective −x₀⁵."""
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": -x[0] * x[2], "g": x[1:] - x[:2] ** 2}
    assert solve(from_casadi(nlp, [0, 0, 0], lbg=0, ubg=0, lbx=-1, ubx=1)).x == pytest.approx(1)


def test_all_that_judge_agree_on_an_inflection():
    problem = from_numpy(lambda x: x[0] ** 3, [1.0], lower=-2, upper=2)
    assert solve(problem).x == [-2]
    assert check_optimality(problem, [0.0]).better == [-2]
    assert polish(problem, [0.0]).status == "stalled"
    assert diagnose(problem, [0.0]).message.startswith("Not a local solution")


@pytest.mark.parametrize(
    ("objective", "upper", "statuses"),
    [
        (lambda x: -np.log(x[0]), np.inf, ["unbounded"]),
        (lambda x: -np.exp(x[0]), np.inf, ["unbounded"]),
        (lambda x: -(x[0] ** 4), 1e8, ["optimal"]),
        (lambda x: 1 / x[0], np.inf, ["stalled", "iteration_limit"]),
    ],
)
def test_unbounded_takes_divergence_and_a_steady_fall(objective, upper, statuses):
    problem = from_numpy(objective, [2.0], lower=1, upper=upper)
    assert solve(problem, max_iterations=100).status in statuses


def test_the_points_of_another_problem_are_judged_in_the_users():
    class Relaxing:
        def run(self, iterate, context):
            relaxed = iterate.form.problem.updated(constraint_upper=[0.5])
            yield from context.component("algorithm", "endgame").run(Iterate.at(relaxed), context)

    class Larger:
        def run(self, iterate, context):
            yield Move(Iterate.at(hs71()), "elsewhere", 0.0)

    problem = from_numpy(lambda x: x[0], [3.0], constraints=lambda x: 1 - x)
    for scaling in (True, Scaling(4.0)):
        result = solve(problem, algorithm=Relaxing(), scaling=scaling)
        assert result.status == "stalled"  # at the relaxed problem's solution
    with pytest.raises(InputError, match="another problem, with 4 variables"):
        solve(problem, algorithm=Larger())


def test_multipliers_too_large_to_check_confirm_nothing():
    rows = {"constraints": lambda x: [x[0] - x[1], x[1] - x[0]]}
    problem = from_numpy(lambda x: np.sum((x - 1) ** 2), [1.01, 1.01], **rows)
    assert "unconfirmed" in check_optimality(problem, problem.x0, [1e15, 1e15]).message


def test_a_fit_at_a_julian_date():
    days = 2.46e6 + np.arange(-50.0, 51.0)

    def pulse(x):
        return x[0] * np.exp(-(((days - x[1]) / x[2]) ** 2))

    data = pulse([3, 2.46e6 + 4, 10])
    result = solve(Problem(lambda x: np.sum((pulse(x) - data) ** 2), [2, 2.46e6, 8]))
    assert result.success
    assert result.x - [0, 2.46e6, 0] == pytest.approx([3, 4, 10], abs=1e-4)


def test_noise_is_told_from_a_pole():
    """A uniform noise of ±a has the deviation a/√3, and the estimate has a margin of 2."""
    rng = np.random.default_rng(0)

    def batch(points):
        return [np.array([x[0] ** 3 + rng.uniform(-1e-3, 1e-3), 1 / x[0]]) for x in points]

    rough, pole = noise(batch, np.array([1e-3]), np.ones(1), [0.1])
    assert 0.3e-3 < rough < 3e-3
    assert pole == 0


@pytest.mark.parametrize("make", [from_numpy, Problem])
@pytest.mark.parametrize("gap", [1, 1e-4])
def test_a_contradiction_is_not_lost_in_the_rounding_far_out(make, gap):
    problem = make(lambda x: -x[0], [0, 0], constraints=lambda x: [x[0] - x[1], gap - x[0] + x[1]])
    assert solve(problem).status == "infeasible"


@pytest.mark.parametrize(
    ("objective", "keywords"),
    [
        (lambda x: np.log(x[0]), {"lower": 0, "upper": 5}),
        (lambda x: -1 / x[0], {"lower": 0, "upper": 5}),
        (lambda x: np.log(x[0] + 1e-12), {"constraints": lambda x: -x}),
        (lambda x: 1 / np.log(x[0] + 2), {"lower": 0}),
    ],
)
def test_a_pole_or_a_slow_fall_gives_no_false_verdict(objective, keywords):
    """Only the third has a minimum, at 0; and the last is bounded below."""
    result = solve(from_numpy(objective, [1.0], **keywords), max_iterations=150)
    if result.status != "iteration_limit":
        assert result.status == "optimal"
        assert result.objective == pytest.approx(np.log(1e-12), abs=0.01)


@pytest.mark.parametrize("start", [[-1.2, 1], [2, 2], [0, 0], [3, -1]])
def test_differences_across_a_kink_confirm_nothing(start):
    found = minimize(lambda x: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, start)
    assert found.message.startswith("stalled")


@pytest.mark.parametrize("make", [from_numpy, Problem])
@pytest.mark.parametrize(
    ("objective", "n", "keywords", "least"),
    [
        (lambda x: x[0] ** 4 - 0.01 * x[1] ** 4, 2, {}, -0.01),
        (lambda x: (x[0] - x[1]) ** 2 + x[2] ** 3, 3, {}, -1),
        (lambda x: x[1] ** 2 - x[0] ** 2, 2, {"constraints": np.prod, "constraint_lower": 0}, -1),
        (lambda x: np.arange(20) @ x**2 - x[0] ** 2 / 2, 20, {}, -0.5),
    ],
)
def test_saddles_in_a_box(make, objective, n, keywords, least):
    result = solve(make(objective, np.zeros(n), lower=-1, upper=1, **keywords))
    assert (result.success, result.objective) == (True, pytest.approx(least, abs=1e-7))


def test_a_tiny_start_is_no_size():
    assert minimize(lambda x: (x[0] - 1000) ** 2, [1e-30]).x == pytest.approx([1000])


def test_multipliers_are_found_where_the_objective_is_all_but_flat_in_one_variable():
    problem = from_numpy(lambda x: np.sum((x - 1) ** 2), [0, 0], constraints=np.prod, lower=0)
    assert check_optimality(problem, [0, 1 - 3e-14])


def test_the_rounding_of_tiny_variables_beside_a_pole_excuses_no_violation():
    problem = from_numpy(
        lambda x: x[0] ** 2,
        [1, 1, 1],
        constraints=lambda x: [(x[1] - x[2]) / x[0] ** 2],
        constraint_lower=0,
    )
    x = [1e-17, 1e-17, np.nextafter(1e-17, 1)]
    assert abs(problem.constraints(x)[0]) > 10
    assert "violated" in check_optimality(problem, x, [0]).message


def test_nor_does_that_of_ordinary_variables_beside_a_pole():
    """The first two equal, the constraint's value is x₃ = 1 however small x₀ is."""
    problem = from_numpy(
        lambda x: x[0] ** 2,
        [1, 1, 1, 1],
        constraints=lambda x: [(x[1] - x[2]) / x[0] ** 2 + x[3], x[1] - 1, x[2] - 1, x[3] - 1],
        constraint_lower=0,
    )
    verdict = check_optimality(problem, [1e-30, 1, 1, 1], np.zeros(4))
    assert not verdict
    assert "beside a pole" in verdict.message


@pytest.mark.parametrize("slope", [1.3, 2.0, 2.7])
def test_a_gradient_that_is_all_rounding_error_passes_however_large(slope):
    """One unit in the last place of x changes this gradient by over 10."""
    origin = 1e5
    problem = from_numpy(
        lambda x: 1e12 * (np.exp(x[0] - origin) - slope * (x[0] - origin)), [origin + 1]
    )
    result = solve(problem)
    assert result.success
    assert result.x - origin == pytest.approx([np.log(slope)], abs=1e-9)
