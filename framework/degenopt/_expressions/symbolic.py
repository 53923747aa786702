"""Problems from CasADi expressions, with exact sparse derivatives."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Indices, Matrix, Vector, is_small
from degenopt._expressions.compiled import Compiled, Layout, SymmetricLayout
from degenopt._expressions.derivatives import Derivative
from degenopt._expressions.graphs import as_written, fresh_symbols, simplifying
from degenopt._model import coerce
from degenopt._model.accuracy import Accuracy
from degenopt._model.lifted import Lifted
from degenopt._model.pairs import require_equal_lengths
from degenopt._model.problem import Problem

T = TypeVar("T")


class SymbolicProblem(Problem):
    """The problem with objective f and constraints c, which are expressions in the symbol x.

    `parameters` has a further symbol and its values, and `complementarity` the expressions G and H.
    A derivative that CasADi cannot form, as of a callback, is left to differences or to a
    quasi-Newton model. `rows` is the CasADi function from x and p to c followed by f.
    """

    def __init__(
        self,
        x: Any,
        f: Any,
        c: Any,
        x0: ArrayLike,
        parameters: tuple[Any, Vector] | None = None,
        complementarity: tuple[Any, Any] | None = None,
        parameter_names: Iterable[str] | None = None,
        **arguments: Any,
    ) -> None:
        p, values = parameters or (type(x).sym("p", 0), np.zeros(0))
        self.parameters = values
        self.parameter_names = coerce.names("parameter_names", parameter_names, values.size, "p")
        self._lifted: list[Lifted] = []  # at the first use, by this problem or any update of it
        self.is_trusted = isinstance(x, ca.SX)  # other graphs may call the user's own code
        m = c.numel()
        if complementarity is not None:
            g, h = complementarity
            require_equal_lengths(g.numel(), h.numel())
            with as_written():
                c = ca.vertcat(c, g, h, g * h)
        f, c = ca.densify(f), ca.densify(c)
        is_dense = is_small(x.numel(), c.numel())
        self.rows = ca.Function("rows", [x, p], [ca.vertcat(c, f)])
        objective, constraints = (ca.Function("value", [x, p], [it]) for it in (f, c))
        self._f, self._c = Compiled(objective), Compiled(constraints)
        self._df = _if_formable(lambda: _Jacobian(objective, True))
        self._dc = _if_formable(lambda: _Jacobian(constraints, is_dense))
        self._d2 = _Hessian(self.rows, is_dense)
        self.accuracy = Accuracy(
            differenced_gradient=not self._df, differenced_jacobian=not self._dc
        )
        self._state(x0, m, pair_count=(c.numel() - m) // 3, **arguments)

    def objective(self, x: ArrayLike) -> float:
        return float(self._f(x, self.parameters)[0])

    def constraints(self, x: ArrayLike) -> Vector:
        return self._c(x, self.parameters).copy()

    def gradient(self, x: ArrayLike) -> Vector:
        if self._df is None:
            return self._difference(lambda at: np.array([self.objective(at)]), x).ravel()
        return np.asarray(self._df(x, self.parameters)).ravel()

    def jacobian(self, x: ArrayLike) -> Matrix:
        if self._dc is None:
            return self._difference(self.constraints, x)
        return self._dc(x, self.parameters)

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        if not (self.has_hessian and self._d2.formed):
            return self.differenced_hessian(x, y)
        entries, layout = self._d2.formed
        weights = np.empty(self.m + 1)
        weights[:-1], weights[-1] = y, 1.0
        return layout.matrix(entries(x, self.parameters, weights))

    @property
    def has_hessian(self) -> bool:
        return self._d2.exists

    def sparsity(self) -> Matrix | None:
        return self._dc and self._dc.layout.matrix(np.ones(self._dc.layout.size))

    @property
    def lifted(self) -> Lifted:
        if not self._lifted:
            z = type(fresh_symbols(self.rows)[0]).sym("z", self.n + self.parameters.size)
            with as_written():
                rows = self.rows(z[: self.n], z[self.n :])
                limits, limit_rows = self._moving_limits(z[self.n :])
                c = ca.vertcat(rows[: self.m, 0], limits)
            functions = SymbolicProblem(z, rows[self.m], c, np.zeros(z.numel()))
            self._lifted.append(Lifted(functions, limit_rows))
        return self._lifted[0]

    def _moving_limits(self, p: Any) -> tuple[Any, Indices | None]:
        """The limits that depend on the parameters, and their rows as `Lifted` has them."""
        return type(p)(0, 1), None

    @property
    def expressions(self) -> Any:
        """A CasADi function from x to f and c."""
        x, _ = fresh_symbols(self.rows)
        with as_written():
            rows = self.rows(x, self.parameters)
        return ca.Function("nlp", [x], [rows[self.m], rows[: self.m, 0]])


class _Jacobian:
    def __init__(self, function: Any, is_dense: bool) -> None:
        self._entries = entries = Derivative(function, 1)
        shape = function.nnz_out(0), function.nnz_in(0)
        keys = entries.rows * shape[1] + entries.columns
        self._order = keys.argsort()
        self.layout = Layout(keys[self._order], shape, is_dense)

    def __call__(self, x: ArrayLike, parameters: Vector) -> Matrix:
        return self.layout.matrix(self._entries(x, parameters)[self._order])


class _Hessian:
    """The second derivatives, built at the first use by a problem or any update of it."""

    def __init__(self, rows: Any, is_dense: bool) -> None:
        self._rows, self._is_dense = rows, is_dense

    @cached_property
    def exists(self) -> bool:
        """Only a call of another function can lack them, which one product with a vector shows."""
        if not self._rows.find_functions():
            return True
        x, p = fresh_symbols(self._rows)
        direction = type(x).sym("direction", x.numel())
        with simplifying():
            total = ca.sum1(self._rows(x, p))
            return _if_formable(lambda: ca.jtimes(ca.gradient(total, x), x, direction)) is not None

    @cached_property
    def formed(self) -> tuple[Derivative, SymmetricLayout] | None:
        if (entries := _if_formable(lambda: Derivative(self._rows, 2))) is None:
            return None
        n = self._rows.nnz_in(0)
        return entries, SymmetricLayout(entries.rows, entries.columns, n, self._is_dense)


def _if_formable(form: Callable[[], T]) -> T | None:
    try:
        return form()
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return None
