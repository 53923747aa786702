"""The stabilized Newton system that every method solves."""

from collections.abc import Iterable, Iterator

import numpy as np

from degenopt._arrays import Vector, entries, magnitudes
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Analysis, KKTMatrix, LinearSolver
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._patterns import Pattern

DROPPED = 1e30
"""The softness that takes a row out of the system."""
# The search for a shift, as in Wächter and Biegler's Algorithm IC.
_FIRST_SHIFT = 1e-4
_LEAST_SHIFT = 1e-20  # their δ_w^min
_MOST_SHIFT = 1e30  # δ_w^max, at which the search gives up
_FIRST_GROWTH = 100  # κ̄_w⁺, while no shift has been needed
_SHIFT_GROWTH = 8  # κ_w⁺
_HUGE_CURVATURE = 1e3  # in a scaled problem; so much for all variables would stop the search
_LEAST_SHARE = 1e-6  # for a variable without curvature, which may need some too


class NewtonSystem:
    """K = [H + shift·I, Jᵀ; J, −diag(softness)] at an iterate, for one run.

    A row's softness is μ in stabilized SQP, and μ + slack/multiplier in a barrier method. This is
    the `KKTMatrix` of the iterate's H and J, with the bounds' rows eliminated into its diagonal.
    """

    _iterate: Iterate
    _softness: Vector
    _is_loaded = False

    def __init__(self, solver: LinearSolver, analysis: Analysis | None = None) -> None:
        self._matrix, self._last_shift = KKTMatrix(solver, analysis), 0.0

    def factorize(self, iterate: Iterate, softness: Vector, shift: float | Vector = 0.0) -> bool:
        """Factorize K, and say whether H + shift·I + Jᵀ·diag(softness)⁻¹·J is positive definite."""
        if not (self._is_loaded and softness is self._softness and iterate is self._iterate):
            form = iterate.form
            if softness.shape != (form.rows,):
                raise InputError(f"softness must have {form.rows} entries, got {softness.shape}")
            self._iterate, self._softness = iterate, softness
            self._bound_weights = 1.0 / softness[form.general :]
            self._signed_weights = form.bound_signs * self._bound_weights
            self._diagonal = form.stated.rows.onto_diagonal(self._bound_weights)
            self._matrix.load(iterate.hessian, iterate.jacobian, softness[: form.general])
        self._shift, self._is_loaded = shift, False
        is_zero = shift.__class__ is float and not shift
        return self._matrix.factorize(self._diagonal if is_zero else self._diagonal + shift)

    def reshift(self, shifts: Iterable[float], shares: Vector | None = None) -> float | None:
        """Factorize the latest K with each shift in turn, up to the first that makes it convex.

        With `shares`, each variable gets that much of the shift, and no less than K had.
        """
        least = self._shift
        for shift in shifts:
            self._is_loaded = True  # all but the shift is as it was
            own = shift if shares is None else np.maximum(shares * shift, least)
            if self.factorize(self._iterate, self._softness, own):
                return shift
        return None

    def convexify(
        self, iterate: Iterate, softness: Vector, least: float = 0.0, *, sparing: bool = False
    ) -> float | None:
        """Factorize with a shift ≥ `least` that makes K's inertia right, and return that shift.

        The search starts near the previous one (Wächter and Biegler, 2006, Algorithm IC).

        If `sparing`, a variable whose row of H is diagonally dominant gets only `least`.
        The negative curvature of one block then does not hold back a convex one.
        """
        if self.factorize(iterate, softness, least):
            return least
        shares = _shares_of_a_shift(iterate) if sparing else None
        shift = self.reshift(_growing_shifts(self._last_shift, least), shares)
        self._last_shift = shift or self._last_shift
        return shift

    def solve(self, top: Vector, bottom: Vector, refine: bool = False) -> tuple[Vector, Vector]:
        """Solve K·(Δz, Δλ) = (top, bottom) with the latest factorization."""
        iterate, form = self._iterate, self._iterate.form
        n, size = form.n, form.n + form.general
        if (solution := np.concatenate((top, bottom), dtype=float)).size != n + form.rows:
            raise InputError(f"top and bottom must have {n} and {form.rows} entries")
        if form.general == form.rows:
            solution = self._matrix.solve(solution)
        else:
            of_bounds = solution[size:]
            of_bounds *= self._bound_weights
            form.stated.rows.bound_gradients.add_to(solution, of_bounds)
            solution[:size] = self._matrix.solve(solution[:size])
            np.subtract(self._signed_weights * solution[form.bound_variables], of_bounds, of_bounds)
        primal, dual = solution[:n], solution[n:]
        if not refine:
            return primal, dual
        more_primal, more_dual = self.solve(
            top - iterate.hessian.dot(primal) - self._shift * primal - iterate.transposed.dot(dual),
            bottom - iterate.jacobian.dot(primal) + self._softness * dual,
        )
        return primal + more_primal, dual + more_dual


def _growing_shifts(last: float, least: float) -> Iterator[float]:
    shift = max(last / 3 if last else _FIRST_SHIFT, 4 * least, _LEAST_SHIFT)
    while shift < _MOST_SHIFT:
        yield shift
        shift *= _SHIFT_GROWTH if last else _FIRST_GROWTH


def _shares_of_a_shift(iterate: Iterate) -> Vector | None:
    """By Gershgorin's theorem, diagonally dominant rows cause no negative curvature.

    With pairs, a few products often have huge multipliers. Then each row gets the share that it
    lacks. On other problems that is faster too, but has solved fewer.
    """
    if isinstance(hessian := iterate.hessian, SparsePlusLowRank):
        return None
    own = Pattern.of(hessian).diagonal(entries(hessian))
    lacks = magnitudes(hessian).dot(np.ones(own.size)) - own - own
    shares = 1.0 - (lacks < 0)
    if iterate.form.original.stated_pairs and (most := lacks.max()) > _HUGE_CURVATURE:
        shares *= np.maximum(lacks / most, _LEAST_SHARE)
    return np.asarray(shares)
