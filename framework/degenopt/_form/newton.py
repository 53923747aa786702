"""The stabilized Newton system that every method solves."""

from typing import Protocol

import numpy as np
from scipy import sparse

from degenopt._arrays import (
    Matrix,
    Vector,
    distinct,
    magnitudes,
    same_pattern,
    totals,
    with_entries,
)
from degenopt._form.iterate import Iterate
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.standard import StandardForm

DROPPED = 1e30
"""The softness that takes a row out of the system."""
_FLOORS = 1e-12, 1e-9, 1e-6  # the softnesses to try in turn when rounding has swamped the given one
# The search for a shift, as in Wächter and Biegler's Algorithm IC.
_FIRST_SHIFT = 1e-4
_LEAST_SHIFT = 1e-20  # their δ_w^min
_MOST_SHIFT = 1e30  # δ_w^max, at which the search gives up
_FIRST_GROWTH = 100  # κ̄_w⁺, while no shift has been needed
_GROWTH = 8  # κ_w⁺
_MANY_ROWS = 40  # in a dense system, at which eliminating the soft ones saves time
_SOFT = 1e-2  # a softness at which that loses next to no digits


class Factorization(Protocol):
    """The factors of one symmetric matrix. They hold until passed as `previous` to `factorize`."""

    @property
    def negatives(self) -> int:
        """The number of negative eigenvalues."""

    def solve(self, rhs: Vector) -> Vector:
        """The solution, in a new array. `rhs` may be overwritten."""


