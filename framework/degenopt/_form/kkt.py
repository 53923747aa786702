"""The one symmetric indefinite matrix behind Newton steps, least squares and tests of curvature."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Matrix, Vector, dense, eigenpairs
from degenopt._errors import InputError
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._patterns import AffineMap, Pattern

_FLOORS = 1e-12, 1e-9  # the softnesses to try in turn when rounding has swamped the given one
_MANY_ROWS = 40  # in a dense system, at which eliminating the soft ones saves time
_SOFT = 1e-2  # a softness at which that loses next to no digits
_MOST_KEPT = 3  # layouts for one Jacobian, and factors for one run: a run alternates between few


class Factorization(Protocol):
    """The factors of one symmetric matrix. They hold until passed as `previous` to `factorize`.

    Factors that adapt to the matrices they have seen may have a method `forget()`. It is called
    when they pass to other matrices, such as those of a later run.
    """

    @property
    def negatives(self) -> int:
        """The number of negative eigenvalues."""

    def solve(self, rhs: Vector) -> Vector:
        """The solution, in a new array. `rhs` may be overwritten."""


class LinearSolver(Protocol):
    """A backend for symmetric indefinite systems, whose inertia must be right."""

    def factorize(
        self, upper: Matrix, primal: int, previous: Factorization | None
    ) -> Factorization | None:
        """Factorize a matrix given by its upper triangle; None if it is singular.

        The matrix is a dense array or in CSC format with its whole diagonal stored. The first
        `primal` rows are the Hessian's. `previous`, if any, factorized a matrix of the same
        pattern and may be overwritten.
        """


class KKTMatrix:
    """K = [H + diag(shift), Aᵀ; A, −diag(softness)], factorized by a `LinearSolver`.

    Where the softness is positive, dependent rows of A do not make K singular. It is dense if A is.
    A sparse K is laid out once for each pattern of H and A, and from then on only filled.

    Examples
    --------
    The point of x₀ + x₁ = 2 that is nearest to the origin, and its multiplier:

    >>> from degenopt.protocols import resolve
    >>> matrix = KKTMatrix(resolve("linear_solver", "by-size"))
    >>> matrix.load(None, np.ones((1, 2)), np.zeros(1))
    >>> matrix.factorize(1.0), matrix.solve(np.array([0.0, 0.0, 2.0]))
    (True, array([ 1.,  1., -1.]))
    """

    _condensed: tuple[Indices, Vector] | None  # the rows that stay; the others over softness
    _low_rank: SparsePlusLowRank | None
    _diagonal: slice | Indices  # where the shift goes among the entries

    def __init__(self, solver: LinearSolver, analysis: "Analysis | None" = None) -> None:
        self._solver, self._analysis = solver, analysis or Analysis()
        self._layout: _Layout | None = None
        self._factors: Factorization | None = None
        self._slot, self._token = _Slot(), object()
        self._is_loaded = self._is_factorized = False

    def load(self, hessian: Matrix | None, jacobian: Matrix, softness: Vector) -> None:
        """H, which may be None for 0; and A, which is the first rows, one for each softness."""
        rows, n = jacobian.shape
        is_a_vector = isinstance(softness, np.ndarray) and softness.ndim == 1
        if not (
            is_a_vector and softness.size <= rows and (hessian is None or hessian.shape == (n, n))
        ):
            raise InputError(
                f"a {rows}×{n} jacobian needs H {n}×{n}, and an array of up to {rows} softnesses"
            )
        self._is_loaded, self._is_factorized, self._shape = True, False, (n + softness.size,)
        self._given, self._condensed, self._low_rank = (hessian, jacobian, softness), None, None
        if jacobian.__class__ is np.ndarray or not sparse.issparse(jacobian):
            self._load_dense(hessian, jacobian, softness)
        else:
            self._load_sparse(hessian, jacobian, softness)

    def factorize(self, shift: float | Vector = 0.0) -> bool:
        """Factorize, and say whether H + diag(shift) + Aᵀ·diag(softness)⁻¹·A is positive definite.

        That is so if K has just one negative eigenvalue for each row of A. If it shows fewer, or is
        singular with a softness below 10⁻¹², then rows are dependent or rounding has swamped their
        softness. That is then raised to 10⁻¹², or if need be to 10⁻⁹.
        """
        if not self._is_loaded:
            raise InputError("a KKTMatrix must be loaded before it is factorized")
        self._shift, self._is_factorized = shift, True
        if (excess := self._factorize()) is not None and excess >= 0:
            return excess == 0
        given = hessian, jacobian, softness = self._given
        for floor in _FLOORS:
            if not softness.size or (excess is None and softness.min() >= _FLOORS[0]):
                break
            self.load(hessian, jacobian, softness := np.maximum(softness, floor))
            if (excess := self._factorize()) is not None and excess >= 0:
                break
        if excess != 0 and self._given[2] is not given[2]:
            self.load(*given)
        self._is_factorized = True
        return excess == 0

    def solve(self, rhs: Vector) -> Vector:
        """The solution in a new array; NaN if K stayed singular. `rhs` may be overwritten."""
        if not self._is_factorized:
            raise InputError("a KKTMatrix must be factorized after each `load`, before it solves")
        if rhs.shape[:1] != self._shape:
            raise InputError(f"K has {self._shape[0]} rows, but rhs has the shape {rhs.shape}")
        if self._slot.owner is not self._token and self._factors is not None:
            self._factorize()  # another matrix of the run has borrowed their storage
        if self._factors is None:
            return np.full(rhs.shape, np.nan)
        if self._condensed is None:
            return self._factors.solve(rhs)
        n, (kept, condensed), softness = self._primal, self._condensed, self._given[2]
        bottom = rhs[n:]
        solution = self._factors.solve(
            np.concatenate((rhs[:n] + bottom.dot(condensed), bottom[kept]))
        )
        dual = condensed.dot(solution[:n]) - bottom / softness
        dual[kept] = solution[n:]
        return np.concatenate((solution[:n], dual))

    def _load_dense(self, hessian: Matrix | None, jacobian: Vector, softness: Vector) -> None:
        n, jacobian = jacobian.shape[1], jacobian[: softness.size]
        if hessian.__class__ is not np.ndarray:
            hessian = 0.0 if hessian is None else dense(hessian)
        if softness.size > _MANY_ROWS and np.count_nonzero(is_soft := softness > _SOFT):
            condensed, kept = jacobian * (is_soft / softness)[:, None], (~is_soft).nonzero()[0]
            self._condensed, hessian = (kept, condensed), hessian + jacobian.T.dot(condensed)
            jacobian, softness = jacobian[kept], softness[kept]
        size = n + softness.size
        self._entries = entries = np.zeros(size * size)
        upper = entries.reshape(size, size)
        upper[:n, :n], upper[:n, n:] = hessian, jacobian.T
        entries[n * (size + 1) :: size + 1] = -softness
        self._primal, self._size, self._diagonal = n, size, slice(0, n * (size + 1), size + 1)
        if self._layout is not None:
            self._layout, self._slot = None, _Slot()

    def _load_sparse(self, hessian: Matrix | None, jacobian: Matrix, softness: Vector) -> None:
        if isinstance(hessian, SparsePlusLowRank):
            self._low_rank, hessian = hessian, hessian.base
        if not isinstance(jacobian, sparse.csr_array):
            jacobian = sparse.csr_array(jacobian)
        if not (hessian is None or isinstance(hessian, sparse.csr_array)):
            hessian = sparse.csr_array(hessian)
        layout = self._layout
        if layout is None or not layout.fits(hessian, jacobian, softness.size):
            layout = self._layout = _Layout.of(hessian, jacobian, softness.size)
            self._slot = self._analysis.slot(self._solver, layout)
        curvatures = () if hessian is None else hessian.data
        general = jacobian.data[: layout.general_entries]
        self._entries = layout.entries(np.concatenate((softness, general, curvatures)))
        self._primal, self._size, self._diagonal = layout.primal, layout.size, layout.diagonal

    def _factorize(self) -> int | None:
        """By how many K has more negative eigenvalues than rows of A; None if it is singular."""
        entries, size, slot = self._entries.copy(), self._size, self._slot
        entries[self._diagonal] += self._shift
        layout = self._layout
        upper = entries.reshape(size, size) if layout is None else layout.upper.transposed(entries)
        if slot.owner is not self._token:
            slot.pass_to(self._token)
        factors = self._solver.factorize(upper, self._primal, slot.factors)
        if factors is None:
            self._factors = None
            return None
        slot.factors = factors
        if self._low_rank is not None:
            factors = _Updated(factors, self._low_rank, size)
        self._factors = factors
        return int(factors.negatives - size + self._primal)


class _Slot:
    """The storage for one sparse matrix's factors, and whose they are at present."""

    owner: object = None
    factors: Factorization | None = None

    def pass_to(self, owner: object) -> None:
        self.owner = owner
        if forget := getattr(self.factors, "forget", None):
            forget()


