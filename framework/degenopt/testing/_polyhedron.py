"""The set of optimal multipliers, by plain linear algebra that shares nothing with the solver."""

import math
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy
from attrs import frozen

from degenopt._arrays import Mask, Vector

# A relative singular value, or an entry of a unit vector, that is rounding error.
_RANK_TOLERANCE = 1e-10
_SINGULAR_CONDITION = 1e12  # the condition of rows whose vanishing does not determine a vertex


@frozen(eq=False, slots=False)
class Polyhedron:
    """S_λ = {λ : ∇g·(λ − interior) = 0, λ ≥ 0 on `strong`, λ = 0 off `strong` and `equalities`}.

    It is the convex hull of the `vertices`, plus the cone of the `rays`, plus the span of the
    `lines`. Each of these has one to a row.
    """

    gradients: Vector
    interior: Vector
    equalities: Mask
    strong: Mask

    @cached_property
    def null_space(self) -> Vector:
        return self._combinations(self.equalities | self.strong)

    @cached_property
    def lines(self) -> Vector:
        return self._combinations(self.equalities).T

    def _combinations(self, support: Mask) -> Vector:
        """An orthonormal basis of the weights with which these rows' gradients cancel."""
        if not support.any():
            return np.zeros((support.size, 0))
        gradients = self.gradients[support]
        sizes = np.linalg.norm(gradients, axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        basis = scipy.linalg.null_space((gradients / sizes).T, _RANK_TOLERANCE) / sizes
        result = np.zeros((support.size, basis.shape[1]))
        result[support] = np.linalg.qr(basis)[0]
        return result

    @cached_property
    def _section(self) -> Vector:
        """The part of the null space that is orthogonal to the lines. It has vertices."""
        basis = self.null_space
        if self.lines.size:
            basis = basis @ scipy.linalg.null_space(self.lines @ basis, _RANK_TOLERANCE)
        return np.where(
            np.abs(basis).max(axis=1, initial=0.0, keepdims=True) > _RANK_TOLERANCE, basis, 0.0
        )

    @cached_property
    def vertices(self) -> Vector:
        found = {}
        for zeros in combinations(np.flatnonzero(self.strong).tolist(), self._section.shape[1]):
            vertex = self._vanishing_on(list(zeros))
            if vertex is not None and (vertex[self.strong] >= 0).all():
                found[(vertex[self.strong] > 0).tobytes()] = vertex
        return np.array(list(found.values()))

    @cached_property
    def rays(self) -> Vector:
        basis, found = self._section, {}
        rows, size = np.flatnonzero(self.strong).tolist(), basis.shape[1]
        for zeros in combinations(rows, size - 1) if size else ():
            edges = scipy.linalg.null_space(
                np.r_[basis[list(zeros)], np.zeros((1, size))], _RANK_TOLERANCE
            )
            for ray in (basis @ edges[:, 0], -basis @ edges[:, 0]) if edges.shape[1] == 1 else ():
                ray[np.abs(ray) <= _RANK_TOLERANCE] = 0.0
                if (ray[self.strong] >= 0).all():
                    found[(ray[self.strong] > 0).tobytes()] = ray
        return np.reshape(list(found.values()), (len(found), self.strong.size))

    def vertex(self, seed: int) -> Vector:
        """The least one for a random cost or, where that falls along a ray, for a positive one."""
        basis, rows = self._section[self.strong], np.flatnonzero(self.strong)
        if not (size := basis.shape[1]):
            return self.interior
        rng = np.random.default_rng(seed)
        for cost in (rng.normal(size=size), rng.uniform(0.1, 1.0, rows.size) @ basis):
            found = scipy.optimize.linprog(cost, -basis, self.interior[rows], bounds=(None, None))
            if found.status == 0:
                break
        zeros: list[int] = []  # more may vanish at a degenerate vertex, but not independently
        for row in rows[np.argsort(found.slack)].tolist():
            if np.linalg.matrix_rank(self._section[[*zeros, row]], _RANK_TOLERANCE) > len(zeros):
                zeros.append(row)
        vertex = self._vanishing_on(zeros)
        assert vertex is not None
        return vertex

    def _vanishing_on(self, zeros: list[int]) -> Vector | None:
        square = self._section[zeros]
        if zeros and np.linalg.cond(square) > _SINGULAR_CONDITION:
            return None
        move = self._section @ np.linalg.solve(square, -self.interior[zeros])
        point: Vector = self.interior + move
        point[zeros] = 0.0
        point[self.strong & (np.abs(point) <= _RANK_TOLERANCE * self.interior)] = 0.0
        return point

    @cached_property
    def epsilon(self) -> float:
        if not self.strong.any():
            return math.inf
        basis = self._section[self.strong]
        cost, matrix = np.r_[np.zeros(basis.shape[1]), -1.0], np.c_[-basis, np.ones(len(basis))]
        limits = self.interior[self.strong]
        found = scipy.optimize.linprog(cost, matrix, limits, bounds=(None, None))
        return float(-found.fun) if found.status == 0 else math.inf

    def project(self, multipliers: Vector) -> Vector:
        """By least distance programming (Lawson and Hanson)."""
        basis = self.null_space
        flat: Vector = self.interior + basis @ (basis.T @ (multipliers - self.interior))
        unit = -flat[self.strong].min(initial=0.0)
        if not unit:
            return flat
        matrix = np.vstack((basis[self.strong].T, np.maximum(-flat[self.strong] / unit, -1e8)))
        matrix /= np.linalg.norm(matrix, axis=0)
        target = np.eye(len(matrix))[-1]
        residual = matrix @ scipy.optimize.nnls(matrix, target)[0] - target
        return np.asarray(flat - unit * basis @ residual[:-1] / residual[-1])


def interior_multiplier(
    gradients: Vector, slope: Vector, equalities: Mask, active: Mask
) -> Vector | None:
    """An optimal multiplier that is positive wherever any is; None if there is none.

    The (λ, s) with s·∇φ + ∇g·λ = 0 form a cone, so one LP can lift to 1 all that can be positive.
    """
    columns, is_signed = np.r_[gradients[active], [slope]], np.r_[~equalities[active], True]
    sizes = np.linalg.norm(columns, axis=1)
    sizes[sizes == 0] = 1.0
    columns, lifted = (columns / sizes[:, None]).T, np.eye(sizes.size)[is_signed]
    found = scipy.optimize.linprog(
        np.r_[np.zeros(sizes.size), -np.ones(len(lifted))],
        np.c_[-lifted, np.eye(len(lifted))],
        np.zeros(len(lifted)),
        np.c_[columns, np.zeros((len(columns), len(lifted)))],
        np.zeros(len(columns)),
        [(None, None)] * sizes.size + [(0, 1)] * len(lifted),
    )
    if found.status or found.x[-1] < 0.5:
        return None
    weights = found.x[: sizes.size] / sizes
    weights[is_signed] *= found.x[sizes.size :] > 0.5
    multipliers = np.zeros(active.size)
    multipliers[active] = weights[:-1] / weights[-1] + 0.0
    return multipliers
