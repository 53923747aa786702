"""`diagnose` and `polish`, against truths that are known by construction."""

import json

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degenopt import Problem, diagnose, from_casadi, from_numpy, read_nl, solve
from degenopt.testing import degenerate_problems
from support import HS71_X, WORKSHOP, chain, hs71

VERDICTS = ("licq", "mfcq", "strict_complementarity", "unique_multipliers", "second_order")


def verdicts(diagnosis):
    return tuple(getattr(diagnosis, name) for name in VERDICTS)


def answer(diagnosis):
    sets = diagnosis.strongly_active, diagnosis.weakly_active, diagnosis.inactive
    return sets, verdicts(diagnosis), sorted(map(sorted, diagnosis.dependent_sets))


@given(degenerate_problems(scaling=100.0), st.sampled_from([0, 1e-8, 1e-5]), st.booleans())
def test_generated_problems(known, delta, with_multipliers):
    start, names = known.start(delta), np.array(known.problem.constraint_names, object)
    found = diagnose(known.problem, start.x, start.multipliers if with_multipliers else None)
    assert answer(found)[0] == tuple(
        set(names[mask]) for mask in (known.strong, known.weak, known.inactive)
    )

    jacobian = known.problem.jacobian(known.solution)
    jacobian /= np.linalg.norm(jacobian, axis=1, keepdims=True)

    def nullity(rows):
        return (
            len(jacobian[rows]) - np.linalg.matrix_rank(jacobian[rows], 1e-9) if rows.any() else 0
        )

    unique = len(known.vertices) == 1
    assert verdicts(found) == (
        not nullity(~known.inactive),
        True,
        not known.weak.any(),
        unique,
        True,
    )
    for members in found.dependent_sets:
        rows = np.array([name in members for name in names])
        assert nullity(rows) == 1
        assert all(not nullity(rows & (names != name)) for name in members)
    ranges = np.array([found.multiplier_ranges[name] for name in names]).reshape(-1, 2)
    assert ranges == pytest.approx(
        np.c_[known.vertices.min(0), known.vertices.max(0)], rel=1e-6, abs=1e-7
    )


@given(degenerate_problems(), st.data())
def test_the_answer_ignores_scaling_and_order(known, data):
    source, factors = known.problem, st.sampled_from([1e-6, 1.0, 1e6])
    order = np.array(data.draw(st.permutations(range(source.m))), int)
    scale, scales = data.draw(factors), np.array([data.draw(factors) for _ in order])
    changed = Problem(
        lambda x: scale * source.objective(x),
        source.x0,
        gradient=lambda x: scale * source.gradient(x),
        constraints=lambda x: scales * source.constraints(x)[order],
        jacobian=lambda x: scales[:, None] * source.jacobian(x)[order],
        hessian=lambda x, y: scale * source.hessian(x, (y * scales / scale)[np.argsort(order)]),
        constraint_lower=source.constraint_lower[order],
        constraint_names=[source.constraint_names[row] for row in order],
    )
    assert answer(diagnose(changed, known.start(1e-5).x)) == answer(
        diagnose(source, known.solution)
    )


def test_the_workshop_model():
    """Its multipliers satisfy budget + 100·cents + 2·furnace = 2."""
    found = diagnose(problem := read_nl(WORKSHOP), solve(problem))
    assert answer(found) == (
        ({"budget", "budget_in_cents", "furnace"}, {"overtime"}, {"storage"}),
        (False, True, False, False, True),
        [["budget", "budget_in_cents"], ["budget", "furnace"], ["budget_in_cents", "furnace"]],
    )
    highs = {"budget": 2, "budget_in_cents": 0.02, "furnace": 1, "storage": 0, "overtime": 0}
    assert found.multiplier_ranges == {
        name: pytest.approx((0, high)) for name, high in highs.items()
    }
    direction = found.findings["mfcq"].weights
    assert direction["steel"] + direction["glass"] < 0 < direction["overtime"]
    assert not found.close_calls


@pytest.mark.parametrize(
    ("keywords", "x", "dependent", "ranges"),
    [
        (
            {"constraints": lambda x: [x[0], -2 * x[0]]},
            [0, 1],
            {"c[0]", "c[1]"},
            [(2, np.inf), (0, np.inf)],
        ),
        (
            {"constraints": lambda x: [x[0], x[0]], "constraint_lower": 0},
            [0, 1],
            {"c[0]", "c[1]"},
            [(-np.inf, np.inf)] * 2,
        ),
        (
            {"constraints": np.prod, "lower": 0},
            [0, 1],
            {"c[0]", "x[0]"},
            [(2, np.inf), (-np.inf, 0)],
        ),
        (
            {"constraints": lambda x: x[0], "lower": [0, -9], "upper": [0, 9]},
            [0, 1],
            {"c[0]", "x[0]"},
            [(0, np.inf), (-np.inf, 2)],
        ),
        ({"constraints": lambda x: (x[0] - 1) ** 2}, [1, 1], {"c[0]"}, [(0, np.inf)]),
    ],
)
def test_mfcq_fails_with_unbounded_ranges(keywords, x, dependent, ranges):
    problem = from_numpy(lambda x: np.sum((x - 1) ** 2), x, **keywords)
    found = diagnose(problem, x)
    assert (found.mfcq, found.dependent_sets) == (False, [dependent])
    assert np.array([found.multiplier_ranges[it] for it in sorted(dependent)]) == pytest.approx(
        np.array(ranges)
    )
    gradients = dict(
        zip(
            problem.constraint_names + problem.variable_names,
            np.r_[problem.jacobian(x), np.eye(2)],
            strict=True,
        )
    )
    assert sum(
        weight * gradients[name] for name, weight in found.findings["mfcq"].weights.items()
    ) == pytest.approx(0)


