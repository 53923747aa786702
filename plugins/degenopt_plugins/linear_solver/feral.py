"""Sparse LDLᵀ with pivoting."""

import threading
import weakref
from typing import Any

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import Factorization, Matrix, Vector
from degenopt_plugins.linear_solver._refinement import Symmetric, compressed


@frozen
class Feral:
    """feral's multifrontal Bunch–Kaufman factorization, which needs no regularization."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> "FeralFactors | None":
        if isinstance(upper, np.ndarray):  # its pattern is that of today's nonzeros
            upper, previous = compressed(upper), None
        factors = previous if isinstance(previous, FeralFactors) else FeralFactors(upper)
        return factors if factors.update(upper.data) else None


class _Solvers(threading.local):
    """Each thread's own. Only the thread that made one of feral's solvers may use or free it.

    Factors may pass to another thread, with a warm start or through the garbage collector.
    """

    def __init__(self) -> None:
        self._by_owner: dict[weakref.ref[Any], Any] = {}

    def of(self, owner: object) -> Any:
        import feral

        if weakref.ref(owner) not in self._by_owner:
            self._free_orphans()
            # A bound that becomes active raises a diagonal entry by 20 orders. In a scaling kept
            # from before, pivot after pivot is then put off, until the last front is dense.
            solver = feral.Solver(parallel=False, mc64_cache=False)
            self._by_owner[weakref.ref(owner, self._free_orphans)] = solver
        return self._by_owner[weakref.ref(owner)]

    def _free_orphans(self, _: object = None) -> None:
        for owner in self._by_owner.copy():
            if owner() is None:
                self._by_owner.pop(owner, None)


_SOLVERS = _Solvers()


class FeralFactors:
    """The factors of one sparsity pattern. `residual` is that of the latest solve."""

    def __init__(self, upper: sparse.csc_array) -> None:
        import feral

        numbered = upper.copy()
        numbered.data = np.arange(upper.nnz)
        rows = numbered.tocsr()  # the upper triangle by rows is the lower one by columns
        layout = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self._order, self._matrix = rows.data, Symmetric(upper)
        self._lower = feral.CscMatrix(upper.shape[0], *layout, np.zeros(upper.nnz))
        self.negatives, self.residual = 0, 0.0

    def update(self, values: Vector) -> bool:
        import feral

        self._matrix.update(values)
        try:
            status, inertia = _SOLVERS.of(self).factor(self._lower.set_values(values[self._order]))
        except (feral.FeralError, ValueError):  # the latter for an entry that is NaN
            return False
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return False
        self.negatives = inertia.n_neg
        return True

    def solve(self, rhs: Vector) -> Vector:
        solution, self.residual = self._matrix.solve(_SOLVERS.of(self).solve, rhs)
        return solution
