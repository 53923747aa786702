"""Problems stated in JAX."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import degenopt
from degenopt import (
    from_jax,
    solve,
)
from support import HS71_F, hs71_objective


@jax.custom_vjp
def exponential(x):
    return jnp.exp(x)


exponential.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, weight: (weight * value,))


def decayed(x):
    return odeint(lambda y, _, k: -k * y, jnp.ones(1), jnp.array([0.0, 1.0]), x[0])[-1, 0]


def halved(x):
    """A loop of unknown length, which allows forward mode only."""
    return jax.lax.while_loop(
        lambda it: it[0] < 2, lambda it: (it[0] + 1, it[1] / 2), (0, 4 * x[0])
    )[1]


@pytest.mark.parametrize(
    "function", [decayed, lambda x: exponential(-x[0]), lambda x: jnp.exp(-halved(x))]
)
def test_jax_functions_that_allow_only_one_mode(function):
    as_goal = from_jax(lambda x: (function(x) - 0.5) ** 2, [0.0])
    as_row = from_jax(jnp.sum, [0.0], constraints=lambda x: function(x) - 0.5)
    for problem in (as_goal, as_row):
        found = solve(problem, tol=1e-6)
        assert (found.success, found.x) == (True, pytest.approx([math.log(2)], abs=1e-5))


def test_a_float32_constant_that_breaks_the_trace_in_double():
    start = jnp.zeros((), jnp.float32)

    def total(x):
        return jax.lax.scan(lambda sum, it: (sum + (it - 2) ** 2, None), start, x)[0]

    with pytest.warns(UserWarning, match="single precision"):
        found = solve(from_jax(total, [0.0, 5.0]))
    assert (found.success, found.x) == (True, pytest.approx([2, 2], abs=1e-4))
    assert "single precision" in found.message


def test_jax_runs_in_64_bits_and_leaves_the_setting_alone():
    limits = {
        "constraint_lower": [25, 40],
        "constraint_upper": [np.inf, 40],
        "lower": 1,
        "upper": 5,
    }
    problem = degenopt.from_jax(
        hs71_objective, [1, 5, 5, 1], constraints=lambda x: [jnp.prod(x), x @ x], **limits
    )
    result = solve(problem, tol=1e-13)
    assert result.success
    assert result.objective == pytest.approx(HS71_F)
    assert jnp.ones(1).dtype == np.float32
