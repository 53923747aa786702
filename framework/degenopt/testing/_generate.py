"""Degenerate problems whose solution set is known by construction."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError, unknown
from degenopt._model.problem import Problem
from degenopt.testing._extend import extended
from degenopt.testing._polynomials import Expansion, Polynomials, with_a_critical_multiplier
from degenopt.testing._real import real_terms
from degenopt.testing._shape import CURVATURES, QUALIFICATIONS, Curvature, Qualification, Shape
from degenopt.testing._truth import KnownProblem
from degenopt.testing._whole import Pick, whole_terms

_COUNTS = "seed variables strong deficiency weak inactive equalities dependent bounds chain".split()


def degenerate_problem(
    seed: int = 0,
    *,
    variables: int = 6,
    strong: int = 4,
    deficiency: int = 2,
    weak: int = 2,
    inactive: int = 2,
    equalities: int = 0,
    curvature: Curvature = "convex",
    scaling: float = 1.0,
    nonlinearity: float = 0.3,
    gap: float = 1.0,
    bounds: int = 0,
    chain: int = 0,
    qualification: Qualification = "mfcq",
    dependent: int | None = None,
    critical: bool = False,
    whole: bool | Sequence[int] = False,
) -> KnownProblem:
    """A nonlinear problem with a known solution, multiplier set and partition.

    By default it meets the paper's standing assumption: MFCQ, and positive curvature on the
    critical cone for every optimal multiplier.

    Parameters
    ----------
    strong, weak, inactive, equalities
        How many constraints there are of each kind.
    deficiency
        How far the strongly active gradients fall short of full rank. With `dependent`, that
        is the dimension of the multiplier set.
    curvature
        The Lagrangian's Hessian at the solution is positive definite ("convex"), or positive
        only along the strongly active constraints ("indefinite"), or only on the critical cone
        ("cone"), which needs two weakly active constraints.
    scaling
        Each function is multiplied by a random factor between 1/scaling and scaling.
    nonlinearity
        The size of the constraints' second and of all third derivatives. With `whole`, all that
        counts is whether it is 0.
    gap
        The order of the inactive constraints' slacks.
    bounds, chain
        Further variables: so many with a bound, which is strongly active, weakly active and
        inactive in turn; and so many in a chain of equalities, which makes the problem sparse.
    qualification
        With "crcq", MFCQ fails but each set of active gradients has constant rank near the
        solution. With "none", both fail. Either way the multiplier set is unbounded, and the
        curvature is still positive for all of it.
    dependent
        How many of the equalities' gradients depend on the others. Without MFCQ, and with two
        equalities or more, it is 1 unless given.
    critical
        Whether there is a critical multiplier. With dependent equalities, the curvature is
        positive on one side of it and negative on the other. Otherwise it is on the boundary of
        the multiplier set, and the curvature is positive inside.
    whole
        Small integers for all coefficients, and the solution at 0. A sequence gives the choice
        of each, as in the problems that `degenerate_problems(whole=True)` has shrunk.

    Examples
    --------
    >>> known = degenerate_problem(7, strong=3, deficiency=1)
    >>> known, len(known.vertices)
    (degenerate_problem(7, strong=3, deficiency=1), 2)
    """
    arguments = dict(locals())
    shape, rng = _validated(arguments), np.random.default_rng(seed)
    n, masks = variables - shape.critical, shape.masks(inactive)
    if is_whole := _is_whole(whole):
        terms = whole_terms(_picks(whole, rng), shape, n, inactive, nonlinearity > 0)
    else:
        terms = real_terms(rng, shape, n, inactive, nonlinearity, gap)
    special = None
    if critical:
        terms, special = with_a_critical_multiplier(shape, terms)
    if is_whole:
        functions, offset = _as_they_are(shape, terms), np.resize([0.25, 0.125], variables)
    else:
        functions = _disguised(rng, shape, terms, scaling, nonlinearity)
        offset = 0.3 * rng.uniform(-1, 1, variables)
    problem = Problem(
        functions.objective,
        functions.center + offset,
        gradient=functions.gradient,
        constraints=functions.constraints,
        jacobian=functions.jacobian,
        hessian=functions.hessian,
        constraint_lower=np.where(masks[0], 0.0, -np.inf),
    )

    def scaled(multipliers: Vector) -> Vector:
        return np.asarray(multipliers * functions.scales[0] / functions.scales[1:])

    known = KnownProblem(
        problem,
        functions.center,
        scaled(terms.multipliers),
        *masks,
        seed,
        _code(arguments),
        critical=None if special is None else scaled(special),
        values=functions.values,
    )
    return extended(known, functions.values, bounds, chain) if bounds or chain else known


def _disguised(
    rng: np.random.Generator, shape: Shape, terms: Expansion, scaling: float, nonlinearity: float
) -> Polynomials:
    """Rotated, moved and scaled, with cubic terms."""
    functions, n = terms.linear.shape
    mixing = rng.normal(size=(n, n))
    if shape.critical and n > 1:  # z₀ has no part in ξ, so that further variables can depend on it
        mixing[-1, 0] = 0.0
    basis = np.linalg.qr(mixing)[0]
    scales, center = np.power(scaling, rng.uniform(-1, 1, functions)), rng.uniform(-1, 1, (n,))
    cubic = nonlinearity * rng.uniform(-0.3, 0.3, (functions, n))
    if shape.qualification == "crcq":  # they too must come of one common map
        cubic[1:] = terms.linear[1:] @ (nonlinearity * rng.uniform(-0.3, 0.3, (n, n)))
    quadratic = basis.T @ terms.quadratic @ basis
    return Polynomials(center, scales, terms.constant, terms.linear @ basis, quadratic, cubic, 1.0)


def _as_they_are(shape: Shape, terms: Expansion) -> Polynomials:
    functions, n = terms.linear.shape
    cubic = np.zeros((functions, n))
    if not shape.fixed:  # an equality with a zero gradient may have no other term
        is_zero = ~terms.quadratic[1 : 1 + shape.equalities].any(axis=(1, 2))
        cubic[1 : 1 + shape.equalities, -1] = is_zero
    return Polynomials(np.zeros(n), np.ones(functions), *terms[:3], cubic, 0.0)


def _is_whole(whole: Any) -> bool:
    return not isinstance(whole, bool | np.bool_) or bool(whole)


def _picks(whole: Any, rng: np.random.Generator) -> Pick:
    if np.ndim(whole) == 0:
        return lambda count: int(rng.integers(count))
    given = iter(whole)
    return lambda count: int(next(given, 0)) % count


def _validated(arguments: dict[str, Any]) -> Shape:
    given = dict(arguments)
    if given["dependent"] is None:
        has_two = isinstance(given["equalities"], Integral) and int(given["equalities"]) >= 2
        given["dependent"] = int(has_two and given["qualification"] != "mfcq")
    for name in _COUNTS:
        if not (isinstance(given[name], Integral) and int(given[name]) >= 0):
            raise InputError(f"{name} must be a whole number ≥ 0, got {given[name]!r}")
    for name, choices in (("curvature", CURVATURES), ("qualification", QUALIFICATIONS)):
        if given[name] not in choices:
            raise unknown(name, given[name], choices)
    whole = given["whole"]
    is_listed = isinstance(whole, list | tuple) and all(isinstance(it, Integral) for it in whole)
    for name in ("critical",) if is_listed else ("critical", "whole"):
        if not isinstance(given[name], bool | np.bool_):
            raise InputError(f"{name} must be True or False, got {given[name]!r}")
    shape = Shape(*(given[name] for name in Shape._fields))
    if shape.fault:
        raise InputError(shape.fault)
    if given["variables"] < shape.least_variables:
        raise InputError(f"these constraints need at least {shape.least_variables} variables")
    if not (given["scaling"] >= 1 and given["nonlinearity"] >= 0 and given["gap"] > 0):
        raise InputError("scaling must be ≥ 1, nonlinearity ≥ 0 and gap > 0")
    if shape.critical and given["variables"] == 1 and (given["bounds"] or given["chain"]):
        raise InputError("with bounds or a chain, a critical multiplier needs at least 2 variables")
    if shape.qualification == "none" and not given["nonlinearity"]:
        raise InputError("linear constraints have constant rank; 'none' needs nonlinearity > 0")
    if _is_whole(whole) and [given[it] for it in ("scaling", "gap", "bounds", "chain")] != [
        1,
        1,
        0,
        0,
    ]:
        raise InputError("a problem with whole numbers takes no scaling, gap, bounds or chain")
    return shape


def _code(arguments: dict[str, Any]) -> str:
    defaults = inspect.signature(degenerate_problem).parameters
    changed = [
        f"{k}={v!r}" for k, v in arguments.items() if k != "seed" and v != defaults[k].default
    ]
    return f"degenerate_problem({', '.join([str(arguments['seed']), *changed])})"


FAMILIES: dict[str, Callable[[int], KnownProblem]] = {
    "convex": degenerate_problem,
    "indefinite": partial(degenerate_problem, curvature="indefinite"),
    "cone": partial(degenerate_problem, curvature="cone"),
    "weak-only": partial(degenerate_problem, strong=0, deficiency=0, weak=3),
    "equalities": partial(degenerate_problem, equalities=2, curvature="indefinite"),
    "scaled": partial(degenerate_problem, scaling=100.0),
    "regular": partial(degenerate_problem, deficiency=0, weak=0),
    "bounded": partial(degenerate_problem, bounds=3),
    "sparse": partial(degenerate_problem, bounds=6, chain=120),
    "constant-rank": partial(degenerate_problem, qualification="crcq"),
    "no-qualification": partial(degenerate_problem, qualification="none"),
    "dependent": partial(
        degenerate_problem, qualification="none", equalities=2, deficiency=0, strong=2
    ),
    "critical-boundary": partial(degenerate_problem, critical=True),
    "critical-equality": partial(
        degenerate_problem,
        qualification="none",
        critical=True,
        equalities=3,
        strong=0,
        deficiency=0,
        weak=0,
    ),
}
"""Named families, each a function of the seed. `compare` takes them as generated:NAME:COUNT."""
