"""Scaling, and a verdict of success that does not depend on units."""

import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo.repn.plugins.nl_writer import NLWriter

from degenopt import (
    ComponentWarning,
    InputError,
    Problem,
    Scaling,
    check_optimality,
    from_numpy,
    from_pyomo,
    polish,
    read_nl,
    solve,
)
from degenopt._cli import main
from degenopt.protocols import Move
from degenopt.testing import degenerate_problems
from degenopt.testing._role_properties import flattened
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.globalization.barrier import Barrier
from support import GLOBAL_METHODS, HS71_F, HS71_X, Scripted, hs71, pyomo_hs71, rescaled

UNITS, ROWS = np.array([1e6, 1e-5, 1.0, 3e3]), np.array([1e-7, 1e5])


def powers_of_ten(count, most):
    exponents = st.lists(st.integers(-most, most), min_size=count, max_size=count)
    return exponents.map(lambda it: 10.0 ** np.array(it))


@given(degenerate_problems(), st.data())
def test_other_units_do_not_change_the_answer(known, data):
    """The flattened problem is strictly convex, so there is only one answer to find."""
    problem = flattened(known)
    units, rows = data.draw(powers_of_ten(problem.n, 6)), data.draw(powers_of_ten(problem.m, 6))
    [factor] = data.draw(powers_of_ten(1, 8))
    result = solve(rescaled(problem, units, rows, factor))
    assert result.success, result.message
    assert result.x / units == pytest.approx(known.solution, abs=1e-6)


@given(degenerate_problems(), st.data(), st.booleans())
def test_no_units_make_a_wrong_point_optimal(known, data, scaling):
    problem = known.problem
    units, rows = data.draw(powers_of_ten(problem.n, 9)), data.draw(powers_of_ten(problem.m, 9))
    [factor] = data.draw(powers_of_ten(1, 12))
    other = rescaled(problem, units, rows, factor)
    x, y = units * known.start(1e-3).x, factor * known.multipliers / rows
    if abs(x / units - known.solution).max() > 1e-4:
        unmoved = {"max_iterations": 0, "scaling": scaling}
        assert solve(other, x0=x, multipliers=y, **unmoved).status == "iteration_limit"
        assert polish(other, x, y, tol=1e-8, **unmoved).status in ("iteration_limit", "stalled")
        assert not check_optimality(other, x, y)


@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_everything_comes_back_in_the_users_units(method):
    seen, plain = [], solve(hs71(), method)
    problem = rescaled(hs71(), UNITS, ROWS, 1e-4)
    result = solve(problem, method, callback=seen.append)
    assert result.success
    assert result.x / UNITS == pytest.approx(HS71_X, abs=1e-6)
    assert result.objective == pytest.approx(1e-4 * HS71_F)
    assert result.start.x == pytest.approx(problem.x0)
    assert all(problem.objective(record.x) == record.objective for record in seen)
    assert result.constraint_multipliers * ROWS == pytest.approx(
        1e-4 * plain.constraint_multipliers
    )
    assert result.bound_multipliers * UNITS == pytest.approx(
        1e-4 * plain.bound_multipliers, abs=1e-10
    )
    assert solve(problem, method, x0=result).iterations <= 1
    assert polish(problem, result.x * (1 + 1e-6)).x == pytest.approx(result.x, rel=1e-7)


class Watching:
    """Keeps the first iterate of a run."""

    def run(self, iterate, context):
        self.first = iterate
        yield from ()


def first_iterate(problem, **options):
    with warnings.catch_warnings(action="ignore", category=ComponentWarning):
        solve(problem, algorithm=(watching := Watching()), assisted=False, **options)
    return watching.first


def test_a_component_sees_one_consistent_problem():
    iterate = first_iterate(rescaled(hs71(), UNITS, ROWS, 1.0))
    seen = iterate.form.problem
    assert 0.1 < iterate.x.min() <= iterate.x.max() < 10
    assert ((seen.lower <= iterate.x) & (iterate.x <= seen.upper)).all()
    assert iterate.objective == iterate.form.objective_scale * seen.objective(iterate.x)
    assert iterate.gradient == pytest.approx(
        iterate.form.objective_scale * seen.gradient(iterate.x)
    )


