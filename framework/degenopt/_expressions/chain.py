"""Functions in which products with constant matrices are left to BLAS.

The graph has a symbol for each entry of such a product, u = A·v, and its operands v as further
rows. With z = (x, u) it gives the values, the Jacobian and the Hessian in z, which are sparse. The
chain rule then takes them to x, through T = dz/dx:

    c′ = c_z·T,     H = Tᵀ(L + v̄·v)_zz·T,     where v̄ = Aᵀ(L + v̄·v)_u.

An operand may depend on earlier products, as in a layered network. So they are taken in *levels*.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np
from scipy import sparse

from degenopt._arrays import Mask, Matrix, Vector, dense, entries
from degenopt._model.problem import Problem

T = TypeVar("T")

_DENSE_PRODUCT_FILL = 0.1  # the share of nonzero entries from which dense products are faster


class Level(NamedTuple):
    """u[products] = matrix·v[operands], where those have only products of earlier levels."""

    products: Any
    operands: Any
    matrix: Matrix


class Links:
    """The products that a trace has met, and their distinct operands."""

    def __init__(self) -> None:
        self.symbols: list[Any] = []
        self.operands: list[Any] = []
        self._places: dict[int, int] = {}
        self._blocks: list[tuple[list[Vector], list[int]]] = []  # matrices, and their operands
        self._latest: list[int] = []  # the identities of those of the last block

    def add(self, matrix: Vector, operands: Sequence[Any]) -> Any:
        """Returns the symbols of the product's entries."""
        if (identities := list(map(id, operands))) != self._latest:
            for identity, operand in zip(identities, operands, strict=True):
                if self._places.setdefault(identity, len(self.operands)) == len(self.operands):
                    self.operands.append(operand)
            self._blocks.append(([], [self._places[it] for it in identities]))
            self._latest = identities
        self._blocks[-1][0].append(matrix)
        self.symbols.append(ca.SX.sym(f"u{len(self.symbols)}", len(matrix)))
        return self.symbols[-1]

    def levels(self, u: Any, v: Any) -> list[Level]:
        """`u` and `v` are the symbols and the operands, as vectors."""
        rows, columns = ca.jacobian_sparsity(v, u).get_triplet()
        uses = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (v.numel(), u.numel()))
        depths, start = np.zeros(u.numel(), int), 0
        blocks = [(np.vstack(matrices), places) for matrices, places in self._blocks]
        for matrix, places in blocks:  # each can use only those before it
            earlier = uses[places].indices if rows else []
            depths[start : (start := start + len(matrix))] = depths[earlier].max(initial=-1) + 1
        parts = [_with_columns(matrix, it, v.numel()) for matrix, it in blocks]
        whole, levels = sparse.vstack(parts, "csr"), []
        for depth in range(depths.max() + 1):
            part = whole[products := np.flatnonzero(depths == depth)]
            operands = np.flatnonzero(np.bincount(part.indices, minlength=v.numel()))
            levels.append(Level(products, operands, _stored(part[:, operands])))
        return levels


def _with_columns(matrix: Vector, columns: list[int], count: int) -> sparse.csr_array:
    is_used = matrix != 0
    starts = np.r_[0, is_used.sum(axis=1).cumsum()]
    places = np.broadcast_to(np.array(columns, np.int32), matrix.shape)[is_used]
    return sparse.csr_array((matrix[is_used], places, starts), (len(matrix), count))


def _stored(matrix: Matrix) -> Matrix:
    """Dense or sparse, as suits its share of nonzero entries."""
    is_filled = (
        np.count_nonzero(entries(matrix)) >= _DENSE_PRODUCT_FILL * matrix.shape[0] * matrix.shape[1]
    )
    return dense(matrix) if is_filled else sparse.csr_array(matrix)


