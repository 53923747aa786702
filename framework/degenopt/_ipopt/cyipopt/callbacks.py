"""A problem object of cyipopt's, as the functions of a `Problem`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._model import coerce

_ORDER = "objective", "constraints", "gradient", "jacobian"


class CyIpoptEvaluationError(ArithmeticError):
    """From a callback, it says that the point is outside the function's domain."""


class Callbacks:
    """At each point they are called once, and in Ipopt's order.

    CVXPY depends on that: its derivatives are those at the point of its latest values.
    """

    def __init__(self, model: Any, n: int, m: int, unused: set[str]) -> None:
        self._model, self._sizes = model, {"objective": 1, "constraints": m, "gradient": n}
        self._shapes = {"jacobian": (m, n), "hessian": (n, n)}
        unused = unused | ({"constraints", "jacobian"} if not m else set())
        self._names = [it for it in (*_ORDER, "hessian") if it not in unused and self._has(it)]
        self._matrices = {it: self._structure(it) for it in self._shapes if it in self._names}
        self._sizes |= {name: it.count for name, it in self._matrices.items()}
        self._point, self._found = b"", dict[str, Vector]()

    def _has(self, name: str) -> bool:
        return getattr(self._model, name, None) is not None

    def _structure(self, name: str) -> "_Structure":
        """Without one, a Jacobian is full, and a Hessian is its whole lower triangle, by rows."""
        shape, is_triangle = self._shapes[name], name == "hessian"
        if self._has(f"{name}structure"):
            places = getattr(self._model, f"{name}structure")()
        else:
            places = np.tril_indices(shape[0]) if is_triangle else np.indices(shape)
        return _Structure(f"{name}structure", places, shape, is_triangle)

    @property
    def functions(self) -> dict[str, Any]:
        """As arguments of `Problem`."""
        return {
            it: self._hessian if it == "hessian" else partial(self._at, it) for it in self._names
        }

    def _at(self, name: str, x: Vector) -> Any:
        if x.tobytes() != self._point:
            self._point, self._found = x.tobytes(), {}
        for earlier in _ORDER[: _ORDER.index(name) + 1]:
            if earlier in self._names and earlier not in self._found:
                self._found[earlier] = self._called(earlier, x)
        found = self._found[name]
        return self._matrices[name].matrix(found) if name in self._matrices else found

    def _hessian(self, x: Vector, y: Vector) -> Any:
        self._at(self._names[-2], x)
        return self._matrices["hessian"].matrix(self._called("hessian", x, y, 1.0))

    def _called(self, name: str, x: Vector, *others: Any) -> Vector:
        function: Callable[..., Any] = getattr(self._model, name)
        try:
            found = coerce.real_array(f"the result of {name}", function(x.copy(), *others))
        except ArithmeticError as error:  # by name, since cyipopt's own class may be in use too
            if not any(it.__name__ == "CyIpoptEvaluationError" for it in type(error).__mro__):
                raise
            return np.full(self._sizes[name], np.nan)
        return coerce.vector(f"the result of {name}", found.ravel(), self._sizes[name])


class _Structure:
    """Where a list of entries goes. Those in one place add up, as Ipopt has it."""

    def __init__(self, name: str, places: Any, shape: tuple[int, int], is_triangle: bool) -> None:
        rows, columns = (np.asarray(it, np.int64).ravel() for it in places)
        if rows.size != columns.size:
            raise InputError(f"{name} has {rows.size} rows and {columns.size} columns")
        if ((rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])).any():
            raise InputError(f"{name} has an index outside the shape {shape}")
        if is_triangle and (rows < columns).any():
            raise InputError(f"{name} must have only the lower triangle")
        mirrored = np.flatnonzero((rows != columns) & is_triangle)
        self.count, self._sources = rows.size, np.r_[np.arange(rows.size), mirrored]
        rows, columns = np.r_[rows, columns[mirrored]], np.r_[columns, rows[mirrored]]
        keys, self._targets = np.unique(rows * shape[1] + columns, return_inverse=True)
        rows, columns = np.divmod(keys, shape[1])
        self._layout, self._shape = (columns, rows.searchsorted(np.arange(shape[0] + 1))), shape

    def matrix(self, entries: Vector) -> sparse.csr_array:
        sums = np.bincount(self._targets, entries[self._sources], self._layout[0].size)
        return sparse.csr_array((sums, *self._layout), self._shape)
