"""`diagnose` on models that do not solve, with faults that are planted in random units."""

import json
import math
import pickle
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from degenopt import Problem, Scaling, diagnose, from_casadi, from_numpy, read_nl, solve
from degenopt.testing import degenerate_problems
from support import WORKSHOP, rescaled

seeds = st.integers(0, 10**6)
few = settings(max_examples=15)


def cascade(seed):
    """A square model: stage i turns the level xᵢ₋₁ and the fixed feed into xᵢ. All ends at `x`."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9))
    x, at = ca.SX.sym("x", n), rng.uniform(1, 2, n)
    terms = [x[0] + x[0] ** 3] + [x[i] + x[i] ** 3 - 5 * x[i - 1] for i in range(1, n)]
    rows = {f"stage[{i}]": it - ca.substitute(it, x, ca.SX(at)) for i, it in enumerate(terms)}
    limits = {"lower": np.full(n, -np.inf), "upper": np.full(n, np.inf)}
    return SimpleNamespace(rng=rng, n=n, x=x, at=at, start=1.1 * at, rows=rows, below={}, **limits)


def in_random_units(model):
    """The problem, and the factor on each variable and row."""
    rows = model.rows | model.below
    units, factors = (10.0 ** model.rng.integers(-4, 6, size) for size in (model.n, len(rows)))
    values = ca.substitute(ca.vertcat(*rows.values()), model.x, model.x / units)
    problem = from_casadi(
        {"x": model.x, "g": factors * values},
        units * model.start,
        lbx=units * model.lower,
        ubx=units * model.upper,
        lbg=[0] * len(model.rows) + [-np.inf] * len(model.below),
        ubg=0,
        constraint_names=rows,
    )
    return problem, dict(zip((*problem.variable_names, *rows), [*units, *factors], strict=True))


def stages(stop, start=0):
    return {f"stage[{i}]" for i in range(start, stop)}


def levels(stop, start=0):
    return {f"x[{i}]" for i in range(start, stop)}


@few
@given(seeds)
def test_a_healthy_model_has_no_fault(seed):
    found = diagnose(in_random_units(cascade(seed))[0])
    assert (found.near_kkt_point, found.degrees_of_freedom, found.licq) == (True, 0, True)
    assert not (found.overdetermined or found.underdetermined or found.conflict or found.undefined)
    assert not (found.dependent_equalities or found.nearly_dependent_equalities)
    assert "price" not in found.report(everything=True)


@few
@given(seeds)
def test_a_second_specification_overdetermines_all_upstream(seed):
    model = cascade(seed)
    model.rows["extra"] = model.x[2] - 1.2 * model.at[2]
    found = diagnose(in_random_units(model)[0])
    assert found.degrees_of_freedom == -1
    assert found.overdetermined == found.conflict == stages(3) | {"extra"}
    assert found.overdetermined_variables == levels(3)
    assert found.summary[0].startswith("Over-determined: 4 equalities have only 3 free variables")
    assert "such as extra" in found.summary[0]


@few
@given(seeds)
def test_a_missing_equality_leaves_all_downstream_open(seed):
    model = cascade(seed)
    del model.rows["stage[2]"]
    found = diagnose(in_random_units(model)[0])
    assert (found.degrees_of_freedom, found.underdetermined) == (1, levels(model.n, 2))
    assert found.underdetermined_equalities == stages(model.n, 3)
    assert found.summary[0].startswith("Under-determined")


@few
@given(seeds, st.booleans())
def test_a_total_balance_repeats_its_parts(seed, is_solved):
    model = cascade(seed)
    model.rows["total"] = model.rows["stage[1]"] + 0.5 * model.rows["stage[3]"]
    del model.rows["stage[0]"]
    problem, _ = in_random_units(model)
    found = diagnose(problem, solve(problem) if is_solved else problem.x0)
    assert found.dependent_equalities == [{"total", "stage[1]", "stage[3]"}]
    assert any("total says to first order" in line for line in found.summary)


@few
@given(seeds)
def test_a_balance_with_a_rounded_coefficient_is_nearly_dependent(seed):
    """A relative change of ε in one of two equal entries is made up by ε/2 in each, or by ε."""
    model = cascade(seed)
    model.rows["copy"] = model.rows["stage[1]"] + 5e-5 * (model.x[0] - model.at[0])
    del model.rows["stage[0]"]
    problem, _ = in_random_units(model)
    found = diagnose(problem, problem.x0)
    [(members, nearness)] = found.nearly_dependent_equalities
    assert (members, found.dependent_equalities) == ({"copy", "stage[1]"}, [])
    assert 2e-6 < nearness <= 1e-5


@few
@given(seeds)
def test_a_zero_flow_leaves_its_concentration_open(seed):
    model = cascade(seed)
    flow, fraction = model.x[0], model.x[1]
    model.rows["stage[0]"], model.rows["stage[1]"] = flow, flow * (fraction - model.at[1])
    found = diagnose(in_random_units(model)[0])
    assert found.dependent_equalities == [stages(2)]
    assert "because x[0] is zero" in found.summary[0]


@few
@given(seeds, st.booleans())
def test_a_limit_in_the_way_is_named_with_how_far_it_must_give(seed, is_bound):
    model = cascade(seed)
    model.lower[:], model.upper[:], name = 0.1, 10, "x[2]" if is_bound else "cap"
    if is_bound:
        model.upper[2] = model.at[2] - 0.25
    else:
        model.below["cap"] = model.x[2] - model.at[2] + 0.25
    problem, units = in_random_units(model)
    result = solve(problem)
    found = diagnose(problem, result)
    assert (result.status, found.conflict) == ("infeasible", stages(3) | {name})
    assert found.relaxations == {name: pytest.approx(0.25 * units[name], rel=1e-5)}
    assert result.message.startswith(f"Locally infeasible: {name} <=")
    assert found.summary[0].startswith(f"Locally infeasible: {name} <=")


@few
@given(seeds)
def test_an_undefined_operation_is_shown_with_its_variables(seed):
    model = cascade(seed)
    model.rows["stage[2]"] += ca.log(model.x[1] - model.start[1] - 2)
    problem, _ = in_random_units(model)
    found = diagnose(problem, problem.x0)
    assert found.undefined == {"stage[2]": f"takes log(-2), where x[1] = {problem.x0[1]:g}"}
    assert found.summary[0].startswith("Undefined here: stage[2]")
    assert found.degrees_of_freedom == 0


@settings(max_examples=40)
@given(degenerate_problems(), seeds)
def test_no_verdict_depends_on_units(known, seed):
    source, rng = known.problem, np.random.default_rng(seed)
    units, rows = (10.0 ** rng.integers(-5, 7, size) for size in (source.n, source.m + 1))
    problem = rescaled(source, units, rows[1:], rows[0])
    found, names = diagnose(problem, units * known.start(1e-6).x), np.array(source.constraint_names)
    assert (found.strongly_active, found.weakly_active, found.inactive) == tuple(
        set(names[mask]) for mask in (known.strong, known.weak, known.inactive)
    )
    is_unique = len(known.vertices) == 1
    assert (found.mfcq, found.unique_multipliers, found.second_order) == (True, is_unique, True)
    highs = [found.multiplier_ranges[name][1] for name in names] * rows[1:] / rows[0]
    assert highs == pytest.approx(known.vertices.max(0), rel=1e-6, abs=1e-7)


def test_trace_amounts_are_not_at_their_bounds_and_a_cheap_pressure_is_held_by_its_own():
    """A feed of 10⁻¹² is halved twice. The pressure costs 10⁻⁹ for each of its 10⁵ pascals."""
    problem = from_numpy(
        lambda x: 1e-9 * x[3] + 1e3 * x[4],
        [1, 1, 1, 2e5, 2],
        constraints=lambda x: [x[0] - 1e-12, x[1] - x[0] / 2, x[2] - x[1] / 2, x[4] + x[2] - 1],
        constraint_lower=0,
        lower=[0, 0, 0, 1e5, 0],
    )
    found = diagnose(problem, [1e-12, 5e-13, 2.5e-13, 1e5, 1])
    assert (found.strongly_active, found.weakly_active, found.licq) == ({"x[3]"}, set(), True)
    assert found.multiplier_ranges["x[3]"] == pytest.approx((-1e-9, -1e-9), rel=1e-6, abs=0)


def test_a_dependent_set_keeps_the_balance_of_a_trace():
    def balances(x):
        return [x[0] - 1, x[1] - 1e-11, x[0] + x[1] - (1 + 1e-11)]

    problem = from_numpy(lambda x: 0.0, [1, 1e-11], constraints=balances, constraint_lower=0)
    assert diagnose(problem).dependent_equalities == [{"c[0]", "c[1]", "c[2]"}]


@pytest.mark.parametrize("make", [from_numpy, Problem])
@pytest.mark.parametrize(
    ("keywords", "conflict", "relaxations"),
    [
        ({"constraints": lambda x: [x @ x + 1, x[0] - 9]}, {"c[0]"}, {"c[0]": 1}),
        (
            {"constraints": lambda x: [5 - x[0] - 2 * x[1], x[0] - 7], "upper": 1, "lower": -3},
            {"c[0]", "x[0]", "x[1]"},
            {"c[0]": 2, "x[0]": 2, "x[1]": 1},
        ),
        (  # Two unit discs whose centres are 4 apart: each must grow to a radius of 3.
            {"constraints": lambda x: (x[0] - np.array([2, -2])) ** 2 + x[1] ** 2 - 1, "upper": 9},
            {"c[0]", "c[1]"},
            {"c[0]": 8, "c[1]": 8},
        ),
    ],
)
def test_conflicts(make, keywords, conflict, relaxations):
    found = diagnose(make(lambda x: x[0] + x[1] ** 2, [0.5, 0.5], **keywords), [0.5, 0.5])
    assert found.conflict == conflict
    assert found.relaxations == pytest.approx(relaxations, rel=1e-4)


def test_a_fixed_value_can_be_part_of_a_conflict():
    problem = from_numpy(np.sum, [1, 1], constraints=lambda x: 3 - x[0], lower=[1, 0], upper=1)
    assert diagnose(problem).relaxations == pytest.approx({"c[0]": 2, "x[0]": 2})


def test_of_three_discs_that_lie_apart_two_are_enough():
    centres = 3 * np.exp(2j * np.pi * np.arange(3) / 3)

    def discs(x):
        return (x[0] - centres.real) ** 2 + (x[1] - centres.imag) ** 2 - 1

    assert len(diagnose(from_numpy(np.sum, [0.1, 0.2], constraints=discs)).conflict) == 2


def test_a_users_function_is_not_called_beyond_its_bounds():
    problem = Problem(np.sum, [1.0], constraints=lambda x: math.sqrt(x[0] - 1) + x[0], lower=1)
    assert diagnose(problem, [2.0]).conflict == {"c[0]", "x[0]"}


def test_a_point_that_is_only_unfinished_has_residuals_and_no_conflict():
    problem = from_numpy(
        np.sum, [3, 1], constraints=lambda x: [x[0] ** 2 - 4, x[1] - 1], constraint_lower=0
    )
    found = diagnose(problem, solve(problem, max_iterations=0))
    assert (found.conflict, found.residuals) == (set(), {"c[0]": pytest.approx(5)})
    assert "do not conflict" in found.message
    free = diagnose(from_numpy(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [3, 0]), [3, 0])
    assert free.residuals == {"x[0]": pytest.approx(4)}


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: 1 / (x[0] - x[1]), "takes 1 / 0, where x[0] = 2, x[1] = 2"),
        (lambda x: x[1] + np.sqrt(x[0] - 2), "has no derivative at sqrt(0), where x[0] = 2"),
        (lambda x: (1 - x[1]) ** 1.5, "takes (-1) ^ 1.5, where x[1] = 2"),
        (lambda x: np.exp(500 * x[0]), "takes exp(1000), where x[0] = 2"),
    ],
)
def test_undefined_operations(function, cause):
    assert diagnose(from_numpy(function, [3, 0]), [2, 2]).undefined == {"objective": cause}


def test_undefined_functions_without_expressions():
    problem = Problem(lambda x: math.log(x[0]), [-1], constraints=np.sqrt)
    assert diagnose(problem).undefined.keys() == {"objective", "c[0]"}


def test_variables_in_no_constraint_and_bad_scales():
    problem = from_numpy(
        lambda x: x[2] ** 2,
        [1, 1, 0, 5, 1],
        constraints=lambda x: [1e9 * (x[0] - 1), x[1] + 1e-8 * x[4] - 1],
        constraint_lower=0,
    )
    found = diagnose(problem, problem.x0)
    assert found.unused_variables == {"x[2]", "x[3]"}
    assert found.summary[0].startswith("No function depends on x[3]")
    assert found.badly_scaled == pytest.approx({"c[0]": 1e9, "x[0]": 1e9, "x[4]": 1e-8})


def test_families_are_folded_until_everything_is_asked_for():
    x = ca.SX.sym("x", 40)
    names = [*(f"unit.balance[{i}]" for i in range(39)), "total"]
    rows = ca.vertcat(x[1:] - x[:-1], x[0] - x[39])
    found = diagnose(from_casadi({"x": x, "g": rows}, 1, lbg=0, ubg=0, constraint_names=names))
    assert "    total\n    unit.balance[*] (39)\n" in str(found)
    assert all(f"    {name}\n" in found.report(everything=True) for name in names)
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["dependent_equalities"] == [sorted(names)]


def test_a_diagnosis_can_be_sent_to_another_process():
    found = diagnose(read_nl(WORKSHOP))
    copy = pickle.loads(pickle.dumps(found))
    assert (str(copy), copy.multiplier_ranges) == (str(found), found.multiplier_ranges)


def test_what_is_undecided_is_no_all_clear():
    """Every point of the line x + y = 1 is a solution."""
    problem = from_numpy(lambda x: (x.sum() - 1) ** 2, [0.3, 0.2])
    assert "may not be isolated" in diagnose(problem, solve(problem)).message


def test_gradients_that_vanish_with_the_flow_are_dependent():
    """Two parallel pipes at rest: the Jacobian has rank 2 of 3."""

    def rows(x):
        return [*(2500 - x[0] ** 2 - k * x[k] * np.fabs(x[k]) for k in (1, 2)), x[1] + x[2]]

    problem = from_numpy(lambda x: 0.0, [45, 5, 3], constraints=rows, constraint_lower=0)
    assert diagnose(problem, solve(problem)).licq is not True


def test_only_a_relaxation_that_mends_the_whole_model_is_advised():
    """x and y are each in a conflict of their own, so no one limit is enough."""
    problem = from_numpy(
        lambda x: 0.0, [0, 0], constraints=lambda x: x - 2, constraint_lower=0, upper=1
    )
    headline = diagnose(problem, solve(problem)).summary[0]
    assert "Relax" not in headline
    assert "No one of these limits" in headline


def test_the_models_own_scaling_factors_count():
    def badly_scaled(**keywords):
        row = {"constraints": lambda x: 1e9 * x - 1.5, "constraint_lower": 0}
        problem = from_numpy(lambda x: 0.0, [1e-9], lower=1e-10, **row, **keywords)
        diagnosis = diagnose(problem, solve(problem))
        return set(diagnosis.badly_scaled), len(diagnosis.close_calls)

    assert badly_scaled() == ({"c[0]", "x[0]"}, 1)
    assert badly_scaled(scaling=Scaling(variables=1e9)) == (set(), 0)
