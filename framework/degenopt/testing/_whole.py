"""Small integer coefficients with which a problem has its shape, for printing.

The construction is that of `_real`, without a rotation. Each coefficient is picked from a few, of
which the first is the simplest, so that Hypothesis can shrink each by itself. The objective gets
just the squares that the second-order condition needs.
"""

from collections.abc import Callable

import numpy as np

from degenopt._arrays import Vector
from degenopt.testing._polyhedron import Polyhedron
from degenopt.testing._polynomials import Expansion
from degenopt.testing._shape import Shape

Pick = Callable[[int], int]
"""Given a number of choices, the index of one."""

_ANY = (0, 1, -1, 2)
_POSITIVE = (1, 2, 3)


def whole_terms(pick: Pick, shape: Shape, n: int, inactive: int, is_curved: bool) -> Expansion:
    equalities, strong, _, is_inactive = shape.masks(inactive)
    gradients = _gradients(pick, shape, n, inactive)
    multipliers, slacks = np.zeros((2, strong.size))
    multipliers[equalities] = _picked(pick, _ANY, shape.equalities)
    multipliers[strong] = _picked(pick, _POSITIVE, shape.strong)
    slacks[is_inactive] = _picked(pick, _POSITIVE, inactive)
    hessians = np.zeros((strong.size, n, n))
    if is_curved and n:
        hessians = _hessians(pick, shape, gradients)
    vertices = Polyhedron(gradients, multipliers, equalities, strong).vertices
    objective = _of_the_objective(
        pick, shape, np.tensordot(np.r_[[multipliers], vertices], hessians, 1)
    )
    return Expansion(
        np.r_[0.0, -slacks],
        -np.r_[[-multipliers @ gradients], gradients],  # z ≥ 0 reads better than z ≤ 0
        np.r_[[objective], hessians],
        multipliers,
    )


def _picked(pick: Pick, choices: tuple[int, ...], count: int) -> Vector:
    return np.array([choices[pick(len(choices))] for _ in range(count)], float)


def _gradients(pick: Pick, shape: Shape, n: int, inactive: int) -> Vector:
    independent, fixed, units = shape.independent, shape.fixed, np.eye(n)

    def combination(first: int, last: int) -> Vector:
        """With a positive sum over these coordinates, and none after them."""
        row = np.r_[_picked(pick, _ANY, last), np.zeros(n - last)]
        row[first] += max(1 - row[first:].sum(), 0)
        return np.asarray(row)

    rows = list(units[:independent])
    rows += [
        combination(0, independent) if independent else np.zeros(n) for _ in range(shape.dependent)
    ]
    rows += list(units[independent:fixed])
    rows += [combination(independent, fixed) for _ in range(shape.deficiency - shape.is_opposed)]
    if shape.is_opposed:
        weights = np.r_[_picked(pick, (1, 2), 1), _picked(pick, (0, 1), shape.rank - 1)]
        rows.append(-weights @ units[independent:fixed])
    for unit in units[fixed : fixed + shape.weak]:
        rows.append(unit + np.r_[_picked(pick, _ANY, fixed), np.zeros(n - fixed)])
    rows += [combination(fixed, n) for _ in range(shape.weak - (n - fixed))]
    rows += [combination(0, n) if n else np.zeros(0) for _ in range(inactive)]
    return np.reshape(rows, (len(rows), n))


def _monomials(pick: Pick, count: int, n: int) -> Vector:
    """The Hessians of so many terms c·zᵢ·zⱼ, in the last variable unless picked otherwise."""
    halves = np.zeros((count, n, n))
    for half in halves:
        half[-1 - pick(n), -1 - pick(n)] = _picked(pick, _ANY, 1)[0]
    return np.asarray(halves + halves.swapaxes(1, 2))


def _hessians(pick: Pick, shape: Shape, gradients: Vector) -> Vector:
    (rows, n), fixed = gradients.shape, shape.fixed
    if shape.qualification == "mfcq":
        return _monomials(pick, rows, n)
    hessians = np.tensordot(gradients, _monomials(pick, n, n), 1)
    if shape.qualification == "none" and n > fixed:
        if shape.is_opposed:
            hessians[shape.equalities + shape.strong - 1, -1, -1] += 2
        for hessian in hessians[shape.independent : shape.equalities] if fixed else ():
            hessian[0, -1] = hessian[-1, 0] = hessian[0, -1] + 1
    return hessians


def _of_the_objective(pick: Pick, shape: Shape, sums: Vector) -> Vector:
    """Its Hessian, given the constraints' at the interior multiplier and then at each vertex.

    Where the Lagrangian's is to be positive definite, it is made diagonally dominant.
    """
    n, fixed = sums.shape[1], shape.fixed
    convex = slice(0 if shape.curvature == "convex" else fixed, n)
    blocks, diagonal = sums[:, convex, convex], np.zeros(n)
    own = np.diagonal(blocks, axis1=1, axis2=2)
    lack = (1 + np.abs(blocks).sum(axis=2) - np.abs(own) - own).max(axis=0).round(9)
    diagonal[convex] = 2 * np.maximum(np.ceil(lack / 2), 0) + _picked(pick, (0, 2), lack.size)
    if shape.curvature != "convex" and fixed:
        diagonal[0] = -2 * max(sums[0, 0, 0] // 2 + 1, 0)
    hessian = np.diag(diagonal)
    if shape.curvature == "cone":  # both coordinates have one sign on it, so their product adds
        first, second = (diagonal + sums[0].diagonal())[fixed : fixed + 2]
        product = np.floor(np.sqrt(first * second)) + 1 - sums[0, fixed, fixed + 1]
        hessian[fixed, fixed + 1] = hessian[fixed + 1, fixed] = product
    return hessian
