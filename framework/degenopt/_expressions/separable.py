"""The oracle of functions that are a linear part and a sum of small terms.

Terms of one shape are differentiated once and evaluated together. A model that is one graph is one
such term.
"""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from degenopt._arrays import Indices, Mask, Vector, is_small, largest
from degenopt._expressions.derivatives import SparseDerivative, order, runner
from degenopt._expressions.graphs import Stages, as_written, fresh_symbols, simplifying
from degenopt._lazy import shallow_copy
from degenopt._model.oracle import Derivatives
from degenopt._patterns import CONSTANT, AffineMap, Assembly

Linear = tuple[Indices, Indices, Vector]  # rows, columns and values, which may repeat


class Block:
    """A CasADi function, applied to one set of variables and constants after another.

    Each application is a column of `indices` and of `numbers`, which fill the inputs, and of `rows`
    and `factors`, which say to what each result is added and with what weight. A function whose
    second input has no `numbers` takes the problem's parameters there.
    """

    def __init__(
        self,
        function: Any,
        indices: Indices,
        rows: Indices,
        factors: Vector,
        numbers: Vector | None = None,
    ) -> None:
        self.function, self.indices, self.rows, self.factors = function, indices, rows, factors
        self.applications, self._numbers = rows.shape[1], numbers
        self.order = order(self.applications)
        self.data = () if numbers is None else (numbers.ravel(self.order),)

    def expressions(self, x: Any, parameters: tuple[Vector, ...]) -> Any:
        """The results times their factors, for CasADi symbols, in the order of `rows`."""
        count = self.applications
        variables = ca.reshape(x[self.indices.T.ravel().tolist()], len(self.indices), count)
        data = parameters if self._numbers is None else (self._numbers,)
        return ca.DM(self.factors.ravel()) * ca.vec(self.function.map(count)(variables, *data).T)


class _Call(NamedTuple):
    """One block's share of an oracle's numbers."""

    run: Any
    part: slice
    indices: Indices
    data: tuple[Vector, ...]
    rows: Indices
    factors: Vector
    derivative: Any = None


class _Listed(NamedTuple):
    """The calls that give all of one derivative's numbers, how many those are, and their places."""

    calls: list[_Call]
    size: int
    assembly: Assembly


