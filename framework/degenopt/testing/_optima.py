"""Convex problems whose optimum is known in closed form, in the guises that users give them.

Every local solution of a convex problem is global. So the objective alone shows a false verdict,
whatever a KKT error may say.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from attrs import frozen
from numpy.random import Generator

from degenopt._arrays import Vector
from degenopt._errors import import_extra, unknown
from degenopt._interfaces.numpy import from_numpy
from degenopt._model.problem import Problem

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

Derivatives = Literal["all", "first", "none"]
_POSITIVE = 1e-9  # a lower bound that keeps a logarithm or a quotient defined


class _Plain(NamedTuple):
    """min f(z) with rows(z) ≤ 0 and z ≥ lower, in which all is of about size 1."""

    objective: Callable[[Any], Any]
    rows: Callable[[Any], Any]
    lower: float
    solution: Vector


def _lot_sizes(n: int, rng: Generator) -> _Plain:
    """Σ aⱼ/zⱼ + zⱼ is least at √a; the budget, stated twice, is just met there."""
    a = rng.uniform(0.3, 3, n)
    budget = np.sqrt(a).sum()
    return _Plain(
        lambda z: np.sum(a / z + z),
        lambda z: [z.sum() - budget, 2 * (z.sum() - budget)],
        _POSITIVE,
        np.sqrt(a),
    )


def _water_filling(n: int, rng: Generator) -> _Plain:
    """Power goes to the channels whose noise is below a common level, up to that level."""
    noise, level = rng.uniform(0.2, 2, n), 1.5
    noise[0] = 0.5
    best = np.maximum(level - noise, 0.0)
    return _Plain(lambda z: -np.sum(np.log(z + noise)), lambda z: [z.sum() - best.sum()], 0.0, best)


def _touching_balls(n: int, rng: Generator) -> _Plain:
    """The nearest point of the unit ball, which a larger ball around it touches just there."""
    normal = rng.normal(size=n)
    normal /= np.linalg.norm(normal)
    return _Plain(
        lambda z: np.sum((z - 2 * normal) ** 2),
        lambda z: [np.sum(z**2) - 1, np.sum((z + normal) ** 2) - 4],
        -np.inf,
        normal,
    )


def _catenary(n: int, rng: Generator) -> _Plain:
    """A sum of hyperbolic cosines of correlated combinations, with a weakly active row."""
    mixing, best = np.tril(np.ones((n, n))) / 2, rng.normal(size=n)
    return _Plain(
        lambda z: np.sum(np.cosh(mixing @ (z - best))), lambda z: [z[0] - best[0]], -np.inf, best
    )


def _flat_bottom(n: int, rng: Generator) -> _Plain:
    """Fourth powers, at whose minimum there is no curvature to give a scale."""
    best = rng.uniform(0.5, 2, n)
    return _Plain(
        lambda z: np.sum((z - best) ** 4), lambda z: [z.sum() - best.sum() - 1], 0.0, best
    )


OPTIMUM_FAMILIES: dict[str, Callable[[int, Generator], _Plain]] = {
    "lot-sizes": _lot_sizes,
    "water-filling": _water_filling,
    "touching-balls": _touching_balls,
    "catenary": _catenary,
    "flat-bottom": _flat_bottom,
}


@frozen(eq=False, repr=False)
class KnownOptimum:
    """A convex problem in a guise, with its solution there. It prints as the call that makes it."""

    problem: Problem
    solution: Vector
    code: str
    _gap: Callable[[Vector], float]

    def gap(self, x: Vector) -> float:
        """How far x is from optimal or from feasible, in the plain problem's sizes."""
        return self._gap(np.asarray(x, float))

    def __repr__(self) -> str:
        return self.code


def known_optimum(
    family: str,
    seed: int = 0,
    *,
    variables: int = 2,
    units: int = 0,
    origin: float = 0.0,
    factor: float = 1.0,
    constant: float = 0.0,
    row_factor: float = 1.0,
    start: float = 1.0,
    derivatives: Derivatives = "all",
) -> KnownOptimum:
    """A problem of size 1, in x = unit·(z + origin), with the objective factor·(f + constant).

    Parameters
    ----------
    family
        "lot-sizes", "water-filling", "touching-balls", "catenary" or "flat-bottom".
    units
        Each variable's unit is a power of ten, up to so many digits either way.
    row_factor
        The constraints are multiplied by it.
    start
        About the size of the starting z.
    derivatives
        Which the problem has of its own: "all", "first" or "none".

    Examples
    --------
    >>> known = known_optimum("water-filling", units=6, factor=1e-9)
    >>> known.gap(known.solution) < 1e-12, known.gap(0 * known.solution) > 0.5
    (True, True)
    """
    given: dict[str, Any] = {
        name: it for name, it in locals().items() if name not in ("family", "seed")
    }
    arguments = ", ".join(f"{name}={it!r}" for name, it in given.items())
    if family not in OPTIMUM_FAMILIES:
        raise unknown("family", family, OPTIMUM_FAMILIES)
    if derivatives not in ("all", "first", "none"):
        raise unknown("choice of derivatives", derivatives, ("all", "first", "none"))
    rng = np.random.default_rng(seed)
    plain = OPTIMUM_FAMILIES[family](variables, rng)
    unit = 10.0 ** rng.integers(-units, units + 1, variables)
    x0, lower = (
        unit * (start * rng.uniform(0.5, 2, variables) + origin),
        unit * (plain.lower + origin),
    )
    problem = from_numpy(
        lambda x: factor * (plain.objective(x / unit - origin) + constant),
        x0,
        constraints=lambda x: [row_factor * it for it in plain.rows(x / unit - origin)],
        lower=lower,
    )
    if derivatives != "all":
        slopes = {"gradient": problem.gradient, "jacobian": problem.jacobian}
        given = slopes if derivatives == "first" else {}
        problem = Problem(
            problem.objective, x0, constraints=problem.constraints, lower=lower, **given
        )

    def gap(x: Vector) -> float:
        z = x / unit - origin
        with np.errstate(all="ignore"):
            errors = [plain.objective(z) - plain.objective(plain.solution), *plain.rows(z), 0.0]
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    code = f"known_optimum({family!r}, {seed}, {arguments})"
    return KnownOptimum(problem, unit * (plain.solution + origin), code, gap)


def known_optima(*, derivatives: Derivatives = "all") -> "SearchStrategy[KnownOptimum]":
    """Draws of `known_optimum`, which shrink towards small problems in no guise."""
    st = import_extra("hypothesis.strategies", "testing")
    strategy: SearchStrategy[KnownOptimum] = st.builds(
        known_optimum,
        st.sampled_from(list(OPTIMUM_FAMILIES)),
        st.integers(0, 2**16),
        variables=st.integers(1, 5),
        units=st.sampled_from([0, 3, 6]),
        origin=st.sampled_from([0.0, 300.0, 1e5]),
        factor=st.sampled_from([1.0, 1e-12, 1e-6, 1e6, 1e12]),
        constant=st.sampled_from([0.0, 1e3, 1e6]),
        row_factor=st.sampled_from([1.0, 1e-6, 1e6]),
        start=st.sampled_from([1.0, 1e-3, 10.0]),
        derivatives=st.just(derivatives),
    )
    return strategy
