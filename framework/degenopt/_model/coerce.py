"""Turn what users pass and return into float64 arrays, or say what is wrong with it."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from degenopt._arrays import Matrix, Vector, largest
from degenopt._errors import InputError

INFINITE = 1e20  # limits this large mean "no limit", as in AMPL and most solvers


def real_array(name: str, value: Any) -> Vector:
    """A fresh float64 copy, so that a caller may reuse its buffer."""
    if type(value) is np.ndarray and value.dtype.char == "d":
        return value.copy()
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and None not in array):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers in a regular array, got {value!r:.60}")


def vector(name: str, value: Any, size: int | None = None) -> Vector:
    """A one-dimensional array, from a scalar, a row or a column."""
    array = real_array(name, value)
    if array.ndim != 1:
        if array.size != max(array.shape, default=1) and array.size:
            raise InputError(f"{name} must be one-dimensional, got shape {array.shape}")
        array = array.ravel()
    if size is not None and array.size != size:
        raise InputError(f"{name} must have length {size}, got {array.size}")
    return array


def finite_vector(name: str, value: Any, size: int | None = None) -> Vector:
    array = vector(name, value, size)
    if not largest(array) < np.inf:
        at = int(np.argmin(np.isfinite(array)))
        raise InputError(f"{name} must be finite, but entry {at} is {array[at]}")
    return array


def flat(name: str, value: Any, size: int) -> Vector:
    """A vector from a scalar, or from an array by columns as in CasADi."""
    array = real_array(name, getattr(value, "cat", value)).ravel(order="F")
    return np.full(size, array[0]) if array.size == 1 else vector(name, array, size)


def scalar(name: str, value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = real_array(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be a single number, got shape {array.shape}")
    return float(array.item())


def matrix(name: str, value: Any, shape: tuple[int, int]) -> Matrix:
    """A dense array or a CSR matrix without duplicate entries, whichever was given."""
    if type(value) is not np.ndarray and sparse.issparse(value) and value.ndim == 2:
        result = sparse.csr_array(value, dtype=np.float64, copy=True)
        result.sum_duplicates()
    else:
        result = real_array(name, value)
        if result.ndim < 2 and min(shape) <= 1 and result.size == shape[0] * shape[1]:
            result = result.reshape(shape)
    if result.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got {result.shape}")
    return result


def limits(prefix: str, lower: Any, upper: Any, size: int) -> tuple[Vector, Vector]:
    """Lower and upper limits of the given length. None means no limit."""
    low = limit(f"{prefix}lower", lower, size, -np.inf)
    high = limit(f"{prefix}upper", upper, size, np.inf)
    for at in (low > high).nonzero()[0][:1]:
        raise InputError(
            f"{prefix}lower[{at}] = {low[at]:g} is above {prefix}upper[{at}] = {high[at]:g}"
        )
    return low, high


def limit(name: str, value: Any, size: int, absent: float) -> Vector:
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    array = vector(name, absent if value is None else value)
    array = np.full(size, array[0]) if array.size == 1 else vector(name, array, size)
    for at in (~(array > -np.inf if absent > 0 else array < np.inf)).nonzero()[0][:1]:
        raise InputError(f"{name}[{at}] is {array[at]}; use {absent} for no limit")
    array[array >= INFINITE if absent > 0 else array <= -INFINITE] = absent
    return array


def names(argument: str, given: Iterable[str] | None, size: int, stem: str) -> tuple[str, ...]:
    if given is None:
        return tuple([f"{stem}[{index}]" for index in range(size)])
    result = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(result) != size:
        raise InputError(f"{argument} must have length {size}, got {len(result)}")
    return result


def require_distinct(all_names: tuple[str, ...]) -> None:
    if len(set(all_names)) < len(all_names):
        [(name, _)] = Counter(all_names).most_common(1)
        raise InputError(f"variable_names and constraint_names must all differ; {name!r} repeats")
