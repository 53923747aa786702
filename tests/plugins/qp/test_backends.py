"""A program's own data, with any backend, and what a backend's answer counts for."""

import numpy as np
import pytest
import qpsolvers
from scipy import sparse

from degenopt import InputError, from_numpy, solve, testing
from degenopt.protocols import Context, Iterate, QuadraticProgram, SparsePlusLowRank, dense
from degenopt.testing import FAMILIES
from degenopt_plugins.qp._exchange import exchange
from degenopt_plugins.qp.factorization import FactorizationQP
from support import hs71

BACKENDS = ["factorization", "daqp", "highs", "piqp", "clarabel"]


class Released:
    """A backend that knows only the iterate, the center, the softness and the shift."""

    def solve(self, program, context):
        fields = program.iterate, program.center, program.softness, program.shift
        return FactorizationQP().solve(QuadraticProgram(*fields), context)


@pytest.mark.parametrize("backend", [*BACKENDS, pytest.param(Released(), id="released")])
@pytest.mark.parametrize("family", ["convex", "bounded", "sparse"])
def test_the_optimality_conditions_hold_with_all_of_a_programs_own_data(backend, family):
    iterate, rng = FAMILIES[family](0).start(0.1, "interior"), np.random.default_rng(0)
    form, radius = iterate.form, 0.01
    hessian, values = np.diag(rng.uniform(1, 2, form.n)), iterate.values - 0.01
    factor = np.zeros((form.rows, 2))
    factor[form.general - 8 : form.general] = rng.normal(size=(8, 2))
    softness = 0.1 * factor @ factor.T + np.diag(
        np.where(np.arange(form.rows) < form.general, 0.05, 0)
    )
    if not form.small:
        hessian, softness = sparse.csr_array(hessian), sparse.csr_array(softness)
    own = {"hessian": hessian, "values": values, "lower": -radius, "upper": np.full(form.n, radius)}
    context = Context(qp=backend)
    program = QuadraticProgram(iterate, iterate.multipliers, softness, 0.5, **own)
    step = context.qp.solve(program, context)

    direction, multipliers = step.direction, step.multipliers
    slacks = softness @ (multipliers - iterate.multipliers) - values - iterate.jacobian @ direction
    rows = np.where(form.is_equality, slacks, np.minimum(slacks, multipliers))
    slopes = (
        iterate.gradient + hessian @ direction + 0.5 * direction + multipliers @ iterate.jacobian
    )
    assert rows == pytest.approx(0, abs=1e-10)
    assert np.clip(direction - slopes, -radius, radius) == pytest.approx(direction, abs=1e-10)
    assert abs(direction).max() == pytest.approx(radius)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"softness": np.eye(3)}, "a row and a column for each of 2"),
        ({"softness": np.array([[1.0, 2], [2, 1]])}, "positive semidefinite"),
        ({"lower": 0.5}, "lower < 0 < upper"),
        ({"hessian": np.eye(3)}, "1×1 hessian"),
    ],
)
def test_bad_data_are_refused(changes, message):
    iterate = Iterate.at(from_numpy(np.sum, [0.0], constraints=lambda x: [x[0], -x[0]]))
    program = QuadraticProgram(iterate, np.zeros(2), **{"softness": np.ones(2)} | changes)
    with pytest.raises(InputError, match=message):
        Context().qp.solve(program, Context())


def test_the_backends_answer_is_the_step_even_if_it_is_wrong(monkeypatch):
    """The minimizer of (z − 5)² with z ≤ 1 is 1. Sharpening must not find that by itself."""
    honest = qpsolvers.solve_problem

    def halved(*arguments, **options):
        solution = honest(*arguments, **options)
        solution.x, solution.z_box = solution.x / 2, 0 * solution.z_box
        return solution

    iterate = Iterate.at(from_numpy(lambda z: (z[0] - 5) ** 2, [0.0], upper=1))
    program, context = QuadraticProgram(iterate, np.zeros(1), np.full(1, 1e-18)), Context(qp="daqp")
    assert context.qp.solve(program, context).direction == pytest.approx([1])
    monkeypatch.setattr(qpsolvers, "solve_problem", halved)
    assert context.qp.solve(program, context).direction == pytest.approx([0.5])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rows", [1.0, 1e-4])
def test_a_linear_program_and_small_data_defeat_no_backend(backend, rows):
    """The least of the larger of x and −x − 2·rows is −rows."""
    problem = from_numpy(
        lambda x: x[1], [5, 0], constraints=lambda x: [x[0] - x[1], -x[0] - 2 * rows - x[1]]
    )
    result = solve(problem, "ssqpa", qp=backend)
    assert result.objective == pytest.approx(-rows)
    assert result.usage["qp"].failures == 0


@pytest.mark.parametrize("backend", ["daqp", "highs", "clarabel"])
def test_the_time_left_is_passed_on(backend, monkeypatch):
    limits, honest = [], qpsolvers.solve_problem

    def watched(*arguments, **options):
        limits.append(options["time_limit"])
        return honest(*arguments, **options)

    monkeypatch.setattr(qpsolvers, "solve_problem", watched)
    assert solve(hs71(), "ssqpa", qp=backend, time_limit=1000).success
    assert 1000 >= limits[0] > limits[-1] > 0


def test_a_low_rank_hessian_gives_the_step_of_the_dense_one():
    iterate, rng = FAMILIES["sparse"](0).start(0.01, "interior"), np.random.default_rng(0)
    n, softness = iterate.x.size, np.full(iterate.form.rows, 0.1)
    factors = rng.normal(size=(3, n)) * [[1], [0.03], [1]]

    def step(hessian):
        context = Context()
        program = QuadraticProgram(iterate, iterate.multipliers, softness, hessian=hessian)
        return context.qp.solve(program, context)

    for signs, is_shifted in (([1.0, -1, 1], False), ([-9.0, -1, -9], True)):
        scaled = factors * np.sqrt(np.abs(signs))[:, None]
        matrix = SparsePlusLowRank(sparse.eye_array(n, format="csr"), scaled, np.sign(signs))
        ours, whole = step(matrix), step(dense(matrix))
        assert (ours.shift > 0, ours.shift) == (is_shifted, whole.shift)
        assert ours.direction == pytest.approx(whole.direction, abs=1e-9)


def test_no_exchange_begins_after_the_time_limit():
    """Projecting (1, 2, 3) on x ≤ 0 takes a second guess of the active rows."""
    problem = from_numpy(lambda x: np.sum((x - [1, 2, 3]) ** 2), -np.ones(3), upper=0)
    program = QuadraticProgram(Iterate.at(problem), np.zeros(3), np.full(3, 1e-12))
    nothing, late = np.zeros(3, bool), Context(time_limit=0)
    assert exchange(program, nothing, Context()).direction == pytest.approx(np.ones(3))
    assert exchange(program, nothing, late) is None
    assert late.usage["linear_solver"].calls == 1


def test_highs_solves_a_long_chain_of_equalities_alone():
    counts = {"variables": 1, "strong": 0, "deficiency": 0, "weak": 0, "inactive": 0}
    outcomes = testing.check_qp("highs", problems=testing.degenerate_problem(chain=110, **counts))
    assert outcomes == {"is_accurate_at_every_scale": "holds"}