class Chain:
    """The derivatives by the n variables x of a problem in z, whose last rows are the operands.

    It remembers the latest point, and the products of matrices that have not changed since.
    """

    def __init__(self, graph: Problem, levels: list[Level], n: int, m: int) -> None:
        self._graph, self._levels, self._n, self._m = graph, levels, n, m
        self._kept: dict[str, tuple[bytes, Any]] = {}

    def _remembered(self, name: str, key: bytes, compute: Callable[[], T]) -> T:
        if (kept := self._kept.get(name)) is None or kept[0] != key:
            kept = self._kept[name] = key, compute()
        found: T = kept[1]
        return found

    def _point(self, x: Any) -> Vector:
        """z."""

        def compute() -> Vector:
            z = np.r_[x, np.zeros(self._graph.n - self._n)]
            for products, operands, matrix in self._levels:
                z[self._n + products] = matrix @ self._graph.constraints(z)[self._m + operands]
            return np.asarray(z)

        with np.errstate(all="ignore"):
            return self._remembered("point", np.asarray(x, float).tobytes(), compute)

    def objective(self, x: Any) -> float:
        return self._graph.objective(self._point(x))

    def constraints(self, x: Any) -> Vector:
        return self._graph.constraints(self._point(x))[: self._m]

    def _slopes(self, z: Vector) -> sparse.csr_array:
        """The graph's Jacobian."""
        jacobian = self._graph.jacobian
        return self._remembered("slopes", z.tobytes(), lambda: sparse.csr_array(jacobian(z)))

    def _backward(self, z: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The gradient of f + y·c in x; and the weights of the graph's rows, y and v̄."""
        slopes, weights = self._slopes(z), np.pad(y, (0, self._graph.m - self._m))
        gradient = self._graph.gradient(z) + (y @ slopes[: self._m] if y.any() else 0.0)
        for products, operands, matrix in reversed(self._levels):
            pull, rows = gradient[self._n + products] @ matrix, self._m + operands
            weights[rows] += pull
            gradient = gradient + pull @ slopes[rows]
        return gradient[: self._n], weights

    @np.errstate(all="ignore")
    def gradient(self, x: Any) -> Vector:
        return self._backward(self._point(x), np.zeros(self._m))[0]

    def _forward(self, slopes: sparse.csr_array, is_pattern: bool = False) -> Matrix:
        """du/dx, from the graph's Jacobian."""
        rates: Matrix = sparse.csr_array((self._graph.n - self._n, self._n))
        for products, operands, matrix in self._levels:
            of_operands = self._by_x(slopes[self._m + operands], rates)
            found = (abs(matrix) if is_pattern else matrix) @ of_operands
            places = sparse.eye_array(rates.shape[0], format="csr")[products].T
            rates = _stored(rates + places @ found)
        return rates

    def _by_x(self, by_z: sparse.csr_array, rates: Matrix) -> Matrix:
        return _stored(by_z[:, : self._n] + by_z[:, self._n :] @ rates)

    def _rates(self, slopes: sparse.csr_array) -> tuple[bytes, Matrix]:
        key = _fingerprint(slopes[self._m :])
        return key, self._remembered("rates", key, lambda: self._forward(slopes))

    @np.errstate(all="ignore")
    def jacobian(self, x: Any) -> Matrix:
        slopes = self._slopes(self._point(x))
        if not (rows := slopes[: self._m])[:, self._n :].nnz:
            return rows[:, : self._n]
        return self._by_x(rows, self._rates(slopes)[1])

    @np.errstate(all="ignore")
    def hessian(self, x: Any, y: Any) -> Matrix:
        z = self._point(x)
        inner = sparse.csr_array(self._graph.hessian(z, self._backward(z, np.array(y, float))[1]))
        key, rates = self._rates(self._slopes(z))

        def compute() -> Matrix:
            of_x, of_u = (self._by_x(it, rates) for it in (inner[: self._n], inner[self._n :]))
            whole = of_x + rates.T @ of_u
            return _stored((whole + whole.T) / 2)

        return self._remembered("hessian", key + _fingerprint(inner), compute).copy()

    def sparsity(self) -> Matrix:
        pattern = sparse.csr_array(self._graph.sparsity())
        return 1.0 * (self._by_x(pattern[: self._m], self._forward(pattern, is_pattern=True)) > 0)

    def linear_rows(self) -> Mask:
        """Those that are linear in z, and have only products of such."""
        pattern = sparse.csr_array(self._graph.sparsity())[:, self._n :]
        is_curved, has_curve = ~self._graph.linear_rows(), np.zeros(pattern.shape[1])
        for products, operands, matrix in self._levels:
            rows = self._m + operands
            has_curve[products] = abs(matrix) @ (is_curved[rows] | (pattern[rows] @ has_curve > 0))
        return np.asarray(~(is_curved | (pattern @ has_curve > 0))[: self._m])


def _fingerprint(matrix: sparse.csr_array) -> bytes:
    return bytes(matrix.data.tobytes() + matrix.indices.tobytes() + matrix.indptr.tobytes())
