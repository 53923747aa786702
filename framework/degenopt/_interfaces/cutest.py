"""CUTEst problems, from the S2MPJ translation that optiprofiler ships."""

from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError, import_extra
from degenopt._model.problem import Problem

_LIBRARY = "optiprofiler.problem_libs.s2mpj"


def spelled(name: str) -> str:
    """A problem's name in the library's own capitals, with any suffix for its size."""
    stem, underscore, sizes = name.partition("_")
    for row in import_extra(_LIBRARY, "cutest").s2mpj_collect_info():
        if row["problem_name"].upper() == stem.upper():
            return f"{row['problem_name']}{underscore}{sizes}"
    raise InputError(f"CUTEst, as optiprofiler ships it, has no problem named {name!r}")


def from_cutest(name: str) -> Problem:
    """A CUTEst problem by name, such as "HS71". It is evaluated in Python, and so slowly.

    The constraints are optiprofiler's: linear then nonlinear inequalities, then the equalities.

    Examples
    --------
    >>> from_cutest("HS71")
    <Problem with 4 variables and 2 constraints>
    """
    try:
        p = import_extra(_LIBRARY, "cutest").s2mpj_load(spelled(name))
    except ValueError as error:
        raise InputError(str(error)) from None
    counts = p.m_linear_ub, p.m_nonlinear_ub, p.m_linear_eq, p.m_nonlinear_eq

    def stacked(x: Vector, linear_ub: Any, ub: Any, linear_eq: Any, eq: Any) -> list[Any]:
        parts = linear_ub, ub(x) if counts[1] else None, linear_eq, eq(x) if counts[3] else None
        return [part for part, count in zip(parts, counts, strict=True) if count]

    def constraints(x: Vector) -> Vector:
        return np.concatenate([[], *stacked(x, p.aub @ x - p.bub, p.cub, p.aeq @ x - p.beq, p.ceq)])

    def jacobian(x: Vector) -> Vector:
        return np.vstack(stacked(x, p.aub, p.jcub, p.aeq, p.jceq))

    def hessian(x: Vector, y: Vector) -> Vector:
        _, of_ub, _, of_eq = np.split(y, np.cumsum(counts[:3]))
        total = np.array(p.hess(x))
        for weights, hessians in ((of_ub, p.hcub), (of_eq, p.hceq)):
            if weights.size:
                total += np.tensordot(weights, np.array(hessians(x)), 1)
        return total

    return Problem(
        p.fun,
        p.x0,
        gradient=p.grad,
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        constraint_lower=np.repeat([-np.inf, -np.inf, 0.0, 0.0], counts),
        lower=p.xl,
        upper=p.xu,
    )
