"""A problem from CasADi expressions in x and in the products of a chain."""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from degenopt._arrays import Mask, Matrix, Vector, dense
from degenopt._expressions.chain import Chain, Level
from degenopt._expressions.graphs import as_written, fresh_symbols
from degenopt._expressions.symbolic import SymbolicProblem, with_added_rows
from degenopt._model import coerce
from degenopt._model.accuracy import Accuracy
from degenopt._model.equilibrium import Equilibrium
from degenopt._model.lifted import Lifted
from degenopt._model.problem import Problem


class ChainedProblem(Problem):
    """As a `SymbolicProblem`, but f, c and the operands v may also have the symbols u."""

    is_trusted = True
    accuracy = Accuracy()

    def __init__(
        self,
        links: tuple[Any, Any, list[Level]],
        x: Any,
        f: Any,
        c: Any,
        x0: ArrayLike,
        parameters: tuple[Any, Vector],
        complementarity: tuple[Any, Any] | None = None,
        parameter_names: Iterable[str] | None = None,
        equilibrium: Any = None,
        **arguments: Any,
    ) -> None:
        (u, v, self._levels), (p, self.parameters) = links, parameters
        self.parameter_names = coerce.names("parameter_names", parameter_names, p.numel(), "p")
        rows, count, box = with_added_rows(x, c, complementarity, equilibrium, arguments)
        self._state(x0, c.numel(), pair_count=count, box=box, **arguments)
        self._compile(ca.vertcat(x, u), p, f, ca.vertcat(rows, v))

    def _compile(self, z: Any, p: Any, f: Any, rows: Any) -> None:
        self._graph = SymbolicProblem(z, f, rows, np.zeros(z.numel()), (p, self.parameters))
        self._lifted: list[Lifted] = []  # at the first use, by this problem or any update of it
        self._bind()

    def _bind(self) -> None:
        self._chain = chain = Chain(self._graph, self._levels, self.n, self.m)
        self._objective, self._gradient = chain.objective, chain.gradient
        self._constraints, self._jacobian = chain.constraints, chain.jacobian
        self._hessian = chain.hessian

    def _set_parameters(self, values: ArrayLike) -> None:
        super()._set_parameters(values)
        self._graph = self._graph.updated(parameters=self.parameters)
        self._bind()

    def _restate(self, box: Equilibrium) -> None:
        (z, p), first = fresh_symbols(self._graph.rows), self.m - box.size
        with as_written():
            rows = self._graph.rows(z, p)
            own = box.rows(z[: self.n], rows[first : first + self.n], ca.vcat)
        self._compile(z, p, rows[-1], ca.vertcat(rows[:first, 0], own, rows[self.m : -1, 0]))

    def sparsity(self) -> Matrix | None:
        return self._chain.sparsity()

    def linear_rows(self) -> Mask:
        return self._chain.linear_rows()

    @property
    def lifted(self) -> Lifted:
        if not self._lifted:
            z, p = fresh_symbols(self._graph.rows)
            with as_written():
                rows = self._graph.rows(z, p)
            links, both = (
                (z[self.n :], rows[self.m : -1, 0], self._levels),
                ca.vertcat(z[: self.n], p),
            )
            start, none = np.zeros(both.numel()), (ca.SX(0, 1), np.zeros(0))
            whole = ChainedProblem(links, both, rows[-1], rows[: self.m, 0], start, none)
            self._lifted.append(Lifted(whole))
        return self._lifted[0]

    @property
    def expressions(self) -> Any:
        """A CasADi function from x to f and c."""
        x, u = ca.MX.sym("x", self.n), ca.MX.zeros(self._graph.n - self.n)
        for products, operands, matrix in self._levels:
            v = self._graph.rows(ca.vertcat(x, u), self.parameters)[(self.m + operands).tolist()]
            u[products.tolist()] = ca.mtimes(ca.sparsify(ca.DM(dense(matrix))), v)
        rows = self._graph.rows(ca.vertcat(x, u), self.parameters)
        return ca.Function("nlp", [x], [rows[-1], rows[: self.m, 0]])
