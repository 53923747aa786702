"""Random real coefficients with which a problem has its shape by construction.

- The strongly active gradients have coordinates that sum to 1 in their part, and the weakly
  active ones a positive sum in the free part. So MFCQ holds, and no optimal multiplier is
  positive on a weakly active row. An opposed row or a dependent equality then breaks MFCQ.
- The objective's gradient is minus a combination that is positive on every strongly active row.
- Each active row is its gradient times one common map of z, so that all ranks are constant and
  the Lagrangian's Hessian is the same for every optimal multiplier. It is prescribed, with
  curvature at least 1 on the critical cone.
- Unless ranks are to stay constant, rows also get Hessians of their own. Those lower that
  curvature by at most ½, however far the multiplier set reaches.
"""

import numpy as np

from degenopt._arrays import Vector
from degenopt.testing._polynomials import Expansion
from degenopt.testing._shape import Shape


def real_terms(
    rng: np.random.Generator, shape: Shape, n: int, inactive: int, nonlinearity: float, gap: float
) -> Expansion:
    equalities, strong, _, is_inactive = shape.masks(inactive)
    gradients, rows = _gradients(rng, shape, n, inactive), strong.size
    multipliers = rng.uniform(0.5, 1.5, rows) * (equalities | strong)
    multipliers[equalities] *= rng.choice([-1, 1], shape.equalities)
    slacks = gap * rng.uniform(0.5, 1.0, rows) * is_inactive
    hessians = nonlinearity * np.tensordot(gradients, _symmetric(rng, n, n), 1)
    hessians += _own_hessians(rng, shape, n, multipliers, nonlinearity)
    lagrangian = _prescribed_hessian(rng, shape, n)
    return Expansion(
        np.r_[0.0, -slacks],
        np.r_[[-multipliers @ gradients], gradients],
        np.r_[[lagrangian - np.tensordot(multipliers, hessians, 1)], hessians],
        multipliers,
    )


def _gradients(rng: np.random.Generator, shape: Shape, n: int, inactive: int) -> Vector:
    _, strong, weak, is_inactive = shape.masks(inactive)
    independent, free = shape.independent, n - shape.fixed
    gradients = 0.3 * rng.uniform(-1, 1, (strong.size, n))
    gradients[:independent] = np.eye(independent, n)
    gradients[independent : shape.equalities] *= 3 * (np.arange(n) < independent)
    own_part = _summing_to_one(rng, shape.strong, shape.rank)
    gradients[strong, independent:] = np.c_[own_part, np.zeros((shape.strong, free))]
    gradients[weak, shape.fixed :] = _summing_to_one(rng, shape.weak, free)
    gradients[is_inactive] *= 3
    if shape.is_opposed:
        weights = rng.uniform(0.5, 1.5, shape.rank) / shape.rank
        gradients[shape.equalities + shape.strong - 1] = -weights @ gradients[strong][: shape.rank]
    return gradients


def _summing_to_one(rng: np.random.Generator, count: int, size: int) -> Vector:
    """Unit vectors, and after them mixtures that may lie outside their convex hull."""
    if not count:
        return np.zeros((0, size))
    extra = rng.uniform(-0.6, 0.6, (max(count - size, 0), size))
    return np.asarray(
        np.r_[np.eye(min(count, size), size), extra - extra.mean(1, keepdims=True) + 1 / size]
    )


def _symmetric(rng: np.random.Generator, count: int, n: int) -> Vector:
    """Matrices of norm 1."""
    matrices = rng.normal(size=(count, n, n))
    matrices += np.swapaxes(matrices, -1, -2)
    norms = np.linalg.norm(matrices, 2, (-2, -1), keepdims=True) if n else 1.0
    return np.asarray(matrices / norms)


def _own_hessians(
    rng: np.random.Generator, shape: Shape, n: int, multipliers: Vector, size: float
) -> Vector:
    active = shape.equalities + shape.strong + shape.weak
    equalities, strong, _, inactive = shape.masks(multipliers.size - active)
    matrices = _symmetric(rng, multipliers.size, n)
    if shape.qualification == "mfcq":  # the strongly active multipliers have a constant sum
        sizes = np.where(strong, min(size, 0.25 / max(multipliers[strong].sum(), 1.0)), size)
        return np.asarray((sizes * ~equalities)[:, None, None] * matrices)
    own: Vector = (size * inactive)[:, None, None] * matrices
    if shape.qualification == "none" and shape.is_opposed:  # its multiplier is ≥ 0, and unbounded
        row = shape.equalities + shape.strong - 1
        own[row] = min(size, 1 / 3) * (np.eye(n) + matrices[row] @ matrices[row]) / 2
    if shape.qualification == "none":  # these have either sign, so they vanish on the cone
        is_fixed, dependent = np.arange(n) < shape.fixed, slice(shape.independent, shape.equalities)
        own[dependent] = size * matrices[dependent] * (is_fixed | is_fixed[:, None])
    return own


def _prescribed_hessian(rng: np.random.Generator, shape: Shape, n: int) -> Vector:
    hessian, fixed = np.diag(rng.uniform(1, 2, n)), shape.fixed
    if shape.curvature != "convex":
        hessian[:fixed] *= -1
        hessian[:fixed, fixed:] = rng.uniform(-0.5, 0.5, (fixed, n - fixed))
    if shape.curvature == "cone":  # both coordinates are ≤ 0 on it, so their product adds there
        hessian[fixed, fixed + 1] = rng.uniform(3, 4)
    return np.triu(hessian) + np.triu(hessian, 1).T
