"""Numbers from vectors. On short ones, NumPy's own reductions take several times as long."""

from scipy.linalg.blas import ddot

from degenopt.protocols import Vector

_SHORT = 64  # entries, up to which Python adds them up faster than NumPy
_THREADED = 10_000  # entries from which SciPy's BLAS would start threads beside those of NumPy's


def inner(one: Vector, other: Vector) -> float:
    if 0 < one.size < _THREADED:
        return ddot(one, other)  # type: ignore[no-any-return]
    return float(one.dot(other))


def total(vector: Vector) -> float:
    return sum(vector.tolist()) if vector.size <= _SHORT else float(vector.sum())


def to_boundary(relative_changes: Vector, fraction: float) -> float:
    """The longest step up to 1 that takes no more than this fraction off any entry."""
    if not relative_changes.size:
        return 1.0
    fall = -float(relative_changes[relative_changes.argmin()])
    return fraction / fall if fall > fraction else 1.0
