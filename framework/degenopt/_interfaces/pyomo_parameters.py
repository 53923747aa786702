"""A Pyomo model's mutable `Param`s and fixed variables as the parameters of its problem.

The .nl writer puts their values in their place. So for the derivatives by them, the model's
expressions are written once more, with a variable for each.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from scipy import sparse

from degenopt._arrays import Matrix, Vector, generic, largest, nonzeros
from degenopt._errors import InputError
from degenopt._model.lifted import Lifted
from degenopt._model.points import nudged
from degenopt._model.problem import Problem

_SAME_DERIVATIVE = 1e-8  # a relative difference between two writings of one derivative


def data_of(model: Any, chosen: Any) -> list[Any]:
    """The chosen components' members; by default every mutable `Param` and fixed variable."""
    if chosen is None:
        params = (it for it in model.component_objects(pyo.Param) if it.mutable)
        members = [member for it in params for member in it.values()]
        members += [it for it in model.component_data_objects(pyo.Var) if it.fixed]
        return [it for it in members if isinstance(pyo.value(it, exception=False), int | float)]
    members = []
    for component in [chosen] if hasattr(chosen, "is_indexed") else chosen:
        if getattr(component, "ctype", None) not in (pyo.Param, pyo.Var):
            raise InputError(f"parameters must be Params or fixed variables, got {component!r:.60}")
        for it in component.values() if component.is_indexed() else [component]:
            if not (
                it.fixed if component.ctype is pyo.Var else component.parent_component().mutable
            ):
                raise InputError(
                    f"{component.name} is neither a mutable Param nor a fixed variable"
                )
            members.append(it)
    return members


class Lifting:
    """Builds the lifted functions at their first use. The model does not go to other processes."""

    def __init__(self, model: Any, problem: Problem, write: Callable[[Any], Problem]) -> None:
        self._model, self._problem, self._write = model, problem, write
        self._lifted: Lifted | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    def __call__(self) -> Lifted:
        if self._lifted is None:
            if self._model is None:
                raise InputError("the derivatives by a Pyomo model's parameters need that model")
            self._lifted = self._built()
        return self._lifted

    def _built(self) -> Lifted:
        model, problem = self._model, self._problem
        kinds = pyo.Var, pyo.Param, pyo.Constraint
        named = {it.name: it for kind in kinds for it in _members(model, kind)}
        symbols = [named.get(name) for name in problem.variable_names + problem.parameter_names]
        places = ComponentMap(
            (it, at) for at, it in enumerate(symbols[problem.n :]) if it is not None
        )

        rows = [named.get(name) for name in problem.constraint_names]
        ranges = [(None, 0.0, None) if it is None else it.to_bounded_expression() for it in rows]
        ranges += [
            (None, None, None) if it is None else (it.lower, None, it.upper)
            for it in symbols[: problem.n]
        ]
        bodies, limit_rows = [it[1] for it in ranges[: problem.m]], np.full((2, len(ranges)), -1)
        for at, (lower, _, upper) in enumerate(ranges):
            for side, limit in enumerate((lower, upper)):
                if any(it in places for it in _data_in(limit)):
                    limit_rows[side, at] = len(bodies)
                    bodies.append(limit)
        goal = next(model.component_data_objects(pyo.Objective, active=True), None)
        bodies.append(0.0 if goal is None else goal.expr)

        known = {id(it) for it in symbols}
        lost = ComponentSet(it for body in bodies for it in _free_in(body) if id(it) not in known)
        functions = self._written(bodies, [*symbols, *lost], len(symbols))
        self._require_unchanged(functions, np.array([it is not None for it in rows], bool))
        unserved = {
            places[it]: f"{it.name} is in {row.name}, which Pyomo leaves out at its present value"
            for row in _lost_constraints(model, set(problem.constraint_names))
            for it in _data_in(row.expr)
            if it in places
        }
        point = np.r_[problem.x0, problem.parameters]
        for at, other in functions.couplings_to_the_rest(point, problem.n):
            name, variable = problem.parameter_names[at], list(lost)[other].name
            unserved[at] = (
                f"{name} brings in {variable}, which Pyomo leaves out at its present value"
            )
        return Lifted(functions, limit_rows, unserved)

    def _written(self, bodies: list[Any], symbols: list[Any], count: int) -> "_Reordered":
        """The last body is the objective. The symbols after so many stay at their values."""
        copy = pyo.ConcreteModel()
        copy.z = pyo.Var(range(len(symbols)), initialize=0.0)
        swaps = {id(it): copy.z[at] for at, it in enumerate(symbols) if it is not None}
        *rows, goal = map(_Lifter(swaps).walk_expression, bodies)
        # The anchor keeps a row that is constant from being dropped, and the sum each variable.
        copy.anchor = pyo.Var(initialize=0.0)
        copy.rows = pyo.Constraint(range(len(rows)), rule=lambda _, at: rows[at] + copy.anchor == 0)
        copy.everything = pyo.Constraint(expr=pyo.quicksum(copy.z.values()) + copy.anchor == 0)
        copy.goal = pyo.Objective(expr=goal)
        rest = np.array([it.value or 0.0 for it in symbols[count:]])
        return _Reordered(self._write(copy), count, len(rows), rest)

    def _require_unchanged(self, functions: "_Reordered", is_written: Vector) -> None:
        problem = self._problem
        x = nudged(problem, problem.x0, 1e-3)
        z, weights = np.concatenate((x, problem.parameters)), np.flatnonzero(is_written)
        theirs = sparse.vstack((functions.jacobian(z)[weights], functions.gradient(z)[None]))
        ours = sparse.vstack(
            (sparse.csr_array(problem.jacobian(x))[weights], problem.gradient(x)[None])
        )
        difference = np.nan_to_num(
            (sparse.csr_array(theirs)[:, : problem.n] - ours).data, posinf=0, neginf=0
        )
        if largest(difference) > _SAME_DERIVATIVE * largest(
            np.nan_to_num(ours.data, posinf=0, neginf=0)
        ):
            raise InputError("the Pyomo model has changed since from_pyomo read it; read it again")