class Analysis:
    """The factors that one run has in use, with their orderings: one for each solver and layout.

    The run's matrices share them, since only one is at work at a time. When the run has ended they
    go back to their layout, for the next run with these patterns.
    """

    def __init__(self) -> None:
        self._slots: list[tuple[object, _Layout, _Slot]] = []

    def slot(self, solver: LinearSolver, layout: "_Layout") -> _Slot:
        solver = getattr(solver, "counted_component", solver)
        for known, their_layout, slot in self._slots:
            if known is solver and their_layout is layout:
                return slot
        slot = _Slot()
        slot.factors = layout.spare.pop(id(solver), (None, None))[1]
        self._slots = [*self._slots[1 - _MOST_KEPT :], (solver, layout, slot)]
        return slot

    def release(self) -> None:
        for solver, layout, slot in self._slots:
            if slot.factors is not None:
                for older in list(layout.spare)[:-1]:
                    layout.spare.pop(older, None)
                layout.spare[id(solver)] = solver, slot.factors  # the solver keeps its id unique
            slot.owner = slot.factors = None
        self._slots = []


class _Layout:
    """Where the softness, and each entry of A and of H, goes in K's upper triangle."""

    def __init__(self, hessian: Pattern | None, jacobian: Pattern, rows: int) -> None:
        self._hessian, self._jacobian, self._rows = hessian, jacobian, rows
        self.primal = n = jacobian.shape[1]
        self.size, self.general_entries = n + rows, int(jacobian.starts[rows])
        self.spare: dict[int, tuple[Any, Any]] = {}
        each, general = np.arange(self.size), slice(self.general_entries)
        above, across = [each, jacobian.columns[general]], [each, n + jacobian.rows[general]]
        sources = [np.arange(rows + self.general_entries)]
        if hessian is not None:
            is_upper = hessian.rows <= hessian.columns
            above.append(hessian.rows[is_upper])
            across.append(hessian.columns[is_upper])
            sources.append(sources[0].size + is_upper.nonzero()[0])
        # The triangle by columns is its transpose by rows.
        self.upper, slots = Pattern.holding(
            np.concatenate(across), np.concatenate(above), (self.size,) * 2, False
        )
        self.diagonal, factors = slots[:n], np.ones(slots.size - n)
        factors[:rows] = -1.0
        self.entries = AffineMap(
            np.zeros(self.upper.size), slots[n:], np.concatenate(sources), factors
        )

    @staticmethod
    def of(hessian: Matrix | None, jacobian: Matrix, rows: int) -> "_Layout":
        """The Jacobian's pattern keeps it, and so it serves later runs too."""
        pattern = Pattern.of(jacobian)
        known: list[_Layout] = pattern.derived.get("layouts", [])
        for layout in known:
            if layout.fits(hessian, jacobian, rows):
                return layout
        layout = _Layout(None if hessian is None else Pattern.of(hessian), pattern, rows)
        pattern.derived["layouts"] = [layout, *known[: _MOST_KEPT - 1]]
        return layout

    def fits(self, hessian: Matrix | None, jacobian: Matrix, rows: int) -> bool:
        if rows != self._rows or not self._jacobian.fits(jacobian):
            return False
        if hessian is None or self._hessian is None:
            return hessian is self._hessian
        return self._hessian.fits(hessian)


class _Updated:
    """The factors of K with a Hessian's low-rank part, from those without (Woodbury's formula)."""

    def __init__(self, factors: Factorization, hessian: SparsePlusLowRank, size: int) -> None:
        self._factors, signs = factors, hessian.signs
        self._rows = np.pad(hessian.factors, ((0, 0), (0, size - hessian.shape[0])))
        self._solved = np.reshape([factors.solve(row.copy()) for row in self._rows], (-1, size))
        schur = np.nan_to_num(-np.diag(signs) - self._rows.dot(self._solved.T))
        values, vectors = eigenpairs(schur)
        self._inverse = (vectors / values).dot(vectors.T)
        self.negatives = factors.negatives + int(np.sum(values < 0)) - int(np.sum(signs > 0))

    def solve(self, rhs: Vector) -> Vector:
        solution = self._factors.solve(rhs)
        return np.asarray(solution + self._inverse.dot(self._rows.dot(solution)).dot(self._solved))
