"""A solve as a layer: the Jacobian of one smooth piece, in both modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from degenopt import InputError, from_jax, from_numpy, jax_solution
from degenopt._local.program import Face

MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


def near(values):
    return pytest.approx(np.array(values, float), abs=1e-5)


def least_of(count):
    """x = min(p)."""
    return from_numpy(
        lambda x, p: (x[0] - 5) ** 2, [0], parameters=np.ones(count), constraints=lambda x, p: x - p
    )


@MODES
@pytest.mark.parametrize("count", [2, 5])
def test_the_chain_rule_holds_through_tied_limits(mode, count):
    layer = jax_solution(least_of(count))
    assert float(mode(lambda t: layer(jnp.full(count, t))[0])(1.0)) == near(1)
    assert sorted(mode(layer)(jnp.ones(count))[0].tolist()) == near([0] * (count - 1) + [1])


@MODES
def test_redundant_balances(mode):
    """The nearest table with row sums (t, 1 − t) and even column sums has rows of t/2."""
    problem = from_numpy(
        lambda x, a: np.sum(x**2),
        np.zeros(4),
        parameters=[0.4, 0.6],
        constraint_lower=0,
        constraints=lambda x, a: np.r_[x.reshape(2, 2).sum(1) - a, x.reshape(2, 2).sum(0) - 0.5],
    )
    layer = jax_solution(problem)
    slopes = mode(lambda t: layer(jnp.array([t, 1 - t])))(0.4)
    assert np.array(slopes) == near([0.5, 0.5, -0.5, -0.5])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("target", [-5, 5])
def test_a_range_that_has_closed_opens_again(order, target):
    """With low ≤ x ≤ high, x follows the limit on the side of its target."""
    problem = from_numpy(
        lambda x, p: (x[0] - target) ** 2,
        [0],
        parameters=[1, 1],
        constraints=lambda x, p: [p[::order][0] - x[0], x[0] - p[::order][1]],
    )
    slopes = jax.grad(lambda p: jax_solution(problem)(p)[0])(jnp.ones(2))
    assert np.array(slopes)[::order] == near([target < 0, target > 0])


def test_a_parameter_that_cannot_move_is_an_error_only_if_it_is_differentiated():
    problem = from_jax(
        lambda x, p: (x[1] - p["free"]) ** 2,
        [0, 0],
        parameters={"free": 3.0, "pinned": 1.0},
        constraints=lambda x, p: [x[0] - p["pinned"], x[0] - 1],
        constraint_lower=0,
    )
    layer = jax_solution(problem)
    assert float(jax.grad(lambda t: layer({"free": t, "pinned": 1.0})[1])(3.0)) == near(1)
    with pytest.raises(InputError, match="cannot hold"):
        jax.grad(lambda p: layer(p)[1])({"free": 3.0, "pinned": 1.0})


@MODES
@pytest.mark.parametrize("sign", [1, -1])
def test_the_objective_and_the_multipliers(mode, sign):
    """With x₀ + x₁ = a and x₂ fixed at 1, |x|² + b·x₂ is least at (a/2, a/2), and z₂ = −2 − b."""
    problem = from_numpy(
        lambda x, p: sign * (x @ x + p[1] * x[2]),
        np.zeros(3),
        parameters=[2, 3],
        constraints=lambda x, p: [1e3 * (x[0] + x[1] - p[0])],
        constraint_lower=0,
        lower=[-9, -9, 1],
        upper=[9, 9, 1],
        maximize=sign < 0,
    )
    layer, p = jax_solution(problem, full_output=True), jnp.array([2.0, 3.0])
    assert float(layer(p).objective) == near(6 * sign)
    x, objective, y, z = (np.array(it) for it in jax.jit(mode(layer))(p))
    assert x == near([[0.5, 0], [0.5, 0], [0, 0]])
    assert objective == near([2 * sign, sign])
    assert 1e3 * y == near([[-1, 0]])
    assert z == near([[0, 0], [0, 0], [0, -1]])


def test_only_the_outputs_that_are_used_must_be_unique():
    """Two generators of equal cost share what a cheaper third, of capacity p₁, leaves of p₀."""
    problem = from_numpy(
        lambda x, p: 10 * x[0] + 10 * x[1] + 4 * x[2],
        np.zeros(3),
        parameters=[110, 50],
        constraints=lambda x, p: [p[0] - sum(x), x[2] - p[1], 2 * (x[2] - p[1])],
        lower=0,
    )
    layer, p = jax_solution(problem, full_output=True), jnp.array([110.0, 50.0])
    assert np.array(jax.grad(lambda p: layer(p).objective)(p)) == near([10, -6])
    assert np.array(jax.grad(lambda p: layer(p).x[2])(p)) == near([0, 1])
    assert np.isnan(jax.jvp(layer, (p,), (p,))[1].x).tolist() == [True, True, False]
    with pytest.raises(InputError, match=r"x\[0\]: the solution is not isolated"):
        jax.grad(lambda p: layer(p).x[0])(p)
    with pytest.raises(InputError, match=r"multipliers of c\[1\] are not unique"):
        jax.grad(lambda p: layer(p).constraint_multipliers[1])(p)


@pytest.mark.parametrize("seed", range(12))
def test_a_piece_is_the_jacobian_at_some_point_nearby(seed):
    """A projection on a degenerate vertex's cone is linear on each face: I − A⁺A for its rows A."""
    random = np.random.default_rng(seed)
    rows = np.c_[random.integers(-2, 3, (5, 2)), np.ones(5)]
    problem = from_numpy(
        lambda x, p: np.sum((x - p) ** 2),
        np.ones(3),
        parameters=np.zeros(3),
        constraints=lambda x, p: rows @ x,
    )
    layer = jax_solution(problem)
    forward, reverse = (np.array(it(layer)(jnp.zeros(3))) for it in (jax.jacfwd, jax.jacrev))
    assert forward == near(reverse)
    held = rows[np.abs(rows @ forward).max(axis=1) < 1e-5]
    assert forward == near(np.eye(3) - np.linalg.pinv(held) @ held)


