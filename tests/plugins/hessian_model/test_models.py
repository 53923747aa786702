"""Each Hessian model, in every method, dense and sparse."""

import tracemalloc

import numpy as np
import pytest

from degenopt import InputError, Problem, from_numpy, polish, solve, testing
from degenopt.protocols import Context, Iterate, QuadraticProgram, dense
from degenopt_plugins.hessian_model.bfgs import DampedBFGS
from degenopt_plugins.hessian_model.lbfgs import LimitedMemoryBFGS
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import GLOBAL_METHODS, HS71_X, chain, hs71

MODELS = ["differences", "bfgs", "sr1", "lbfgs"]


def with_a_forbidden_hessian(problem):
    def hessian(x, y):
        raise AssertionError("the Hessian was evaluated")

    names = "gradient constraints jacobian constraint_lower constraint_upper lower upper".split()
    parts = {name: getattr(problem, name) for name in names}
    return Problem(problem.objective, problem.x0, hessian=hessian, **parts)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", GLOBAL_METHODS)
def test_every_method_solves_without_the_hessian(method, model):
    known = testing.FAMILIES["sparse"](0)
    for problem, solution in ((hs71(), HS71_X), (known.problem, known.solution)):
        result = solve(with_a_forbidden_hessian(problem), method, hessian_model=model)
        assert result.success
        assert result.x == pytest.approx(solution, abs=1e-6)
        assert list(result.usage["hessian_model"].components) == [model]


@pytest.mark.parametrize("model", MODELS)
def test_the_local_methods_too(model):
    problem, near = with_a_forbidden_hessian(hs71()), np.add(HS71_X, 1e-4)
    polished = polish(problem, near, tol=1e-10, hessian_model=model)
    again = {"x0": near, "multipliers": polished.constraint_multipliers, "hessian_model": model}
    for result in (polished, solve(problem, "ssqpa-local", **again)):
        assert result.success
        assert result.x == pytest.approx(HS71_X, abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_maximum_is_left_whatever_the_model(model):
    problem = Problem(lambda x: np.cos(x[0]), [0.0], gradient=lambda x: -np.sin(x))
    assert solve(problem, hessian_model=model).objective == pytest.approx(-1)


def test_limited_memory_needs_no_dense_matrix():
    problem = chain(n := 4000)
    tracemalloc.start()
    result = solve(problem, hessian_model="lbfgs")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert result.objective == pytest.approx(n)
    assert peak < n * n * 8 / 4


def test_a_model_that_cannot_serve_says_so():
    with pytest.raises(InputError, match="'exact' needs a problem with a Hessian"):
        solve(Problem(lambda x: x @ x, [1.0]), hessian_model="exact")
    with pytest.raises(InputError, match="choose 'lbfgs'"):
        solve(
            Problem(lambda x: x @ x, np.ones(6000), gradient=lambda x: 2 * x), hessian_model="bfgs"
        )


def learnt(model, matrix, points):
    problem = Problem(lambda x: x @ matrix @ x / 2, points[0], gradient=lambda x: matrix @ x)
    first = Context(hessian_model=model).modelled(Iterate.at(problem))
    return [dense(first.moved(x, first.multipliers).hessian) for x in points]


def test_sr1_recovers_an_indefinite_quadratic_in_n_steps():
    rng = np.random.default_rng(0)
    matrix = (half := rng.normal(size=(4, 4))) + half.T
    assert learnt("sr1", matrix, rng.normal(size=(5, 4)))[-1] == pytest.approx(matrix)


@pytest.mark.parametrize("model", ["bfgs", "lbfgs", LimitedMemoryBFGS(memory=1)], ids=str)
def test_bfgs_meets_the_secant_equation_and_stays_positive_definite(model):
    points, convex = np.random.default_rng(0).normal(size=(6, 3)), np.diag([1.0, 2, 3])
    step = points[-1] - points[-2]
    assert learnt(model, convex, points)[-1] @ step == pytest.approx(convex @ step)
    for matrix in learnt(model, np.diag([1.0, -2, -3]), points):
        assert np.linalg.eigvalsh(matrix)[0] > 0


class WithItsOwnBFGS(StabilizedSQP):
    def step(self, iterate, stabilization, context):
        model, plain = context.state(self, DampedBFGS), self.program(iterate, stabilization)
        hessian = model.hessian(iterate, context)
        program = QuadraticProgram(iterate, plain.center, plain.softness, hessian=hessian)
        return context.qp.solve(program, context)


def test_the_kit_accepts_a_subproblem_that_learns_its_hessian():
    assert set(testing.check_subproblem(WithItsOwnBFGS()).values()) == {"holds"}


class Identity:
    def hessian(self, iterate, context):
        return np.eye(iterate.x.size)


class Halved:
    is_faithful = True

    def hessian(self, iterate, context):
        return iterate.form.hessian(iterate.x, iterate.multipliers) / 2


@pytest.mark.parametrize("model", [Identity(), Halved()], ids=["identity", "halved"])
def test_the_kit_rejects_a_model_with_the_wrong_curvature(model):
    with pytest.raises(testing.ConformanceError, match="matches_the_curvature"):
        testing.check_hessian_model(model)


def test_a_model_that_asks_itself_is_told_so():
    class Circular:
        def hessian(self, iterate, context):
            return iterate.hessian

    with pytest.raises(InputError, match="exact_hessian"):
        solve(from_numpy(lambda x: x[0] ** 4, [1.0]), hessian_model=Circular())


@pytest.mark.parametrize("model", [{}, {"hessian_model": "differences"}], ids=str)
def test_entropy_with_tiny_tails_is_maximized_from_its_gradient(model):
    """With the mean of the distribution ∝ exp(−20t), the most entropy is that distribution's."""
    t = np.linspace(0, 1, 12)
    expected, powers = np.exp(-20 * t) / np.exp(-20 * t).sum(), t ** np.arange(2)[:, None]
    problem = Problem(
        lambda p: p @ np.log(p),
        np.full(12, 1 / 12),
        gradient=lambda p: 1 + np.log(p),
        constraints=lambda p: powers @ (p - expected),
        constraint_lower=0,
        lower=1e-20,
    )
    result = solve(problem, **model)
    assert result.success
    assert result.x == pytest.approx(expected, abs=1e-7)