def _members(model: Any, kind: Any) -> Iterator[Any]:
    """Without the plain numbers of a constant `Param`."""
    for component in model.component_objects(kind, descend_into=True):
        yield from (it for it in component.values() if hasattr(it, "name"))


def _data_in(expression: Any) -> Iterator[Any]:
    if hasattr(expression, "is_expression_type"):
        yield from identify_mutable_parameters(expression)
        yield from identify_variables(expression)


def _free_in(expression: Any) -> Iterator[Any]:
    if hasattr(expression, "is_expression_type"):
        yield from identify_variables(expression, include_fixed=False)


def _lost_constraints(model: Any, written: set[str]) -> Iterator[Any]:
    """Those that the writer has dropped as constant, but that the data can bring into play."""
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if row.name not in written and (
            any(True for _ in _free_in(row.expr)) or row.slack() <= _SAME_DERIVATIVE
        ):
            yield row


class _Lifter(ExpressionReplacementVisitor):  # type: ignore[misc]
    """Pyomo writes max and min, as in a bound within a domain, only while they are constant."""

    def exitNode(self, node: Any, data: Any) -> Any:
        found = super().exitNode(node, data)
        if not isinstance(node, MaxExpression | MinExpression):
            return found
        sign = 1 if isinstance(node, MaxExpression) else -1
        return reduce(lambda a, b: (a + b + sign * abs(a - b)) / 2, found.args)


class _Reordered:
    """The written problem's functions, with the rows and columns in their first order.

    The variables after the first n stay at the values `rest`.
    """

    def __init__(self, written: Problem, n: int, m: int, rest: Vector) -> None:
        self._written = written
        places = {
            name: at
            for names in (written.variable_names, written.constraint_names)
            for at, name in enumerate(names)
        }
        self._columns = np.array([places[f"z[{j}]"] for j in range(n)], np.intp)
        self._rest = np.array([places[f"z[{n + j}]"] for j in range(rest.size)], np.intp)
        self._origin = np.zeros(written.n)
        self._origin[self._rest] = rest
        self._rows = np.array([places[f"rows[{i}]"] for i in range(m)], np.intp)

    def _point(self, x: ArrayLike) -> Vector:
        point = self._origin.copy()
        point[self._columns] = x
        return point

    def couplings_to_the_rest(self, x: Vector, first: int) -> Iterator[tuple[int, int]]:
        """The columns from `first` on, each with a further variable whose slopes it changes."""
        if self._rest.size:
            point = nudged(self._written, self._point(x), 1e-3)
            hessian = sparse.csr_array(self._written.hessian(point, generic(self._written.m)))
            rows, columns, _ = nonzeros(hessian[self._columns[first:]][:, self._rest])
            yield from zip(rows.tolist(), columns.tolist(), strict=True)

    def objective(self, x: ArrayLike) -> float:
        return self._written.objective(self._point(x))

    def constraints(self, x: ArrayLike) -> Vector:
        point, written = self._point(x), self._written
        return (written.constraints(point) - written.constraint_upper)[self._rows]

    def gradient(self, x: ArrayLike) -> Vector:
        return self._written.gradient(self._point(x))[self._columns]

    def jacobian(self, x: ArrayLike) -> Matrix:
        whole = sparse.csr_array(self._written.jacobian(self._point(x)))
        return whole[self._rows][:, self._columns]

    def hessian(self, x: ArrayLike, y: ArrayLike) -> Matrix:
        weights = np.zeros(self._written.m)
        weights[self._rows] = y
        matrix = sparse.csr_array(self._written.hessian(self._point(x), weights))
        return matrix[self._columns][:, self._columns]
