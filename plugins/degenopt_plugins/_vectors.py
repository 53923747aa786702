"""Numbers from vectors. On short ones, NumPy's own reductions take several times as long."""

import numpy as np
from scipy.linalg.blas import ddot

from degenopt.protocols import Vector

_THREADED = 10_000  # entries from which SciPy's BLAS would start threads beside those of NumPy's
_ONES = np.ones(_THREADED)


def inner(one: Vector, other: Vector) -> float:
    if 0 < one.size < _THREADED:
        return ddot(one, other)  # type: ignore[no-any-return]
    return float(one.dot(other))


def total(vector: Vector) -> float:
    if 0 < vector.size < _THREADED:
        return ddot(vector, _ONES)  # type: ignore[no-any-return]
    return float(vector.sum())


def to_boundary(relative_changes: Vector, fraction: float) -> float:
    """The longest step up to 1 that takes no more than this fraction off any entry."""
    if not relative_changes.size:
        return 1.0
    fall = -float(relative_changes[relative_changes.argmin()])
    return fraction / fall if fall > fraction else 1.0