class Separable:
    """The rows are `constants` + `linear`·x + the `blocks`, and the last one is the objective.

    Second derivatives are built at the first use, by this oracle or one with other parameters.
    Unless `is_split` says that the blocks have no linear terms, their derivatives are searched for
    constant entries.
    """

    def __init__(
        self, n: int, constants: Vector, linear: Linear, blocks: list[Block], is_split: bool = True
    ) -> None:
        self.n, self.m, self.parameters = n, constants.size - 1, tuple[Vector, ...]()
        self._constants, self._linear, self._blocks = constants, linear, blocks
        self._is_split, self._listed = is_split, dict[int, _Listed]()
        self._begun: dict[int, Stages[None]] = {}
        self._calls, self._size = [], n  # the numbers are x, and then the blocks' results
        for block in blocks:
            part = slice(self._size, self._size + block.rows.size)
            self._calls.append(_call(block, runner(block.function, block.applications), part))
            self._size = part.stop

        m, each = self.m, np.arange(n)
        rows = np.concatenate([linear[0], *(it.rows for it in self._calls)])
        self._sums = AffineMap(
            np.concatenate((constants[:m], np.zeros(n), constants[m:])),
            np.concatenate((m + each, rows + n * (rows == m))),
            np.concatenate((each, linear[1], np.arange(n, self._size))),
            np.concatenate([np.ones(n), linear[2], *(it.factors for it in self._calls)]),
        )

    def with_parameters(self, parameters: Vector) -> "Separable":
        other = shallow_copy(self)
        other.parameters = (parameters,)
        return other

    def values(self, x: Vector) -> Vector:
        numbers = np.empty(self._size)
        numbers[: self.n] = x
        for run, part, indices, data, _, _, _ in self._calls:
            numbers[part] = run(x[indices], *(data or self.parameters))
        return self._sums(numbers)

    def slopes(self, x: Vector) -> Derivatives:
        calls, size, assembly = self._listed[1] if 1 in self._listed else self.built(1)
        numbers = np.empty(size)
        for run, part, indices, data, _, _, _ in calls:
            numbers[part] = run(x[indices], *(data or self.parameters))
        if not largest(numbers) < math.inf:
            self._mend(numbers, calls, x)
        return assembly, numbers

    def curvatures(self, x: Vector, weights: Vector) -> Derivatives:
        calls, size, assembly = self._listed[2] if 2 in self._listed else self.built(2)
        numbers = np.empty(size)
        for run, part, indices, data, rows, factors, _ in calls:
            numbers[part] = run(x[indices], *(data or self.parameters), factors * weights[rows])
        if not largest(numbers) < math.inf:
            self._mend(numbers, calls, x, weights)
        return assembly, numbers

    def _mend(self, numbers: Vector, calls: list[_Call], x: Vector, *weights: Vector) -> None:
        for _, part, indices, data, rows, factors, derivative in calls:
            arguments = x[indices], *(data or self.parameters)
            own = (factors * it[rows] for it in weights)
            numbers[part] = derivative.mended(numbers[part], *arguments, *own)

    def linear_rows(self) -> Mask:
        """Those whose gradient does not depend on x."""
        is_linear = np.ones(self.m + 1, bool)
        for block in self._blocks:
            is_curved = np.ones(len(block.rows), bool)
            if not self._is_split:
                inputs = fresh_symbols(block.function)
                is_curved[:] = ca.which_depends(block.function(*inputs), inputs[0], 2, True)
            is_linear[block.rows[is_curved]] = False
        return is_linear

    def built(self, degree: int) -> _Listed:
        """The first or the second derivatives."""
        self.build(degree, math.inf)
        return self._listed[degree]

    def build(self, degree: int, deadline: float) -> bool:
        """Work on them until the deadline, and say whether they are ready. A later call goes on."""
        if degree not in self._listed:
            with simplifying():
                while degree not in self._listed and time.monotonic() < deadline:
                    stages = self._begun.pop(degree, None) or self._list(degree)
                    if next(stages, True) is None:  # an error leaves none to go on with
                        self._begun[degree] = stages
        return degree in self._listed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_begun": {}}

    def _list(self, degree: int) -> Stages[None]:
        m, n, size = self.m, self.n, 0
        calls: list[_Call] = []
        entries = list(self._linear_slopes()) if degree == 1 else [_NO_ENTRIES]
        for block in self._blocks:
            derivative = SparseDerivative(block.function, degree, block.applications)
            is_objective = (block.rows == m).all(axis=1)  # whose weight is always 1
            has_constants = not self._is_split or (degree == 2 and is_objective.all())
            is_constant = yield from derivative.formed(is_objective if has_constants else None)
            rows, columns, factors, is_twice = _places(block, derivative, degree)
            sources = size + np.arange(rows.size)
            call = _call(block, derivative.entries, slice(size, size + rows.size), derivative)
            if has_constants and is_constant.any():
                is_constant = _for_each(block, is_constant)
                sources[is_constant] = CONSTANT
                factors = factors * np.where(is_constant, self._anywhere(call, degree), 1.0)
            if rows.size and sources.max() != CONSTANT:
                calls.append(call)
                size += rows.size
            entries.append((rows, columns, sources, factors))
            if degree == 2:
                entries.append(tuple(it[is_twice] for it in (columns, rows, sources, factors)))
        shape = (m + 1 if degree == 1 else n), n
        joined = map(np.concatenate, zip(*entries, strict=True))
        self._listed[degree] = _Listed(calls, size, Assembly(shape, is_small(n, m), *joined))

    def _linear_slopes(self) -> Iterator[tuple[Vector, ...]]:
        """With a zero for each variable in the objective's row, which is stored whole."""
        n, (rows, columns, values) = self.n, self._linear
        yield rows, columns, np.full(rows.size, CONSTANT), values
        yield np.full(n, self.m), np.arange(n), np.full(n, CONSTANT), np.zeros(n)

    def _anywhere(self, call: _Call, degree: int) -> Vector:
        """A derivative at some point, where its constant entries are what they always are."""
        weights = [call.factors] * (degree - 1)
        with np.errstate(all="ignore"):
            arguments = np.ones(call.indices.size), *(call.data or self.parameters), *weights
            return np.asarray(call.run(*arguments))

    def expressions(self) -> Any:
        """A CasADi function from x to f and c."""
        from scipy import sparse

        m, x = self.m, ca.SX.sym("x", self.n)
        rows = np.concatenate([_NO_ENTRIES[0], *(it.rows.ravel() for it in self._blocks)])
        count = rows.size
        sums = sparse.csc_matrix((np.ones(count), (rows, np.arange(count))), (m + 1, count))
        slopes = sparse.csc_matrix((self._linear[2], self._linear[:2]), (m + 1, self.n))
        slopes.eliminate_zeros()
        linear = ca.mtimes(ca.DM(slopes), x)
        with as_written():
            terms = [block.expressions(x, self.parameters) for block in self._blocks]
            values = ca.mtimes(ca.DM(sums), ca.vertcat(ca.SX(0, 1), *terms))
            values = ca.densify(values + self._constants + linear)
        return ca.Function("nlp", [x], [values[m], values[:m, 0]])


_NO_ENTRIES: tuple[Vector, ...] = (*np.zeros((3, 0), np.intp), np.zeros(0))


def _call(block: Block, run: Any, part: slice, derivative: SparseDerivative | None = None) -> _Call:
    indices, rows, factors = (
        it.ravel(block.order) for it in (block.indices, block.rows, block.factors)
    )
    return _Call(run, part, indices, block.data, rows, factors, derivative)


def _for_each(block: Block, of_one: Vector) -> Vector:
    """What holds for the entries of one application, for those of all."""
    return np.asarray(of_one[:, None].repeat(block.applications, 1).ravel(block.order))


def _places(
    block: Block, found: SparseDerivative, degree: int
) -> tuple[Indices, Indices, Vector, Mask]:
    """The row, column and factor of each entry, and whether it stands for its mirror image too.

    Two symbols may stand for one variable. Their entry then lands on the diagonal, twice.
    """
    columns = block.indices[found.columns].ravel(block.order)
    if degree == 1:
        rows, factors = (it[found.rows].ravel(block.order) for it in (block.rows, block.factors))
        return rows, columns, factors, np.zeros(0, bool)
    rows = block.indices[found.rows].ravel(block.order)
    is_twice = _for_each(block, found.rows != found.columns)
    return np.minimum(rows, columns), np.maximum(rows, columns), np.ones(rows.size), is_twice
