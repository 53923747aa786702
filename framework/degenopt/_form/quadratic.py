"""The stabilized quadratic program, and its reduction to the one kind that backends solve."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import sparse

from degenopt._arrays import EPSILON, Mask, Matrix, Vector
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.standard import HessianSource, StandardForm
from degenopt._form.values import Step
from degenopt._lazy import once
from degenopt._model.problem import Problem

BOUND_SOFTNESS = 1e-18
"""Bounds are never to be crossed, and are independent, so they are left all but unstabilized."""


@frozen(eq=False, slots=False)
class QuadraticProgram:
    """The stabilized subproblem at an iterate. In the form of Li and Qi::

        minimize    ∇φ·Δz + ½ Δz·(H + shift·I)Δz + ½ λ⁺·Mλ⁺
        subject to  g + g′Δz − M(λ⁺ − center) ≤ 0   (= 0 in the equality rows)
                    lower ≤ Δz ≤ upper

    A program is *plain* if M is diagonal, Δz has no bounds, and H and g are the iterate's.
    `context.qp.solve` restates any other as a plain one, so a backend need know no other kind.

    Parameters
    ----------
    softness
        M: a vector of μᵢ > 0 for its diagonal, or a positive semidefinite matrix, dense or
        sparse, which couples no bound's row with another row.
    hessian, values
        H and g, if they are not the iterate's.
    lower, upper
        Numbers or vectors, with lower < 0 < upper.

    Examples
    --------
    The Newton step for min (z − 5)² is 5, unless it is bounded:

    >>> from degenopt.protocols import Context
    >>> iterate, none = Iterate.at(Problem(lambda z: (z[0] - 5) ** 2, [0.0])), np.zeros(0)
    >>> program = QuadraticProgram(iterate, none, none, hessian=2 * np.eye(1), upper=2.0)
    >>> context = Context()
    >>> context.qp.solve(program, context).direction.round(6)
    array([2.])
    """

    iterate: Iterate
    center: Vector
    softness: Matrix
    shift: float = 0.0
    _hessian: Matrix | None = field(default=None, kw_only=True, alias="hessian")
    _values: Vector | None = field(default=None, kw_only=True, alias="values")
    lower: Vector | float = field(default=-math.inf, kw_only=True)
    upper: Vector | float = field(default=math.inf, kw_only=True)

    @property
    def hessian(self) -> Matrix:
        return self.iterate.hessian if self._hessian is None else self._hessian

    @property
    def values(self) -> Vector:
        return self.iterate.values if self._values is None else self._values

    @once
    def is_plain(self) -> bool:
        is_own = self._hessian is not None or self._values is not None
        return not (is_own or self._is_bounded) and self.softness.ndim == 1

    @property
    def _is_bounded(self) -> bool:
        lower, upper = self.lower, self.upper
        are_numbers = isinstance(lower, float) and isinstance(upper, float)
        return not (are_numbers and lower == -math.inf and upper == math.inf)

    def through(self, solve: Callable[["QuadraticProgram"], Step | None]) -> Step | None:
        """This program's solution, from a function that solves plain ones.

        The program is itself a problem, whose iterate at Δz = 0 has the data wanted, and whose
        bounds are the step's. With M = D + BBᵀ, the unknowns w = Bᵀ(λ⁺ − center) leave only D.
        If a backend has to raise the shift by δ, that also divides BBᵀ by 1 + δ.
        """
        if self.is_plain:
            return solve(self)
        form = self.iterate.form
        if self.hessian.shape != (form.n, form.n) or self.values.size != form.rows:
            raise InputError(f"the program needs a {form.n}×{form.n} hessian, {form.rows} values")
        if self.softness.ndim == 1 and not self._is_bounded:
            start = self.iterate.with_multipliers(self.iterate.multipliers)
            start.objective, start.values = self.iterate.objective, self.values
            start.violation = np.maximum(self.values, form.stated.rows.floors)
            start.hessian = form.stored(self.hessian)
            return solve(QuadraticProgram(start, self.center, self.softness, self.shift))
        diagonal, factor = _split(self.softness, form)
        origin = _as_a_problem(self, factor)
        model = origin.form
        # Each row of the model is one of ours, or −1 where a step bound is the tighter.
        rows = np.r_[: form.general, _bound_rows(self, model)]

        def taken(ours: Vector, otherwise: float) -> Vector:
            return np.asarray(np.append(ours, otherwise)[rows])

        start = origin.with_multipliers(taken(self.iterate.multipliers, 0))
        center, softness = taken(self.center, 0.0), taken(diagonal, BOUND_SOFTNESS)
        if (step := solve(QuadraticProgram(start, center, softness, self.shift))) is None:
            return None
        multipliers = np.zeros(form.rows + 1)
        multipliers[rows] = step.multipliers
        return Step(step.direction[: form.n], multipliers[:-1], step.shift)


def _split(softness: Matrix, form: StandardForm) -> tuple[Vector, sparse.csr_array]:
    """D > 0 and B with M = D + BBᵀ, where B has a row for each row of g that is no bound."""
    k = form.general
    if softness.ndim == 1:
        return softness, sparse.csr_array((k, 0))
    from scipy.sparse.csgraph import connected_components

    matrix = sparse.csr_array(softness)
    if matrix.shape != (form.rows, form.rows):
        raise InputError(f"softness must have a row and a column for each of {form.rows} rows")
    diagonal, columns = matrix.diagonal(), [sparse.csr_array((k, 0))]
    labels = connected_components(matrix != 0, directed=False)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.flatnonzero(labels == label)
        values, vectors = np.linalg.eigh(matrix[block][:, block].toarray())
        rounding = block.size * EPSILON * values[-1]
        if block[-1] >= k or values[0] < -10 * rounding:
            raise InputError("softness must be positive semidefinite, and couple no bound's row")
        diagonal[block] = least = max(values[0], rounding)
        kept = values > least + 10 * rounding
        factor = vectors[:, kept] * np.sqrt(values[kept] - least)
        columns.append(sparse.eye_array(k, format="csc")[:, block] @ sparse.csr_array(factor))
    return np.maximum(diagonal, BOUND_SOFTNESS), sparse.hstack(columns, format="csr")


def _bound_rows(program: QuadraticProgram, model: StandardForm) -> Vector:
    form = program.iterate.form
    by_side = np.full((2, model.n), -1)
    by_side[1 * (form.bound_signs > 0), form.bound_variables] = np.arange(form.general, form.rows)
    rows = by_side[1 * (model.bound_signs > 0), model.bound_variables]
    slacks = np.append(-program.values, np.inf)[rows]
    return np.where(slacks <= np.abs(model.limit[model.general :]), rows, -1)


def _as_a_problem(program: QuadraticProgram, factor: sparse.csr_array) -> Iterate:
    """The iterate at 0 of the program in (Δz, w)."""
    iterate, form, (k, added) = program.iterate, program.iterate.form, factor.shape
    lower, upper = np.full(form.n + added, -np.inf), np.full(form.n + added, np.inf)
    lower[: form.n], upper[: form.n] = program.lower, program.upper
    if not ((lower < 0) & (upper > 0)).all():
        raise InputError("the bounds of a step must have lower < 0 < upper")
    slacks, is_upper = -program.values[form.general :], form.bound_signs > 0
    np.minimum.at(upper, form.bound_variables[is_upper], slacks[is_upper])
    np.maximum.at(lower, form.bound_variables[~is_upper], -slacks[~is_upper])
    lower[form.fixed] = upper[form.fixed] = 0.0

    slope, hessian, matrix = iterate.gradient, program.hessian, iterate.jacobian[:k]
    if added:
        slope = np.concatenate((slope, program.center[:k] @ factor))
        hessian = _extended(hessian, np.full(added, 1 - program.shift))
        matrix = sparse.hstack((sparse.csr_array(matrix), -factor), format="csr")
    rows = matrix, program.values[:k], form.is_equality[:k]
    return quadratic_at_zero(hessian, slope, *rows, lower=lower, upper=upper)


def quadratic_at_zero(
    hessian: Matrix, slope: Vector, matrix: Matrix, values: Vector, is_equality: Mask, **box: Any
) -> Iterate:
    """The iterate, for a backend, of min slope·d + ½ d·Hd with values + matrix·d ≤ 0 or = 0."""
    form = StandardForm(
        Problem(
            lambda d: d.dot(hessian @ d / 2 + slope),
            np.zeros(slope.size),
            gradient=lambda d: hessian @ d + slope,
            constraints=lambda d: matrix @ d + values,
            jacobian=lambda _: matrix,
            constraint_lower=np.where(is_equality, 0.0, -np.inf),
            **box,
        )
    )
    form.hessian_source = HessianSource(lambda _: hessian, True)
    return Iterate(form, form.evaluation(np.zeros(form.n)), np.zeros(form.rows))


def _extended(hessian: Matrix, diagonal: Vector) -> Matrix:
    """The block diagonal matrix of the two."""
    if isinstance(hessian, SparsePlusLowRank):
        factors = np.pad(hessian.factors, ((0, 0), (0, diagonal.size)))
        return SparsePlusLowRank(_extended(hessian.base, diagonal), factors, hessian.signs)
    return sparse.block_diag(
        (sparse.csr_array(hessian), sparse.diags_array(diagonal)), format="csr"
    )