def test_scaling_can_be_turned_off_or_given():
    problem = rescaled(hs71(), UNITS, ROWS, 1.0)
    plain = first_iterate(problem, scaling=False)
    assert (plain.x == problem.x0).all()
    assert (abs(plain.form.factor) == 1).all()

    given = first_iterate(problem, scaling=Scaling([2**-20, np.nan, 4, 1], [8, np.nan], 0.5))
    assert (given.x / problem.x0)[[0, 2, 3]].tolist() == [2**-20, 4, 1]
    assert 0.1 < given.x[1] < 10
    assert abs(given.form.factor[given.form.source == 0]) == [8]
    assert given.form.objective_scale == 0.5


def test_a_well_scaled_model_is_left_alone():
    iterate = first_iterate(problem := hs71())
    assert iterate.form.problem is problem


@pytest.mark.parametrize(
    ("scaling", "message"),
    [
        ("auto", "True, False or a Scaling"),
        (Scaling(variables=[1, 2]), "scaling.variables must have length 4"),
        (Scaling(constraints=[1, -1]), "scaling.constraints must be positive.*entry 1"),
        (Scaling(objective=0), "scaling.objective must be positive"),
    ],
)
def test_bad_factors_are_refused(scaling, message):
    with pytest.raises(InputError, match=message):
        solve(hs71(), scaling=scaling)


def test_the_scaling_factor_suffix_is_honoured(tmp_path):
    model = pyomo_hs71()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.x[1], 0.25), (model.sphere, 8), (model.cost, 2.0)])
    iterate = first_iterate(problem := from_pyomo(model))
    assert iterate.x[problem.variable_names.index("x[1]")] == 5 * 0.25
    assert iterate.form.factor[iterate.form.names.index("sphere")] == 8
    assert iterate.form.objective_scale == 2
    assert solve(problem).x == pytest.approx(HS71_X, abs=1e-6)

    model.scaling_factor[model.x[1]] = -1.0
    with (path := tmp_path / "m.nl").open("w") as stream:
        NLWriter().write(model, stream, scale_model=False)
    with pytest.raises(InputError, match=r"line \d+: a scaling_factor cannot be negative"):
        read_nl(path)


def test_the_command_can_turn_scaling_off(tmp_path, capsys):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1e6)
    model.cost = pyo.Objective(expr=(model.x / 1e6 - 2) ** 2)
    model.write(path := str(tmp_path / "m.nl"))
    etas = []
    for flags in ([], ["--no-scaling"]):
        main(["solve", path, "--max-iterations", "0", *flags])
        etas.append(float(capsys.readouterr().out.split("start")[1].split()[2]))
    assert etas == [pytest.approx(2, rel=0.1), 2e-6]


def test_units_are_revised_when_the_start_hides_them():
    """Nothing at the origin shows that the valley of this function runs out to 10⁶."""

    class Brief:
        """Five barrier steps, so that only beginning anew gets anywhere."""

        def moves(self, iterate, context):
            units.append(iterate.form.units.max())
            yield from (
                move for move, _ in zip(Barrier().moves(iterate, context), range(5), strict=False)
            )

    units = []
    problem = from_numpy(lambda x: -x[0] + 1e-18 * x[0] ** 4 / 4, [1.0], upper=np.inf, lower=0.5)
    result = solve(problem, globalization=Brief(), algorithm=Restarts("hook-only", revisions=20))
    assert result.x == pytest.approx([1e6])
    assert units[0] == 1 < units[-1]


def test_a_variable_near_a_million_does_not_pass_untouched():
    problem = from_numpy(lambda x: (x[0] / 1e9 - 2) ** 2 + (x[1] - 1) ** 2, [1e9, 1])
    for scaling in (True, False):
        assert solve(problem, max_iterations=0, scaling=scaling).status == "iteration_limit"
        assert solve(problem, scaling=scaling).x == pytest.approx([2e9, 1])


