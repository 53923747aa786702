"""JAX functions."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Vector
from degenopt._errors import InputError, import_extra
from degenopt._interfaces.jax_trees import Tree, leaves
from degenopt._model import coerce
from degenopt._model.equilibrium import Equilibrium
from degenopt._model.lifted import Lifted, parameter_values
from degenopt._model.pairs import require_equal_lengths, two_sides
from degenopt._model.problem import Function, Problem


def from_jax(
    objective: Callable[..., Any],
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | None = None,
    complementarity: Callable[..., Any] | None = None,
    equilibrium: Callable[..., Any] | None = None,
    parameters: Any = None,
    parameter_names: Iterable[str] | None = None,
    **arguments: Any,
) -> Problem:
    """A problem with dense exact derivatives from JAX. Further arguments go to `Problem`.

    The functions are compiled and run in 64 bits, whatever JAX's global setting is. If they can be
    traced only in 32, they run so, with a warning. Each derivative is taken in whichever mode they
    allow, and one that none allows is left to differences or to a quasi-Newton model. With
    `parameters`, a number, an array or any pytree, each function takes them as its second argument.

    Examples
    --------
    >>> from_jax(lambda x: x[0] ** 3, [1]).gradient([1 + 1e-12]) > 3
    array([ True])
    """
    jnp = import_extra("jax", "jax").numpy
    for name, given in (("complementarity", complementarity), ("equilibrium", equilibrium)):
        if given is not None and not callable(given):
            raise InputError(f"{name} must be a function, got {given!r:.60}")
    start = coerce.finite_vector("x0", x0)
    tree = None if parameters is None else Tree.of(parameters)
    values = np.zeros(0) if tree is None else _entries(parameters)
    if parameter_names is None and tree and not tree.is_array:
        parameter_names = tree.names

    def called(function: Function, p: Any, x: Any) -> Any:
        return function(x) if tree is None else function(x, tree.rebuilt(p))

    def flat(entries: Any) -> Any:
        return 1.0 * jnp.ravel(jnp.asarray(entries))

    def f(p: Any, x: Any) -> Any:
        return 1.0 * jnp.squeeze(jnp.asarray(called(objective, p, x)))

    pair_counts = [0]

    def c(box: Equilibrium | None, p: Any, x: Any) -> Any:
        rows = [flat(called(constraints, p, x) if constraints else [])]
        if complementarity is not None:
            g, h = map(flat, two_sides(called(complementarity, p, x)))
            require_equal_lengths(g.size, h.size)
            pair_counts.append(g.size)
            rows += [g, h, g * h]
        if box and equilibrium:
            rows.append(box.rows(x, flat(called(equilibrium, p, x)), jnp.concatenate))
        return jnp.concatenate(rows)

    bounds = arguments.get("lower"), arguments.get("upper")
    box = Equilibrium(*coerce.limits("", *bounds, start.size)) if equilibrium else None
    problem = _JaxProblem(f, c, values, start, tree)
    problem._restate(box)
    m = problem.m - 3 * pair_counts[-1] - (box.size if box else 0)
    problem.parameter_names = coerce.names("parameter_names", parameter_names, values.size, "p")
    problem._state(start, m, pair_count=pair_counts[-1], box=box, **arguments)
    return problem


def _entries(parameters: Any) -> Vector:
    rows = [coerce.real_array("parameters", it).ravel() for it in leaves(parameters)]
    return parameter_values(np.concatenate([[], *rows]))[0]


def _lifted(f: Function, c: Function, x: Vector, p: Vector) -> Lifted:
    n, z = x.size, np.concatenate((x, p))
    whole: Any = from_jax(lambda z: f(z[n:], z[:n]), z, constraints=lambda z: c(z[n:], z[:n]))
    return Lifted(whole, product=whole._hessian_times)


class _JaxProblem(Problem):
    """Its compiled functions take the parameters first. `tree` is how the user has those."""

    def __init__(
        self, f: Function, c: Function, values: Vector, x0: Vector, tree: Tree | None
    ) -> None:
        self._f, self._c, self.parameters, self.x0, self.tree = f, c, values, x0, tree

    def _restate(self, box: Equilibrium | None) -> None:
        traced = self._f, partial(self._c, box)
        self._compiled, self.m = _compiled(*traced, self.parameters, self.x0)
        self.lifting = cache(partial(_lifted, *traced, self.x0, self.parameters))
        self._bind()

    def _bind(self) -> None:
        for name, function in self._compiled.items():
            setattr(self, f"_{name}", function and partial(function, self.parameters))

    def _set_parameters(self, values: ArrayLike) -> None:
        if self.tree and not self.tree.is_array:
            self.tree.require_like(Tree.of(values))
            values = _entries(values)
        super()._set_parameters(values)
        self._bind()


def _compiled(
    f: Function, c: Function, p: Vector, x: Vector
) -> tuple[dict[str, Function | None], int]:
    """The functions and their derivatives by x, and the number of rows."""
    jax = import_extra("jax", "jax")
    owner = jax if hasattr(jax, "enable_x64") else import_extra("jax.experimental", "jax")
    precision = owner.enable_x64

    def lagrangian(p: Any, x: Any, y: Any) -> Any:
        return f(p, x) + y @ c(p, x)

    def curvature(p: Any, x: Any, y: Any, direction: Any) -> Any:
        return jax.jvp(lambda x: jax.grad(lagrangian, 1)(p, x, y), (x,), (direction,))[1]

    def compiled(function: Function, is_double: bool, *examples: Vector) -> Function:
        fast, kind = jax.jit(function), np.float64 if is_double else np.float32

        def call(*values: Vector) -> Any:
            with precision(is_double):
                return np.asarray(fast(*(it.astype(kind) for it in values)))

        with precision(is_double):
            fast.lower(*(it.astype(kind) for it in examples))  # raises what a call would
        return call

    def derivative(ways: list[Function], *examples: Vector) -> Function | None:
        for way in ways:
            with suppress(TypeError, ValueError, NotImplementedError):
                return compiled(way, is_double, p, *examples)
        return None

    try:
        is_double, (value, rows) = True, [compiled(it, True, p, x) for it in (f, c)]
    except TypeError as error:
        try:
            is_double, (value, rows) = False, [compiled(it, False, p, x) for it in (f, c)]
        except TypeError:
            raise error from None
        warnings.warn(
            "this problem cannot be traced in double precision, so it runs in single precision; "
            f"make its constants float64 for more digits. JAX said: {str(error).splitlines()[0]}",
            stacklevel=3,
        )
    with precision(is_double):
        y = np.zeros(jax.eval_shape(c, p, x).size)
    forward, reverse = (partial(it, argnums=1) for it in (jax.jacfwd, jax.jacrev))
    seconds = [
        outer(inner(lagrangian))
        for outer, inner in ((forward, reverse), (reverse, reverse), (forward, forward))
    ]
    return {
        "objective": value,
        "gradient": derivative([jax.grad(f, argnums=1), forward(f)], x),
        "constraints": rows,
        "jacobian": derivative([reverse(c), forward(c)], x),
        "hessian": derivative(seconds, x, y),
        "hessian_times": None if p.size else derivative([curvature], x, y, x),  # for `_lifted`
    }, y.size