def test_mfcq_fails_where_the_gradients_are_dependent_only_in_the_limit():
    discs = from_numpy(
        lambda x: x[1],
        [0.5, 0.5],
        constraints=lambda x: (x[0] - np.array([1, -1])) ** 2 + x[1] ** 2 - 1,
    )
    assert diagnose(discs, solve(discs)).mfcq is False


@pytest.mark.parametrize(
    ("objective", "keywords", "verdict"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2, {}, False),
        (lambda x: x[0] ** 2 + x[1] ** 4, {}, None),
        (lambda x: x @ x + 6 * x[0] * x[1], {"lower": 0}, True),
        (lambda x: x @ x - 6 * x[0] * x[1], {"lower": 0}, False),
        # The curvature along x[1] is 2 − 4λ₂, and λ₂ is anywhere in [0, 1].
        (
            lambda x: x[1] ** 2 - x[0],
            {"constraints": lambda x: [x[0], x[0] - 2 * x[1] ** 2]},
            False,
        ),
        (lambda x: x[1] ** 2 - x[0], {"constraints": lambda x: [x[0], x[0] - x[1] ** 2 / 2]}, True),
    ],
)
def test_the_second_order_condition(objective, keywords, verdict):
    assert diagnose(from_numpy(objective, [0, 0], **keywords), [0, 0]).second_order is verdict


@pytest.mark.parametrize("start", [1, -0.3, 0.07, 2.5, 11])
@pytest.mark.parametrize("power", [4, 6])
def test_a_flat_minimum_is_not_called_strict_from_nearby(power, start):
    problem = from_numpy(lambda x: x[0] ** power, [start])
    assert diagnose(problem, solve(problem)).second_order is None


@pytest.mark.parametrize(
    "x", [[1, 5, 5, 1], np.add(HS71_X, 0.2), np.subtract(HS71_X, [3, 0, 0, 0])]
)
def test_a_point_far_from_a_kkt_point_gets_no_classification(x):
    found = diagnose(hs71(), x)
    assert "not near a KKT point" in str(found)
    assert answer(found) == ((set(), set(), set()), (None,) * 5, [])
    assert found.multiplier_ranges == {}


@pytest.mark.parametrize(
    ("objective", "rows"),
    [
        (lambda x: (x[0] + 1e-7) ** 2 + x[1] ** 2, lambda x: x[0]),
        (lambda x: (x[0] - 1e-7) ** 2 + x[1] ** 2, lambda x: x[0]),
        (lambda x: x[1] ** 2 - x[0], lambda x: [x[0] + 1e-6 * x[1], x[0] - 1e-6 * x[1]]),
    ],
)
def test_close_calls_are_flagged(objective, rows):
    found = diagnose(from_numpy(objective, [0, 0], constraints=rows), [0, 0])
    assert "Close calls" in str(found)


def test_names_stay_plain_text():
    name = "<script>[bold]$a$\x1b[0m"
    found = diagnose(from_numpy(lambda x: x[0], [0], lower=0, variable_names=[name]), [0])
    assert "<script>" not in found._repr_html_()
    assert "&lt;script&gt;[bold]" in found._repr_html_()
    assert "<script>[bold]$a$\\x1b" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["strongly_active"] == [name]


def test_a_large_model_is_paired_up_and_reported_briefly():
    n = 1500
    found = diagnose(chain(n), np.full(n, 1 - 1e-7))
    assert sorted(map(sorted, found.dependent_sets)) == sorted(
        sorted([f"c[{i}]", f"c[{n + i}]"]) for i in range(n)
    )
    assert verdicts(found) == (False, True, True, False, True)
    assert found.multiplier_ranges["c[7]"] == pytest.approx((0, 2))
    assert len(str(found).splitlines()) < 45


def test_a_repeated_row_is_paired_up_inside_a_large_dependent_block():
    rows = np.random.default_rng(0).uniform(1, 2, (30, 8))
    problem = from_numpy(
        lambda x: x @ x, np.zeros(8), constraints=lambda x: np.r_[rows, 3 * rows[[17]]] @ x
    )
    assert {"c[17]", "c[30]"} in diagnose(problem, np.zeros(8)).dependent_sets


def test_dependent_sets_in_a_long_coupled_chain():
    """Row n + k is the sum of rows 2k and 2k + 1, and the last row closes a cycle through all."""
    n = 400
    x = ca.SX.sym("x", n + 1)
    steps = x[1:] - x[:-1]
    rows = ca.vertcat(steps, steps[::2] + steps[1::2], x[0] - x[n])
    problem = from_casadi({"x": x, "f": ca.sumsqr(x - 1), "g": rows}, lbg=0, ubg=0)
    found, jacobian = diagnose(problem, np.ones(n + 1)), problem.jacobian(np.ones(n + 1)).toarray()
    assert len(found.dependent_sets) == n // 2 + 1
    for members in found.dependent_sets:
        left, values, _ = np.linalg.svd(
            jacobian[[int(name[2:-1]) for name in members]], full_matrices=False
        )
        assert values[-1] < 1e-10 < values[-2]
        assert abs(left[:, -1]).min() > 1e-6
