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
    Scaling,
    from_numpy,
    from_pyomo,
    polish,
    read_nl,
    solve,
)
from degenopt._cli import main
from degenopt.testing import degenerate_problems
from degenopt.testing._role_properties import flattened
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.globalization.barrier import Barrier
from support import (
    GLOBAL_METHODS,
    HS71_F,
    HS71_X,
    hs71,
    powers_of_ten,
    pyomo_hs71,
    rescaled,
)

UNITS, ROWS = np.array([1e6, 1e-5, 1.0, 3e3]), np.array([1e-7, 1e5])


@given(degenerate_problems(), st.data())
def test_other_units_do_not_change_the_answer(known, data):
    """The flattened problem is strictly convex, so there is only one answer to find."""
    problem = flattened(known)
    units, rows = data.draw(powers_of_ten(problem.n, 6)), data.draw(powers_of_ten(problem.m, 6))
    [factor] = data.draw(powers_of_ten(1, 8))
    result = solve(rescaled(problem, units, rows, factor))
    assert result.success, result.message
    assert result.x / units == pytest.approx(known.solution, abs=1e-6)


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
