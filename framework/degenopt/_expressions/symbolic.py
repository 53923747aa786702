"""Problems from CasADi expressions, with exact sparse derivatives."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import EPSILON, Indices, Matrix, Vector
from degenopt._expressions.compiled import Compiled
from degenopt._expressions.graphs import as_written, fresh_symbols, simplifying
from degenopt._expressions.problem import ExpressionProblem
from degenopt._expressions.separable import Block, Separable
from degenopt._lazy import once
from degenopt._model import coerce
from degenopt._model.accuracy import Accuracy
from degenopt._model.equilibrium import Equilibrium
from degenopt._model.lifted import Lifted
from degenopt._model.pairs import require_equal_lengths
from degenopt._model.problem import Problem


class SymbolicProblem(ExpressionProblem):
    """The problem with objective f and constraints c, which are expressions in the symbol x.

    `parameters` has a further symbol and its values, `complementarity` the expressions G and H,
    and `equilibrium` F. A derivative that CasADi cannot form, as of a callback, is left to
    differences or to a quasi-Newton model. `rows` is the CasADi function from x and p to c and f.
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
        equilibrium: Any = None,
        **arguments: Any,
    ) -> None:
        p, values = parameters or (type(x).sym("p", 0), np.zeros(0))
        self.parameters = values
        self.parameter_names = coerce.names("parameter_names", parameter_names, values.size, "p")
        m, (c, count, box) = (
            c.numel(),
            with_added_rows(x, c, complementarity, equilibrium, arguments),
        )
        self._compile(x, p, ca.densify(f), ca.densify(c))
        # A function that is called may be the user's own code.
        self.is_trusted = isinstance(x, ca.SX) or not self.rows.find_functions()
        self._state(x0, m, pair_count=count, box=box, **arguments)

    def _restate(self, box: Equilibrium) -> None:
        (x, p), first = fresh_symbols(self.rows), self.m - box.size
        with as_written():
            rows = self.rows(x, p)
            c = ca.vertcat(rows[:first, 0], box.rows(x, rows[first : first + self.n], ca.vcat))
        self._compile(x, p, rows[self.m], c)

    def _compile(self, x: Any, p: Any, f: Any, c: Any) -> None:
        self._lifted: list[Lifted] = []  # at the first use, by this problem or any update of it
        self.rows = ca.Function("rows", [x, p], [ca.vertcat(c, f)])
        self._whole = self._of_objective = self._of_constraints = self._oracle_of(self.rows, 0)
        self._second_order = _SecondOrder(self.rows)
        if self.rows.find_functions() or not _is_formable(lambda: self._whole.built(1)):
            # Runs then call the methods, which know what has to be differenced.
            self._of_objective = self._oracle_of(ca.Function("f", [x, p], [f]), c.numel())
            self._of_constraints = self._oracle_of(ca.Function("c", [x, p], [c]), 0)
            parts = self._of_objective, self._of_constraints
            self.accuracy = Accuracy(
                EPSILON, *(not _is_formable(partial(it.built, 1)) for it in parts)
            )

    def _oracle_of(self, function: Any, first_row: int) -> Separable:
        n, count, nowhere = function.nnz_in(0), function.nnz_out(0), np.zeros(0, np.intp)
        rows = first_row + np.arange(count)[:, None]
        block = Block(function, np.arange(n)[:, None], rows, np.ones((count, 1)))
        constants, linear = np.zeros(self.rows.nnz_out(0)), (nowhere, nowhere, np.zeros(0))
        oracle = Separable(n, constants, linear, [block], is_split=False)
        return oracle.with_parameters(self.parameters)

    def _set_parameters(self, values: ArrayLike) -> None:
        Problem._set_parameters(self, values)

    def _bound(self, oracle: Separable) -> Separable:
        return oracle.with_parameters(self.parameters)

    def gradient(self, x: ArrayLike) -> Vector:
        if self.accuracy.differenced_gradient:
            return self._difference(lambda at: np.array([self.objective(at)]), x).ravel()
        return super().gradient(x)

    def jacobian(self, x: ArrayLike) -> Matrix:
        if self.accuracy.differenced_jacobian:
            return self._difference(self.constraints, x)
        return super().jacobian(x)

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        if self._second_order.is_formed(self._whole):
            return super().hessian(x, y)
        return self.differenced_hessian(x, y)

    @property
    def has_hessian(self) -> bool:
        return self._second_order.exists

    def sparsity(self) -> Matrix | None:
        return None if self.accuracy.differenced_jacobian else super().sparsity()

    @property
    def lifted(self) -> Lifted:
        if not self._lifted:
            z = type(fresh_symbols(self.rows)[0]).sym("z", self.n + self.parameters.size)
            with as_written():
                rows = self.rows(z[: self.n], z[self.n :])
                limits, limit_rows = self._moving_limits(z[self.n :])
                c = ca.vertcat(rows[: self.m, 0], limits)
            functions = SymbolicProblem(z, rows[self.m], c, np.zeros(z.numel()))
            self._lifted.append(Lifted(functions, limit_rows, product=functions._hessian_product()))
        return self._lifted[0]

    def _hessian_product(self) -> Compiled | None:
        """From (x, y, v), the Hessian times v, for a problem without parameters."""
        if not self.has_hessian:
            return None
        x, p = fresh_symbols(self.rows)
        y, v = type(x).sym("y", self.m), type(x).sym("v", self.n)
        with simplifying():
            slopes = ca.gradient(ca.dot(ca.vertcat(y, 1), self.rows(x, p)), x)
            product = ca.densify(ca.jtimes(slopes, x, v))
        return Compiled(ca.Function("product", [x, y, v], [product]))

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


def with_added_rows(
    x: Any, c: Any, sides: tuple[Any, Any] | None, equilibrium: Any, arguments: dict[str, Any]
) -> tuple[Any, int, Equilibrium | None]:
    """c followed by the rows of the pairs and of an equilibrium; the pairs' count; and its box."""
    count, box = 0, None
    with as_written():
        if sides is not None:
            g, h = sides
            require_equal_lengths(count := g.numel(), h.numel())
            c = ca.vertcat(c, g, h, g * h)
        if equilibrium is not None:
            bounds = arguments.get("lower"), arguments.get("upper")
            box = Equilibrium(*coerce.limits("", *bounds, x.numel()))
            c = ca.vertcat(c, box.rows(x, equilibrium, ca.vcat))
    return c, count, box


class _SecondOrder:
    """Whether there are second derivatives, found out once for a problem and its updates."""

    def __init__(self, rows: Any) -> None:
        self._rows = rows
        self._is_formed: bool | None = None

    @once
    def exists(self) -> bool:
        """Only a call of another function can lack them, which one product with a vector shows."""
        if not self._rows.find_functions():
            return True
        x, p = fresh_symbols(self._rows)
        direction = type(x).sym("direction", x.numel())
        with simplifying():
            total = ca.sum1(self._rows(x, p))
            return _is_formable(lambda: ca.jtimes(ca.gradient(total, x), x, direction))

    def is_formed(self, oracle: Separable) -> bool:
        if self._is_formed is None:
            self._is_formed = self.exists and _is_formable(lambda: oracle.built(2))
        return self._is_formed


def _is_formable(form: Callable[[], object]) -> bool:
    try:
        form()
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return False
    return True
