"""A file's terms as blocks of a `Separable` oracle: one for each common shape, and the rest."""

from collections import defaultdict
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Indices, Vector, distinct
from degenopt._expressions.graphs import dense_vector
from degenopt._expressions.separable import Block
from degenopt._nl.expressions import CONSTANT, VARIABLE, Expressions, build
from degenopt._nl.records import spans
from degenopt._nl.segments import Segments
from degenopt._nl.terms import Terms

_FEW_VARIABLES = 30  # whose symbols are made at once, needed or not: that takes a third of the time


def shape_block(expressions: Expressions, terms: Terms) -> Block:
    """A leaf that repeats another in every term shares its symbol. A uniform constant has none."""
    first = terms.nodes[0]
    nodes = slice(first, expressions.ends[first])
    codes = expressions.codes[nodes]
    inputs: dict[int, dict[bytes, tuple[Any, Vector]]] = {VARIABLE: {}, CONSTANT: {}}
    leaves = []
    for at in (codes < 0).nonzero()[0].tolist():
        column, known = expressions.values[terms.nodes + at], inputs[codes[at]]
        if codes[at] == CONSTANT and (column == column[0]).all():
            leaves.append(ca.SX(float(column[0])))
            continue
        if (key := column.tobytes()) not in known:
            known[key] = ca.SX.sym(f"leaf{at}"), column
        leaves.append(known[key][0])
    [term] = build(codes.tolist(), expressions.arities[nodes].tolist(), leaves)
    (variables, indices), constants = (
        (_stacked([symbol for symbol, _ in it.values()]), np.array([row for _, row in it.values()]))
        for it in inputs.values()
    )
    symbols = [variables, constants[0]] if inputs[CONSTANT] else [variables]
    return Block(
        ca.Function("values", symbols, [dense_vector(term)]),
        indices.astype(np.intp).reshape(-1, terms.nodes.size),
        terms.rows[None],
        terms.factors[None],
        constants[1] if inputs[CONSTANT] else None,
    )


class Remainder:
    """The terms of rare shapes, and those with defined variables, built node by node."""

    def __init__(self, model: Segments) -> None:
        self._model, self._n = model, model.header.variables
        self._symbols: dict[int, Any] = defaultdict(lambda: ca.SX.sym("x"))
        self._whole = None
        if self._n <= _FEW_VARIABLES:
            self._whole = ca.SX.sym("x", self._n)
            self._symbols.update(enumerate(self._whole.nonzeros()))
        self._constants: dict[float, Any] = {}
        self._defined: dict[int, Any] = {}
        self._terms: list[Any] = []
        self._rows: list[int] = []
        self._factors: list[float] = []
        is_definition = model.kinds == ord("V")
        linear = defaultdict(list)
        for row, column, value in zip(*(it.tolist() for it in model.definitions), strict=True):
            linear[row].append((column, value))
        for index, root in zip(
            model.numbers[is_definition].tolist(),
            model.expressions.roots[is_definition],
            strict=True,
        ):
            [body] = self.built(np.array([root]))
            self._defined[index] = self.combined(
                [(self.variable(j), it) for j, it in linear[index]] + [(body, 1.0)]
            )

    def variable(self, index: int) -> Any:
        return self._symbols[index] if index < self._n else self._defined[index]

    def _constant(self, value: float) -> Any:
        if value not in self._constants:
            self._constants[value] = ca.SX(value)
        return self._constants[value]

    def built(self, roots: Indices) -> list[Any]:
        expressions = self._model.expressions
        nodes = spans(roots, expressions.ends[roots] - roots)
        codes = expressions.codes[nodes].tolist()
        leaves = [
            self.variable(int(value)) if code == VARIABLE else self._constant(value)
            for code, value in zip(codes, expressions.values[nodes].tolist(), strict=True)
            if code < 0
        ]
        return build(codes, expressions.arities[nodes].tolist(), leaves)

    @staticmethod
    def combined(parts: list[tuple[Any, float]]) -> Any:
        scaled = [it if factor == 1 else factor * it for it, factor in parts]
        return sum(scaled[1:], scaled[0])

    def add(self, terms: list[Any], rows: list[int], factors: list[float]) -> None:
        self._terms += terms
        self._rows += rows
        self._factors += factors

    def blocks(self) -> list[Block]:
        if not self._terms:
            return []
        variables = _stacked(list(self._symbols.values())) if self._whole is None else self._whole
        indices, rows = (np.array(list(it), np.intp) for it in (self._symbols, self._rows))
        terms, factors = dense_vector(_stacked(self._terms)), np.array(self._factors)
        if self._defined:  # terms that share one have many more derivatives than their sum has
            rows, sums = distinct(rows)
            pattern = ca.Sparsity(rows.size, sums.size, range(sums.size + 1), sums.tolist())
            terms, factors = ca.mtimes(ca.DM(pattern, self._factors), terms), np.ones(rows.size)
        function = ca.Function("values", [variables], [terms])
        return [Block(function, indices[:, None], rows[:, None], factors[:, None])]


def _stacked(scalars: list[Any]) -> Any:
    return ca.vcat(scalars) if scalars else ca.SX(0, 1)