def test_a_gradient_takes_as_many_back_solves_for_any_number_of_parameters(monkeypatch):
    solves, solve = [], Face.solve
    monkeypatch.setattr(Face, "solve", lambda *it: solves.append(None) or solve(*it))
    counts = []
    for size in (3, 200):
        point = np.cos(np.arange(size))
        problem = from_numpy(lambda x, p: np.sum((x - p) ** 2), point, parameters=point, lower=0)
        slopes = jax.grad(lambda p, layer=jax_solution(problem): layer(p).sum())(point)  # noqa: B008
        assert np.array(slopes) == near(point > 0)
        counts.append(len(solves))
    assert counts == [2, 4]  # one finds the piece


class Weights(NamedTuple):
    gain: float
    rest: dict


def test_pytrees_under_every_transformation():
    given = Weights(2.0, {"target": jnp.array([1.0, -1.0])})
    problem = from_jax(
        lambda x, p: jnp.sum((x - p.gain * p.rest["target"]) ** 2),
        [0, 0],
        parameters=given,
        lower=0,
    )
    assert problem.parameter_names == ("gain", "rest.target[0]", "rest.target[1]")
    assert problem.updated(parameters=given._replace(gain=7.0)).parameters == near([7, 1, -1])
    layer = jax_solution(problem)
    gradient = jax.grad(lambda p: layer(p).sum())
    found = jax.jit(jax.vmap(gradient))(jax.tree.map(lambda it: jnp.stack([it, -it]), given))
    assert np.array(found.gain) == near([1, -1])
    assert np.array(found.rest["target"]) == near([[2, 0], [-2, 0]])
    with pytest.raises(InputError, match="leaves and shapes"):
        layer({"gain": 2.0, "target": jnp.ones(2)})


def test_there_is_no_second_derivative():
    with pytest.raises(InputError, match="first derivatives only"):
        jax.hessian(lambda p: jax_solution(least_of(2))(p)[0])(jnp.array([1.0, 2.0]))
