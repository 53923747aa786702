"""A model's functions split at their outer sums: a linear part, and terms grouped by their shape.

A large model repeats a handful of shapes, each with other variables and constants.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Indices, Mask, Vector, totals
from degenopt._nl.expressions import CONSTANT, VARIABLE, Expressions, covering
from degenopt._nl.operators import DIVIDE, MINUS, NEGATE, PLUS, POWER, SUM, TIMES
from degenopt._nl.segments import IndexedValues

_NESTED_FACTORS = 8  # a constant factor inside more than so many others stays within its term
_LARGEST_FACTOR = 1e30  # so do 0, and any whose product with as many others could leave the range
_LEAST_TERMS = 24  # a shape is worth differentiating on its own from so many terms,
_LEAST_NODES = 200  # if they have so many nodes in all


class Terms(NamedTuple):
    """Each term's first node, its row, and the factor with which it enters that."""

    nodes: Indices
    rows: Indices
    factors: Vector

    def chosen(self, which: Indices | Mask) -> "Terms":
        return Terms(self.nodes[which], self.rows[which], self.factors[which])


def split(
    expressions: Expressions, rows: Indices, n: int, m: int
) -> tuple[Vector, IndexedValues, Terms]:
    """The m constants, the linear entries and the other terms. A row of −1 drops an expression."""
    codes, ends, values = expressions.codes, expressions.ends, expressions.values
    size = codes.size
    scalings, multipliers = _constant_factors(expressions)
    is_linear = (codes == PLUS) | (codes == MINUS) | (codes == NEGATE) | (codes == SUM)
    is_linear[scalings] = True
    others = ((codes >= 0) & ~is_linear).nonzero()[0]
    is_outer = covering(others + 1, ends[others], size) == 0
    kept = is_outer[scalings]
    scalings, multipliers = scalings[kept], multipliers[kept]
    is_outer[multipliers] = False
    nodes = (is_outer & ~is_linear).nonzero()[0]

    negations, differences = (codes == NEGATE).nonzero()[0], (codes == MINUS).nonzero()[0]
    starts = np.concatenate((negations, ends[differences + 1]))
    stops = ends[np.concatenate((negations, differences))]
    signs = covering(starts + (np.arange(starts.size) < negations.size), stops, size)[nodes]
    factors = 1.0 - 2.0 * (signs & 1)
    if scalings.size:
        numbers = np.where(codes[scalings] == DIVIDE, 1 / values[multipliers], values[multipliers])
        levels = covering(scalings, ends[scalings], size)
        for level in range(1, levels.max() + 1):
            chosen, is_inside = levels[scalings] == level, levels[nodes] >= level
            factors[is_inside] *= numbers[chosen][
                scalings[chosen].searchsorted(nodes[is_inside]) - 1
            ]

    terms = Terms(nodes, rows[expressions.roots.searchsorted(nodes, "right") - 1], factors)
    terms = terms.chosen(terms.rows >= 0)
    is_constant = codes[terms.nodes] == CONSTANT
    is_plain = (codes[terms.nodes] == VARIABLE) & (values[terms.nodes] < n)
    fixed, plain = terms.chosen(is_constant), terms.chosen(is_plain)
    return (
        totals(fixed.rows, fixed.factors * values[fixed.nodes], m),
        IndexedValues(plain.rows, values[plain.nodes].astype(np.intp), plain.factors),
        terms.chosen(~(is_constant | is_plain)),
    )


def _constant_factors(expressions: Expressions) -> tuple[Indices, Indices]:
    """The nodes that multiply or divide by a constant, and those constants' nodes."""
    codes, ends = expressions.codes, expressions.ends
    nodes = ((codes == TIMES) | (codes == DIVIDE)).nonzero()[0]
    if not nodes.size:
        return nodes, nodes
    is_first = (codes[nodes] == TIMES) & (codes[nodes + 1] == CONSTANT)
    constants = np.where(is_first, nodes + 1, ends[nodes + 1])
    sizes = np.abs(expressions.values[constants])
    kept = (
        (codes[constants] == CONSTANT) & (sizes < _LARGEST_FACTOR) & (sizes > 1 / _LARGEST_FACTOR)
    )
    nodes, constants = nodes[kept], constants[kept]
    if nodes.size > _NESTED_FACTORS:
        kept = covering(nodes, ends[nodes], codes.size)[nodes] <= _NESTED_FACTORS
        nodes, constants = nodes[kept], constants[kept]
    return nodes, constants


def common_shapes(expressions: Expressions, terms: Terms, n: int) -> Iterator[Indices]:
    """The places among `terms` of each group that has the same operators in the same order.

    Exponents and zeros belong to a shape, since they decide what its derivatives look like.
    A term with a defined variable is in no group.
    """
    codes, values, ends = expressions.codes, expressions.values, expressions.ends
    lengths = ends[terms.nodes] - terms.nodes
    if lengths.sum() < _LEAST_NODES:
        return
    marks = codes + 128.0 * expressions.arities
    exponents = ends[(codes == POWER).nonzero()[0] + 1]
    exponents = exponents[codes[exponents] == CONSTANT]
    marks[(codes == CONSTANT) & (values == 0)] = -3
    marks[exponents] = -4 - np.unique(values[exponents], return_inverse=True)[1]
    marks[(codes == VARIABLE) & (values >= n)] = np.nan

    def is_common(count: Indices, length: Indices | int) -> Mask:
        return (count >= _LEAST_TERMS) & (count * length >= _LEAST_NODES)

    counts = np.bincount(lengths)
    for length in is_common(counts, np.arange(counts.size)).nonzero()[0].tolist():
        places = (lengths == length).nonzero()[0]
        keys = marks[terms.nodes[places, None] + np.arange(length)]
        is_usable = ~np.isnan(keys).any(axis=1)
        places, keys = places[is_usable], keys[is_usable]
        groups = np.zeros(places.size, np.intp)
        if (varying := (keys != keys[:1]).any(axis=0)).any():
            rows = np.ascontiguousarray(keys[:, varying]).view(f"V{8 * varying.sum()}")
            groups = np.unique(rows.ravel(), return_inverse=True)[1]
        for group in is_common(np.bincount(groups), length).nonzero()[0]:
            yield places[groups == group]
