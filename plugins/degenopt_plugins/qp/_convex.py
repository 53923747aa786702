"""The Li–Qi QP as a convex solver can take it: shifted, scaled and convexified."""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from degenopt.protocols import (
    DROPPED,
    Mask,
    NewtonSystem,
    QuadraticProgram,
    SparsePlusLowRank,
    Step,
    Vector,
    dense,
    entries,
    largest,
)

_PENALTIES = (
    0.0,
    1e1,
    1e3,
)  # relative to the Hessian; the least that convexifies costs fewest digits
_LEAST_SOFTNESS = 1e-9  # its root is an entry of the matrix
_SHIFT_CUT = 1.5  # in the search for the least shift, which makes the fastest proximal steps
_SHIFT_MARGIN = 1.2  # above that least one, so that the QP is not nearly singular


class ConvexQP:
    """The program with its `held` rows as equalities, and the rows that are not `kept` left out.

    As printed, the QP has a solution of size η and data of size 1, so that a solver's absolute
    tolerances would cost the fast rate. Holding a row takes its multiplier out of the data. What
    is left is solved for in the `unit` of the residual, each multiplier scaled to curvature 1.

    Adding ρ‖held rows' residual‖² changes no feasible point's cost, and makes the QP convex
    wherever the Hessian is positive definite along those rows. Elsewhere `shift` grows.
    """

    def __init__(self, program: QuadraticProgram, held: Mask, kept: Mask, unit: float) -> None:
        self._program, self._held, self._unit = program, held, unit
        iterate, form = program.iterate, program.iterate.form
        is_bound = np.arange(form.rows) >= form.general
        self._rows = np.flatnonzero(kept & ~is_bound)
        self._bounds = np.flatnonzero(kept & is_bound)
        self.size = form.n + self._rows.size
        self._softness = np.where(is_bound, 0.0, np.maximum(program.softness, _LEAST_SOFTNESS))
        self._limits = -(iterate.values + program.softness * program.center * ~held) / unit
        self._curvature = max(largest(entries(iterate.hessian)), 1.0)

    def convexify(self, system: NewtonSystem, definite: float) -> bool:
        """Choose ρ and `shift`, so that the least curvature is `definite` relative to the Hessian.

        What is added for that alone is not counted in the shift, since sharpening undoes it.
        """
        program, least = self._program, definite * self._curvature
        penalties = _PENALTIES if self._held.any() else _PENALTIES[:1]
        self.shift = program.shift
        for added, penalty in product((0.0, 2 * least), penalties):
            self._penalty, self._diagonal = penalty * self._curvature, program.shift + added
            softness = np.full(self._held.size, DROPPED)
            softness[self._held] = self._softness[self._held] + 1 / (self._penalty + 1 / DROPPED)
            if system.factorize(program.iterate, softness, self._diagonal - least):
                return True
        shift = system.convexify(program.iterate, softness, program.shift + 2 * least)
        if shift is None:
            return False
        lowest = program.shift + least
        while shift > 2 * lowest and system.factorize(
            program.iterate, softness, shift / _SHIFT_CUT
        ):
            shift /= _SHIFT_CUT
        self.shift = self._diagonal = _SHIFT_MARGIN * shift
        return True

    def data(self, anchor: Vector, is_sparse: bool) -> list[Any]:
        """P, q, G, h, A, b, lb and ub. The added curvature pulls Δz to the anchor."""
        program, iterate, rows = self._program, self._program.iterate, self._rows
        n, form, is_held = iterate.x.size, iterate.form, self._held[rows]
        hessian = iterate.hessian
        hessian = dense(hessian) if isinstance(hessian, SparsePlusLowRank) else hessian
        lower, upper = np.full(n + rows.size, -np.inf), np.full(n + rows.size, np.inf)
        variables = form.bound_variables[self._bounds - form.general]
        signs = form.bound_signs[self._bounds - form.general]
        ends, is_fixed = signs * self._limits[self._bounds], self._held[self._bounds]
        lower[variables[signs < 0]], upper[variables[signs > 0]] = ends[signs < 0], ends[signs > 0]
        lower[variables[is_fixed]] = upper[variables[is_fixed]] = ends[is_fixed]

        diagonal = np.r_[np.full(n, self._diagonal), np.ones(rows.size)]
        cost = iterate.gradient + iterate.transposed.dot(program.center * self._held)
        cost -= (self._diagonal - program.shift) * anchor
        cost = np.r_[cost / self._unit, np.zeros(rows.size)]
        diagonal[variables[is_fixed]] += self._penalty
        cost[variables[is_fixed]] -= self._penalty * ends[is_fixed]
        roots = -np.sqrt(self._softness[rows])
        if form.small:
            matrix = np.hstack((iterate.jacobian[rows], np.diag(roots)))
            square = np.pad(hessian, (0, rows.size)) + np.diag(diagonal)
        else:
            matrix = sparse.hstack((iterate.jacobian[rows], sparse.diags_array(roots)), "csr")
            square = sparse.block_diag(
                (sparse.csr_array(hessian), sparse.csr_array((rows.size,) * 2))
            )
            square = square + sparse.diags_array(diagonal)
        limits = self._limits[rows]
        if self._penalty:
            square = square + self._penalty * (matrix[is_held].T @ matrix[is_held])
            cost -= self._penalty * (matrix[is_held].T @ limits[is_held])

        formatted = sparse.csc_matrix if is_sparse else dense
        blocks: list[Any] = [formatted(square), cost]
        for chosen in (~is_held, is_held):
            blocks += [formatted(matrix[chosen]), limits[chosen]] if chosen.any() else [None, None]
        return [*blocks, lower, upper] if self._bounds.size else blocks

    def step(self, solution: Any) -> Step:
        """From what qpsolvers returns. The multipliers of held rows may have the wrong sign."""
        program, form, is_held = self._program, self._program.iterate.form, self._held[self._rows]
        duals = np.zeros(form.rows)
        for chosen, found in ((~is_held, solution.z), (is_held, solution.y)):
            if chosen.any():
                duals[self._rows[chosen]] = found
        if self._bounds.size:
            at = self._bounds - form.general
            duals[self._bounds] = form.bound_signs[at] * solution.z_box[form.bound_variables[at]]
        duals = np.where(self._held, duals, np.maximum(duals, 0.0))
        multipliers = program.center * self._held + self._unit * duals
        return Step(self._unit * solution.x[: form.n], multipliers, self.shift)