class LinearSolver(Protocol):
    """A backend for symmetric indefinite systems, whose inertia must be right."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        """Factorize a matrix given by its upper triangle; None if it is singular.

        The matrix is a dense array or in CSC format with its whole diagonal stored. The first
        `primal` rows are the Hessian's. `previous`, if any, factorized a matrix of the same
        pattern and may be overwritten.
        """


class Analysis:
    """The sparsity analysis of K, for the systems of one run and of a warm start after it.

    A pattern is only read, so all share it. Factors are overwritten, so only those of a run that
    has ended are handed on, and only once.
    """

    def __init__(self) -> None:
        self.pattern: _Pattern | None = None
        self._latest: list[tuple[object, _Pattern, Factorization]] = []
        self._spare: list[tuple[object, _Pattern, Factorization]] = []

    def continue_from(self, earlier: "Analysis") -> None:
        self.pattern, self._spare = earlier.pattern, earlier._latest

    def keep(self, solver: object, pattern: "_Pattern", factors: Factorization) -> None:
        """The last two are those of the method's system and of the driver's."""
        others = [it for it in self._latest if it[2] is not factors]
        self._latest = [*others[-1:], (solver, pattern, factors)]

    def spare_factors(self, solver: object, pattern: "_Pattern") -> Factorization | None:
        self._spare = [it for it in self._spare if it[0] is solver and it[1] is pattern]
        return self._spare.pop()[2] if self._spare else None


class NewtonSystem:
    """K = [H + shift·I, Jᵀ; J, −diag(softness)] at an iterate, for one run.

    A row's softness is μ in stabilized SQP, and μ + slack/multiplier in a barrier method. Where
    it is positive, dependent rows of J do not make K singular. The bounds' rows are eliminated
    before factorizing, and so are the soft rows of a dense system that has many.
    """

    def __init__(self, solver: LinearSolver, analysis: Analysis | None = None) -> None:
        self._solver, self._analysis = solver, analysis or Analysis()
        self._kind = getattr(solver, "counted_component", solver)
        self._pattern: _Pattern | None = None
        self._factors: Factorization | None = None
        self._reusable: Factorization | None = None
        self._last_shift = 0.0

    def factorize(self, iterate: Iterate, softness: Vector, shift: float | Vector = 0.0) -> bool:
        """Factorize K, and say whether H + shift·I + Jᵀ·diag(softness)⁻¹·J is positive definite."""
        form = iterate.form
        k = form.general
        self._iterate, self._softness, self._shift = iterate, softness, shift
        self._bound_weights = 1.0 / softness[k:]
        diagonal = totals(form.bound_variables, self._bound_weights, form.n) + shift
        if form.fixed.size:
            diagonal[form.fixed] = 1.0
        assemble = self._dense if form.small else self._sparse
        general = softness[:k]
        for floor in _FLOORS:
            upper = assemble(iterate, diagonal, general)
            factors = self._solver.factorize(upper, form.n, self._reusable)
            self._reusable = factors or self._reusable
            if factors and self._pattern:
                self._analysis.keep(self._kind, self._pattern, factors)
            if factors is not None and isinstance(iterate.hessian, SparsePlusLowRank):
                factors = _Updated(factors, iterate.hessian, upper.shape[0])
            excess = -1 if factors is None else factors.negatives - (upper.shape[0] - form.n)
            self._factors = factors or self._factors
            if excess >= 0:
                return excess == 0
            if not k or (factors is None and general.min() >= _FLOORS[0]):
                break
            general = np.maximum(general, floor)
        return False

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
        shares = _shares_of_a_shift(iterate.hessian) if sparing else 1.0
        last = self._last_shift
        shift = max(last / 3 if last else _FIRST_SHIFT, 4 * least, _LEAST_SHIFT)
        while shift < _MOST_SHIFT:
            if self.factorize(iterate, softness, np.maximum(shares * shift, least)):
                self._last_shift = shift
                return shift
            shift *= _GROWTH if last else _FIRST_GROWTH
        return None

    def solve(self, top: Vector, bottom: Vector, refine: bool = False) -> tuple[Vector, Vector]:
        """Solve K·(Δz, Δλ) = (top, bottom) with the latest factorization."""
        assert self._factors is not None, "factorize first"
        iterate, softness = self._iterate, self._softness
        form = iterate.form
        n, k, columns, signs = form.n, form.general, form.bound_variables, form.bound_signs
        weighted = bottom[k:] * self._bound_weights
        reduced = top + totals(columns, signs * weighted, n)
        dual = np.empty(form.rows)
        if form.small and self._kept is not None:
            kept, condensed = self._kept
            solution = self._factors.solve(
                np.concatenate((reduced + bottom[:k].dot(condensed), bottom[kept]))
            )
            dual[:k] = condensed.dot(solution[:n]) - bottom[:k] / softness[:k]
            dual[kept] = solution[n:]
        else:
            solution = self._factors.solve(np.concatenate((reduced, bottom[:k])))
            dual[:k] = solution[n:]
        primal = solution[:n]
        dual[k:] = signs * primal[columns] * self._bound_weights - weighted
        if not refine:
            return primal, dual
        jacobian = iterate.jacobian
        more_primal, more_dual = self.solve(
            top - iterate.hessian.dot(primal) - self._shift * primal - iterate.transposed.dot(dual),
            bottom - jacobian.dot(primal) + softness * dual,
        )
        return primal + more_primal, dual + more_dual

    def _dense(self, iterate: Iterate, diagonal: Vector, softness: Vector) -> Matrix:
        n, hessian, jacobian = diagonal.size, iterate.hessian, iterate.jacobian[: softness.size]
        self._kept = None
        if softness.size > _MANY_ROWS:
            soft = softness > _SOFT
            if soft.any():
                condensed = jacobian * (soft / softness)[:, None]
                kept = (~soft).nonzero()[0]
                self._kept = kept, condensed
                hessian = hessian + jacobian.T.dot(condensed)
                jacobian, softness = jacobian[kept], softness[kept]
        size = n + softness.size
        upper = np.zeros((size, size))
        upper[:n, :n] = hessian
        upper[:n, n:] = jacobian.T
        upper.ravel()[:: size + 1] += np.concatenate((diagonal, -softness))
        return upper

    def _sparse(self, iterate: Iterate, diagonal: Vector, softness: Vector) -> Matrix:
        hessian, jacobian = iterate.hessian, iterate.jacobian
        if isinstance(hessian, SparsePlusLowRank):
            hessian = hessian.base
        if self._pattern is None or not self._pattern.fits(iterate.form, hessian, jacobian):
            analysis, pattern = self._analysis, self._analysis.pattern
            if pattern is None or not pattern.fits(iterate.form, hessian, jacobian):
                pattern = analysis.pattern = _Pattern(iterate.form, hessian, jacobian)
            self._pattern, self._reusable = pattern, analysis.spare_factors(self._kind, pattern)
        return self._pattern.fill(hessian, jacobian, np.concatenate((diagonal, -softness)))


def _shares_of_a_shift(hessian: Matrix) -> Vector | float:
    """By Gershgorin's theorem, diagonally dominant rows cause no negative curvature."""
    if isinstance(hessian, SparsePlusLowRank):
        return 1.0
    diagonal = hessian.diagonal()
    is_dominant = 2 * diagonal > magnitudes(hessian).dot(np.ones(diagonal.size))
    return np.where(is_dominant, 0.0, 1.0)


