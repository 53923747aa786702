"""Problems whose functions are a linear part and a sum of small terms.

Terms of one shape are differentiated once and evaluated together, and their results scattered.
"""

import threading
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Indices, Matrix, Vector, distinct, is_small, totals
from degenopt._errors import InputError
from degenopt._expressions.compiled import Compiled, Layout, SymmetricLayout
from degenopt._expressions.derivatives import Derivative
from degenopt._expressions.graphs import as_written
from degenopt._expressions.vectorized import Vectorized
from degenopt._model.accuracy import Accuracy
from degenopt._model.problem import Problem


class Block:
    """Expressions in a few symbols, applied to one set of variables and constants after another.

    Each application is a column of `indices` and of `numbers`, which fill the symbols, and of
    `rows` and `factors`, which say to what each expression is added and with what weight. A single
    application has no columns. It is run by CasADi, and many by NumPy.

    Attributes
    ----------
    slope_places
        The row and the column of each entry that `slopes` returns.
    """

    def __init__(
        self,
        terms: Any,
        variables: Any,
        indices: Indices,
        rows: Indices,
        factors: Vector,
        constants: tuple[Any, Vector] | None = None,
    ) -> None:
        self._indices, self.rows, self._factors = indices, rows, factors
        inputs = [variables, constants[0]] if constants else [variables]
        self._numbers = constants[1:] if constants else ()
        self._applications = None if rows.ndim == 1 else rows.shape[1]
        self._function = ca.Function("values", inputs, [terms])
        self._values = (Vectorized if self._applications else Compiled)(self._function)
        self._slopes = slopes = Derivative(self._function, 1, self._applications)
        self.slope_places = rows[slopes.rows].ravel(), indices[slopes.columns].ravel()
        self._slope_factors = factors[slopes.rows]

    @cached_property
    def _curvatures(self) -> tuple[Derivative, Indices]:
        """Two symbols may stand for one variable. Their entry then lands on the diagonal, twice."""
        found = Derivative(self._function, 2, self._applications)
        is_same = self._indices[found.rows] == self._indices[found.columns]
        return found, (is_same.T & (found.rows != found.columns)).T.ravel().nonzero()[0]

    def curvature_places(self) -> tuple[Indices, Indices]:
        """The two variables of each entry that `curvatures` returns."""
        found = self._curvatures[0]
        return self._indices[found.rows].ravel(), self._indices[found.columns].ravel()

    def values(self, x: Vector) -> Vector:
        return (self._factors * self._values(x[self._indices], *self._numbers)).ravel()

    def slopes(self, x: Vector) -> Vector:
        found: Vector = self._slope_factors * self._slopes(x[self._indices], *self._numbers)
        return found.ravel()

    def curvatures(self, x: Vector, weights: Vector) -> Vector:
        """One triangle of the Hessian of the weighted sum of the rows."""
        derivative, twice = self._curvatures
        weights = self._factors * weights[self.rows]
        found = derivative(x[self._indices], *self._numbers, weights).ravel()
        if twice.size:
            found[twice] *= 2
        return found

    def expressions(self, x: Any) -> Any:
        """`values` for CasADi symbols."""
        count = self.rows[0].size
        variables = ca.reshape(x[self._indices.T.ravel().tolist()], len(self._indices), count)
        found = self._function.map(count)(variables, *self._numbers)
        return ca.DM(self._factors.ravel()) * ca.vec(found.T)


class _Several:
    """Any number of blocks, evaluated as one."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks

    def values(self, x: Vector) -> Vector:
        return _joined([block.values(x) for block in self._blocks])

    def slopes(self, x: Vector) -> Vector:
        return _joined([block.slopes(x) for block in self._blocks])

    def curvatures(self, x: Vector, weights: Vector) -> Vector:
        return _joined([block.curvatures(x, weights) for block in self._blocks])


class _Hessian:
    """The blocks' second derivatives, built at the first use by a problem or any update of it."""

    def __init__(self, blocks: list[Block], n: int, is_dense: bool) -> None:
        self._blocks, self._n, self._is_dense = blocks, n, is_dense

    @cached_property
    def layout(self) -> SymmetricLayout:
        places = [block.curvature_places() for block in self._blocks]
        rows, columns = (_joined([it[side] for it in places], np.intp) for side in (0, 1))
        return SymmetricLayout(rows, columns, self._n, self._is_dense)


