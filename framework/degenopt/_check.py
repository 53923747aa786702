"""`check_optimality`: the verdict on any solver's answer."""

from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from degenopt._arrays import Matrix, Vector
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Analysis
from degenopt._form.standard import HessianSource, StandardForm
from degenopt._local.branches import BranchConditions, conditions_at
from degenopt._local.conditions import DEFAULT_TOL, Conditions
from degenopt._local.cone import own_system
from degenopt._local.estimates import estimates
from degenopt._local.given import scaled_iterate
from degenopt._method.context import Context
from degenopt._model import coerce
from degenopt._model.black_box import BlackBox
from degenopt._model.problem import Problem
from degenopt._model.sampled import Budget
from degenopt._run.result import Result
from degenopt._solve import check_options
from degenopt._verdict.pairs import judge_any
from degenopt._verdict.verdict import Verdict


def check_optimality(
    problem: Problem,
    x: ArrayLike | Result,
    multipliers: ArrayLike | None = None,
    *,
    tol: float = DEFAULT_TOL,
    use_hessian: bool = True,
) -> Verdict:
    """Whether a point is optimal, by the rule behind every success of `solve`.

    The verdict depends on the problem's functions and limits, the point, its multipliers and `tol`,
    and on nothing else. The KKT conditions must hold to `tol` in the problem's own units, less the
    rounding error measured at the point; each constraint must hold to √tol of its own terms; and no
    better point may be found along Newton's direction, or along flat or negative curvature.

    Parameters
    ----------
    x, multipliers
        The point, and the constraints' multipliers in f + y·c, which are estimated if left out.
        A `Result` gives both. The bounds' multipliers follow from them.
    use_hessian
        False samples the curvature instead, as a run with a quasi-Newton model does.

    Examples
    --------
    >>> problem = Problem(lambda x: x[0] ** 3, [1.0], gradient=lambda x: 3 * x**2, lower=-2)
    >>> check_optimality(problem, [0.0]).better, check_optimality(problem, [-2.0]).is_optimal
    (array([-2.]), True)
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem (see read_nl for files), got {problem!r:.60}")
    check_options({}, tol=tol)
    if isinstance(x, Result):
        multipliers = x.constraint_multipliers if multipliers is None else multipliers
        x = x.x
    point = coerce.finite_vector("x", x, problem.n)
    with np.errstate(all="ignore"):
        if problem.accuracy.is_differenced and not isinstance(problem, BlackBox):
            problem = BlackBox(problem, Budget())
        if multipliers is None:
            multipliers = _estimated(problem, point, tol)
        y = coerce.finite_vector("multipliers", multipliers, problem.m)
        system = own_system(analysis := Analysis())
        verdict, _ = judge_any(conditions_at(problem, point, y, tol), tol, use_hessian, system)
    analysis.release()
    return verdict


def _estimated(problem: Problem, x: Vector, tol: float) -> Vector:
    """The multipliers with the least KKT error, from fits in the point's scaling and in none."""
    if problem.pairs:
        problem = BranchConditions(problem, x, np.zeros(problem.m), tol).at_the_corner(False)
    conditions = Conditions.of(problem, x, np.zeros(problem.m))
    if not problem.m or conditions.error == np.inf:
        return conditions.y
    stated, best, least = conditions.stated, conditions.y, np.inf
    unscaled = Iterate(form := StandardForm.of(stated), conditions.at, np.zeros(form.rows))
    for iterate in (scaled_iterate(conditions, None), unscaled):
        identity = iterate.form.stored(sparse.eye_array(problem.n, format="csr"))
        iterate.form.hessian_source = HessianSource(partial(_constant, identity), False)
        # A fit weighs each slack by its square, so it may lean on a row that is only just inactive.
        form = iterate.form
        slacks = -iterate.values / form.user_factors - conditions.rounding[form.source]
        is_inactive = (slacks > tol) & ~form.is_equality
        fits = (estimates(iterate, Context("polish"), it) for it in (False, is_inactive))
        for estimate in chain.from_iterable(fits):
            y = estimate.user_multipliers[0]
            if (error := Conditions(stated, conditions.at, y, x).error_at(tol)) < least / 2:
                best, least = y, error
        if least <= tol:
            break
    return best


def _constant(matrix: Matrix, _: Iterate) -> Matrix:
    return matrix