class _Updated:
    """The factors of K with a Hessian's low-rank part, from those without (Woodbury's formula)."""

    def __init__(self, factors: Factorization, hessian: SparsePlusLowRank, size: int) -> None:
        self._factors, signs = factors, hessian.signs
        self._rows = np.pad(hessian.factors, ((0, 0), (0, size - hessian.shape[0])))
        self._solved = np.reshape([factors.solve(row.copy()) for row in self._rows], (-1, size))
        schur = np.nan_to_num(-np.diag(signs) - self._rows.dot(self._solved.T))
        values, vectors = np.linalg.eigh(schur)
        self._inverse = (vectors / values).dot(vectors.T)
        self.negatives = factors.negatives + int(np.sum(values < 0)) - int(np.sum(signs > 0))

    def solve(self, rhs: Vector) -> Vector:
        solution = self._factors.solve(rhs)
        return np.asarray(solution + self._inverse.dot(self._rows.dot(solution)).dot(self._solved))


class _Pattern:
    """Where each entry of H, of J and of the diagonal goes in K's upper triangle."""

    def __init__(self, form: StandardForm, hessian: sparse.csr_array, jacobian: sparse.csr_array):
        self._hessian, self._jacobian = hessian, jacobian
        n, k = form.n, form.general
        size = n + k
        hessian_rows = np.repeat(np.arange(n), np.diff(hessian.indptr))
        self._upper = np.flatnonzero(hessian_rows <= hessian.indices)
        self._general = jacobian.indptr[k]
        constraints = np.repeat(np.arange(n, size), np.diff(jacobian.indptr[: k + 1]))
        rows = np.r_[hessian_rows[self._upper], jacobian.indices[: self._general], :size]
        columns = np.r_[hessian.indices[self._upper], constraints, :size]
        keys, self._slots = distinct(columns.astype(np.int64) * size + rows)
        starts = np.searchsorted(keys, np.arange(size + 1) * size)
        self._matrix = sparse.csc_array((np.zeros(keys.size), keys % size, starts), (size, size))

    def fits(self, form: StandardForm, hessian: Matrix, jacobian: Matrix) -> bool:
        return (
            form.n + form.general == self._matrix.shape[0]
            and same_pattern(hessian, self._hessian)
            and same_pattern(jacobian, self._jacobian)
        )

    def fill(
        self, hessian: sparse.csr_array, jacobian: sparse.csr_array, diagonal: Vector
    ) -> Matrix:
        values = np.concatenate(
            (hessian.data[self._upper], jacobian.data[: self._general], diagonal)
        )
        return with_entries(self._matrix, totals(self._slots, values, self._matrix.data.size))
