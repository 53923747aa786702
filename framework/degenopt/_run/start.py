"""The first iterate, and the errors that can be told before iterating."""

import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Mask, Matrix, Vector, entries, largest, nonzeros, row_sizes
from degenopt._errors import InputError, UndefinedError
from degenopt._form.iterate import HUGE, Iterate
from degenopt._form.standard import HessianSource
from degenopt._method.context import Context
from degenopt._model import coerce
from degenopt._model.black_box import BlackBox
from degenopt._model.points import inside, nudged
from degenopt._model.problem import Problem
from degenopt._run.result import Result

_DRAWS = 200  # in the search for a point where all is defined; the later half range far
_GOOD_VIOLATION = 1e-6  # at which a start nearly solves the equations
# The moves off a bound that are tried first for such a start.
_SMALL_MARGINS = (1e-16, 1e-12, 1e-8, 1e-4)


def first_iterate(
    problem: Problem,
    x: ArrayLike | Result | None,
    multipliers: ArrayLike | None,
    bound_multipliers: ArrayLike | None = None,
    margin: float = 1e-2,
    search: bool = True,
    context: Context | None = None,
) -> Iterate:
    """The unscaled iterate at x, moved off any bound at which a function is undefined.

    With `search`, a start that is still undefined is replaced by one that is not, near or far.
    With a `context`, the Hessian is that of its model, and its limits hold for the evaluations.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem (see read_nl for files), got {problem!r:.60}")
    if isinstance(x, Result):
        if multipliers is None:
            multipliers = x.constraint_multipliers
            if bound_multipliers is None:
                bound_multipliers = np.where(np.isnan(z := x.bound_multipliers), 0.0, z)
        x = x.x
    problem = problem if context is None else _for_one_run(problem, context)
    iterate = Iterate.at(problem, x, multipliers, bound_multipliers)
    if context is not None:
        iterate.form.hessian_source = context.hessian_source(problem)
        if context.budget.deadline < np.inf and not _has_built_hessian(iterate, context):
            context.budget.is_spent = True
            iterate.form.hessian_source = HessianSource(lambda it: it.form.zero_hessian, False)
        if not iterate.is_finite and context.budget.is_spent:
            return iterate
    # A start that solves the equations is too good to give up for one derivative at a bound.
    is_good = (
        not iterate.is_finite
        and iterate.form.equalities
        and iterate.infeasibility <= _GOOD_VIOLATION
    )
    for gap in (*(it for it in _SMALL_MARGINS if is_good and it < margin), margin):
        if not iterate.is_finite:
            iterate = iterate.moved(inside(problem, iterate.x, gap), iterate.multipliers)
    if not iterate.is_finite:
        # If only a derivative is undefined, as that of a norm is at 0, any nearby point will do.
        nearby = iterate.moved(nudged(problem, iterate.x, margin / 10), iterate.multipliers)
        if nearby.is_finite and not _undefined_rows(iterate).any():
            iterate = nearby
        elif search and (found := _defined_point(iterate)):
            iterate = found
        else:
            _require_values(iterate)
            _blame_derivative(iterate)
    if iterate.form.knows_curvature and not problem.is_trusted:
        _require_symmetry(iterate.hessian)
    return iterate


def _has_built_hessian(start: Iterate, context: Context) -> bool:
    """Build it within the time limit, if the run is going to ask for it."""
    form = start.form
    is_asked = form.knows_curvature and not getattr(context.hessian_model, "is_differenced", False)
    if not is_asked or form.stated.oracle.build(2, -np.inf) or start.has_no_objective:
        return True
    return form.stated.oracle.build(2, context.budget.deadline)


def _for_one_run(problem: Problem, context: Context) -> Problem:
    if isinstance(problem, BlackBox):  # whoever made it wants to see what it remembers
        problem.budget.deadline, context.budget = context.budget.deadline, problem.budget
    elif problem.accuracy.is_differenced or not problem.has_hessian:
        return BlackBox(problem, context.budget)
    return problem


def stated_point(problem: Problem, x: ArrayLike | Result | None) -> Vector:
    """The point that the user gave, before it was moved into the bounds or the domain."""
    if isinstance(x, Result):
        return x.x
    return problem.x0 if x is None else coerce.vector("x0", x)


def _undefined_rows(iterate: Iterate) -> Mask:
    """Which constraints have no usable value, and lastly whether the objective has none."""
    evaluation = iterate.evaluation
    values = np.append(evaluation.values[: evaluation.problem.m], evaluation.objective)
    return np.asarray(~(np.abs(values) < HUGE))


def _defined_point(start: Iterate) -> Iterate | None:
    """A point at which all is defined, found by redrawing the variables of what is not.

    A draw is kept if it leaves no more functions undefined. Most variables of a logarithm, a root
    or a quotient want to be positive, and distinct, so the first draws are.
    """
    problem, rng = start.form.problem, np.random.default_rng(0)
    room = np.minimum(np.maximum(1.0, np.abs(start.x)), problem.upper - problem.lower)
    signs = np.where(problem.upper - start.x >= room / 2, 1.0, -1.0)
    here = start
    for draw in range(_DRAWS):
        offsets = signs * room * rng.uniform(0.1, 0.9, problem.n)
        chosen = _culprits(here)
        if draw:
            offsets *= (
                10.0 ** rng.uniform(-1, 1) if draw < _DRAWS // 2 else 10.0 ** rng.uniform(-3, 6)
            )
            offsets *= np.where(rng.random(problem.n) < draw / _DRAWS / 2, -1.0, 1.0)
            chosen &= rng.random(problem.n) < (0.5 if draw % 2 else 1.0)
        x = np.where(chosen, inside(problem, start.x + offsets, 1e-2), here.x)
        trial = start.moved(x, start.multipliers)
        if trial.is_finite:
            return trial
        if _undefined_rows(trial).sum() <= _undefined_rows(here).sum():
            here = trial
    return None


def _culprits(iterate: Iterate) -> Mask:
    """The variables that undefined functions depend on, or all if the derivatives cannot tell."""
    problem, undefined = iterate.form.problem, _undefined_rows(iterate)
    culprits = np.zeros(problem.n, bool)
    if problem.accuracy.is_exact and undefined.any() and not undefined[-1]:
        rows, columns, _ = nonzeros(iterate.evaluation.jacobian)
        culprits[columns[undefined[rows]]] = True
    return culprits if culprits.any() else ~culprits


def _undefined(function: str) -> InputError:
    return UndefinedError(
        f"{function} is NaN, infinite or beyond 1e150 at the starting point x0; start elsewhere, "
        "or add bounds that keep x where the functions are defined"
    )


def _require_values(iterate: Iterate) -> None:
    if not np.isfinite(iterate.objective):
        raise _undefined("objective")
    for row in np.flatnonzero(~(np.abs(iterate.values) < HUGE))[:1]:
        raise _undefined(f"constraints ({iterate.form.names[row]})")


def _blame_derivative(iterate: Iterate) -> None:
    for column in np.flatnonzero(~(np.abs(iterate.gradient) < HUGE))[:1]:
        raise _undefined(f"gradient (by {iterate.form.problem.variable_names[column]})")
    for row in np.flatnonzero(~(row_sizes(iterate.jacobian) < HUGE))[:1]:
        raise _undefined(f"jacobian (of {iterate.form.names[row]})")
    raise _undefined("hessian")


def _require_symmetry(hessian: Matrix) -> None:
    if largest(entries(hessian - hessian.T)) > 1e-3 * largest(entries(hessian)) + 1e-8:
        raise InputError("the result of hessian is not symmetric; return both of its triangles")