class _Latest(threading.local):
    """The objective and the constraints are evaluated together, and asked for one by one."""

    def __init__(self) -> None:
        self.value_key = self.slope_key = b""
        self.values = self.slopes = np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Latest, ()


class SeparableProblem(Problem):
    """The rows are `constants` + `linear`·x + the `blocks`, and the last one is the objective.

    `linear` has the rows, the columns and the values of its entries, which may repeat.
    """

    is_trusted = True
    accuracy = Accuracy()

    def __init__(
        self,
        constants: Vector,
        linear: tuple[Indices, Indices, Vector],
        blocks: list[Block],
        x0: Vector,
        **arguments: Any,
    ) -> None:
        n, m = x0.size, constants.size - 1
        self._constants, self._blocks, self._latest = constants, blocks, _Latest()
        self._terms = blocks[0] if len(blocks) == 1 else _Several(blocks)
        self._rows = _joined([block.rows.ravel() for block in blocks], np.intp)
        is_dense = is_small(n, m)

        # The entries of the Jacobian come first, and the whole gradient after them.
        own = linear[0] * n + linear[1]
        others = [rows * n + columns for rows, columns in (it.slope_places for it in blocks)]
        keys, slots = distinct(np.concatenate([own, *others, m * n + np.arange(n)]))
        self._slope_slots = slots[own.size : -n]
        self._linear_slopes = totals(slots[: own.size], linear[2], keys.size)
        self._jacobian_layout = Layout(keys[:-n], (m, n), is_dense)
        used = self._linear_slopes.nonzero()[0]
        self._linear = Layout(keys[used], (m + 1, n), is_dense).matrix(self._linear_slopes[used])
        self._second_order = _Hessian(blocks, n, is_dense)
        self._state(x0, m, **arguments)

    def _set_parameters(self, values: ArrayLike) -> None:
        self.require_parameters()
        raise InputError("a Pyomo model's parameters are changed in the model; then read it again")

    def _values(self, x: ArrayLike) -> Vector:
        x, latest = np.asarray(x, float), self._latest
        if (key := x.tobytes()) != latest.value_key:
            values = totals(self._rows, self._terms.values(x), self.m + 1)
            values += self._constants
            values += self._linear.dot(x)
            latest.values, latest.value_key = values, key
        return latest.values

    def _slopes(self, x: ArrayLike) -> Vector:
        x, latest = np.asarray(x, float), self._latest
        if (key := x.tobytes()) != latest.slope_key:
            slopes = totals(self._slope_slots, self._terms.slopes(x), self._linear_slopes.size)
            latest.slopes, latest.slope_key = slopes + self._linear_slopes, key
        return latest.slopes

    def objective(self, x: ArrayLike) -> float:
        return float(self._values(x).item(-1))

    def constraints(self, x: ArrayLike) -> Vector:
        return self._values(x)[:-1].copy()

    def gradient(self, x: ArrayLike) -> Vector:
        return self._slopes(x)[-self.n :].copy()

    def jacobian(self, x: ArrayLike) -> Matrix:
        return self._jacobian_layout.matrix(self._slopes(x)[: -self.n])

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        weights = np.empty(self.m + 1)
        weights[:-1], weights[-1] = y, 1.0
        layout = self._second_order.layout
        return layout.matrix(self._terms.curvatures(np.asarray(x, float), weights))

    @property
    def has_hessian(self) -> bool:
        return True

    def sparsity(self) -> Matrix:
        return self._jacobian_layout.matrix(np.ones(self._jacobian_layout.size))

    @cached_property
    def expressions(self) -> Any:
        """A CasADi function from x to f and c."""
        from scipy import sparse

        x, count = ca.SX.sym("x", self.n), self._rows.size
        sums = sparse.csc_matrix(
            (np.ones(count), (self._rows, np.arange(count))), (self.m + 1, count)
        )
        linear = ca.mtimes(ca.DM(sparse.csc_matrix(self._linear)), x)
        with as_written():
            terms = ca.vertcat(ca.SX(0, 1), *(block.expressions(x) for block in self._blocks))
            rows = ca.densify(ca.mtimes(ca.DM(sums), terms) + self._constants + linear)
        return ca.Function("nlp", [x], [rows[self.m], rows[: self.m, 0]])


def _joined(parts: list[Vector], kind: type = float) -> Vector:
    return np.concatenate(parts) if parts else np.zeros(0, kind)
