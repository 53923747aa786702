"""The default linear solver."""

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import Factorization, Matrix, Vector
from degenopt_plugins.linear_solver.feral import Feral, FeralFactors
from degenopt_plugins.linear_solver.lapack import Lapack, LapackFactors
from degenopt_plugins.linear_solver.qdldl import Qdldl, QdldlFactors


class _WithSofterRows(Qdldl):
    """A row's pivot of 10⁻¹¹ can swamp a later one, which comes out as 0. √ε seldom does."""

    _least_softness = 1e-8


_DENSE = Lapack()  # for dense and nearly full matrices
_FAST = Qdldl()  # the first try at a sparse one
_SOFTER = _WithSofterRows()  # the second, after a zero pivot
_PIVOTING = Feral()  # where those fail, are inaccurate or leave the inertia in doubt
# With this share of its entries stored, a triangle's factor is all but dense.
_DENSE_FACTOR_FILL = 0.15
_INACCURATE = 1e-6  # a relative residual that begins to slow Newton's method
_LEAST_PIVOT = 1e-8  # beside its column: feral puts a smaller one off
_MOST_STRANDED = 500  # variables, whose dense front takes milliseconds; its cost is cubic
_FIRST_SPELL = 4  # factorizations with pivoting, before the fast solver is tried again


@frozen
class BySize:
    """LAPACK for small or filled systems, qdldl for sparse ones, and feral where qdldl errs.

    qdldl is some five times faster than feral, so it gets another try after a run of
    factorizations, which doubles each time.
    """

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        if upper.__class__ is np.ndarray:
            return None if (found := LapackFactors(upper)).is_singular else found
        if (
            isinstance(upper, np.ndarray)
            or upper.data.size > _DENSE_FACTOR_FILL * upper.shape[0] ** 2
        ):
            return _DENSE.factorize(upper, primal, previous)
        factors = previous if isinstance(previous, _Watched) else _Watched()
        return factors if factors.update(upper, primal) else None


class _Watched:
    """qdldl's factors for as long as they are right, and otherwise feral's."""

    def __init__(self) -> None:
        self._fast: QdldlFactors | None = None
        self.forget()

    def forget(self) -> None:
        """All that depends on earlier values, as feral's ordering does and qdldl's does not."""
        self._pivoted: FeralFactors | None = None
        self._distrust, self._trust = _Spell(), _Spell()

    @property
    def negatives(self) -> int:
        return self._current.negatives

    def update(self, upper: sparse.csc_array, primal: int) -> bool:
        self._upper, self._primal, self._may_pivot = upper, primal, True
        if self._distrust.lasts() and self._pivot():
            return True
        fast = _FAST.factorize(upper, primal, self._fast)
        if (fast := fast or _SOFTER.factorize(upper, primal, self._fast)) is None:
            return self._pivot()
        self._current: QdldlFactors | FeralFactors = fast
        self._fast, wanted = fast, upper.shape[0] - primal
        # The regularization can spoil the inertia, and then nothing is solved to show the error.
        is_suspect = fast.negatives != wanted and fast.softened_rows
        if is_suspect and not self._trust.lasts() and self._pivot():
            (self._distrust if self.negatives == wanted else self._trust).begin()
        return True

    def solve(self, rhs: Vector) -> Vector:
        used = self._current
        solution = used.solve(rhs)
        if used.residual <= _INACCURATE or not self._pivot():
            return solution
        pivoted = self._current.solve(rhs)
        if used.residual < self._current.residual:  # the matrix is singular to working accuracy
            self._current = used
            return solution
        self._distrust.begin()
        return pivoted

    def _pivot(self) -> bool:
        """Change over to feral, unless that has been tried on this matrix, is hopeless or fails."""
        may_pivot, self._may_pivot = self._may_pivot, False
        if not may_pivot or _stranded_variables(self._upper, self._primal) > _MOST_STRANDED:
            return False
        factors = _PIVOTING.factorize(self._upper, self._primal, self._pivoted)
        if factors is not None:
            self._current = self._pivoted = factors
        return factors is not None


def _stranded_variables(upper: sparse.csc_array, primal: int) -> int:
    """How many have sizeable entries only in long rows, beyond one for each such row.

    Pivoting can only put them off to one dense last front, which is then all but singular.
    """
    size, lengths = upper.shape[0], np.diff(upper.indptr)
    is_long = (lengths > _MOST_STRANDED) & (np.arange(size) >= primal)
    if not is_long.any():
        return 0
    columns, sizes = np.repeat(np.arange(size), lengths), np.abs(upper.data)
    in_long_rows, elsewhere = np.zeros(size), np.zeros(size)
    np.maximum.at(in_long_rows, upper.indices, sizes * is_long[columns])
    for ends in (upper.indices, columns):
        np.maximum.at(elsewhere, ends, sizes * ~is_long[columns])
    is_stranded = (elsewhere < _LEAST_PIVOT * in_long_rows)[:primal]
    return int(is_stranded.sum() - is_long.sum())


class _Spell:
    """A number of factorizations, which doubles each time that it begins."""

    def __init__(self) -> None:
        self._length, self._left = _FIRST_SPELL, 0

    def begin(self) -> None:
        self._left, self._length = self._length, 2 * self._length

    def lasts(self) -> bool:
        """Count one off."""
        self._left -= 1
        return self._left >= 0