@pytest.mark.parametrize("scaling", [True, False])
@pytest.mark.parametrize(
    ("row", "status"),
    [(lambda x: x[0] * x[1], "stalled"), (lambda x: x[0] + x[1], "optimal")],
    ids=["xy", "x+y"],
)
def test_a_tiny_equation_is_not_met_by_zeros(row, status, scaling):
    """From 0 a Newton step solves the sum. The product has no slope there."""
    problem = from_numpy(
        lambda x: 0.0, [1, 1], constraints=lambda x: row(x) - 1e-14, constraint_lower=0, lower=0
    )
    misled = solve(problem, algorithm=Scripted([0, 0]), scaling=scaling)
    assert misled.status == status
    assert status == "stalled" or row(misled.x) == pytest.approx(1e-14, rel=1e-6, abs=0)
    assert not check_optimality(problem, [0, 0])
    result = solve(problem, scaling=scaling)
    assert result.success
    assert row(result.x) == pytest.approx(1e-14, rel=1e-6, abs=0)


def test_a_revised_scaling_excuses_no_slope_at_a_point_that_has_run_away():
    """(x − y)⁴ is 10¹¹⁶ there. Beside x⁴ that is rounding error, but the run began at order 1."""

    class RunsAway:
        def run(self, iterate, context):
            far = context.rescaled(iterate.moved(np.array([1e37, 2e37]), iterate.multipliers))
            valley = np.array([1e37, 1e37 + 1e29]) / far.form.units
            yield Move(far.moved(valley, far.multipliers), "away", 0.0)

    problem = from_numpy(lambda v: (v[0] - v[1]) ** 4, [1, 2])
    result = solve(problem, algorithm=RunsAway())
    assert result.status == "stalled"
    assert result.objective == 1


def test_the_ph_of_a_weak_acid():
    """With [A⁻] = [H⁺] − [OH⁻], the balances reduce to a cubic in [H⁺]."""
    acid, water, total = 1.8e-5, 1e-14, 1e-4

    def laws(c):
        hydrogen, hydroxide, whole, anion = c
        products = hydrogen * hydroxide - water, hydrogen * anion - acid * whole
        return [*products, whole + anion - total, hydrogen - hydroxide - anion]

    problem = from_numpy(lambda c: 0.0, [0.1] * 4, constraints=laws, constraint_lower=0, lower=0)
    hydrogen = np.roots([1, acid, -acid * total - water, -acid * water]).real.max()
    assert solve(problem).x[:2] == pytest.approx([hydrogen, water / hydrogen], rel=1e-6, abs=0)


def test_rounding_in_large_terms_is_forgiven():
    """No pair of doubles makes this row smaller than 10⁻⁷, short of luck."""

    def rows(x):
        return [1e10 * (x[0] ** 2 - 2), 1e10 * (x[0] * x[1] - 3)]

    problem = from_numpy(lambda x: 0.0, [1, 1], constraints=rows, constraint_lower=0)
    for result in (
        solve(problem),
        solve(problem, scaling=False),
        polish(problem, [1.4142, 2.1213]),
    ):
        assert result.success
        assert result.x == pytest.approx([2**0.5, 3 / 2**0.5], rel=1e-12)
        assert abs(problem.constraints(result.x)).max() > 1e-6
        assert check_optimality(problem, result)


def test_rounding_does_not_excuse_a_point_that_has_run_away():
    problem = Problem(
        lambda x: 0.0,
        [0, 0],
        gradient=np.zeros_like,
        constraints=lambda x: [x[0] - x[1] - 1, x[0] - x[1] - 2],
        jacobian=lambda x: [[1, -1], [1, -1]],
        constraint_lower=0,
    )
    assert solve(problem, algorithm=Scripted([1e15 + 1.5, 1e15])).status == "stalled"
