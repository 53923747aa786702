"""The problem that a file's segments state."""

import numpy as np

from degenopt._arrays import Vector
from degenopt._expressions.graphs import as_written
from degenopt._expressions.problem import ExpressionProblem
from degenopt._expressions.separable import Separable
from degenopt._model.pairs import Pairs
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling
from degenopt._nl.blocks import Remainder, shape_block
from degenopt._nl.segments import IndexedValues, Segments
from degenopt._nl.terms import Terms, common_shapes, split


def file_problem(
    model: Segments,
    objective: int | None,
    variable_names: list[str] | None,
    names: list[str] | None,
) -> Problem:
    """Its rows are the file's, then the complementarity products, and last the objective."""
    n, m = model.header.variables, model.header.constraints
    products = _products(model)
    if products:
        names = names or [f"c[{i}]" for i in range(m)]
        names += [f"{names[row]}.{word}" for row, _, word in products]
    last, padding = m + len(products), np.zeros(len(products))

    is_goal = (model.kinds == ord("O")) & (model.numbers == objective)
    rows = np.where(model.kinds == ord("C"), model.numbers, np.where(is_goal, last, -1))
    constants, inner, terms = split(model.expressions, rows, n, last + 1)
    goal = IndexedValues(*(it[model.gradients.rows == objective] for it in model.gradients))
    parts = model.jacobian, goal._replace(rows=np.full(goal.rows.size, last)), inner
    linear = IndexedValues(*map(np.concatenate, zip(*parts, strict=True)))
    linear = IndexedValues(*(it[linear.values != 0] for it in linear))

    shapes = list(common_shapes(model.expressions, terms, n))
    is_rare = np.ones(terms.nodes.size, bool)
    for group in shapes:
        is_rare[group] = False
    rare = terms.chosen(is_rare)
    with as_written():
        blocks = [shape_block(model.expressions, terms.chosen(group)) for group in shapes]
        remainder = Remainder(model)
        remainder.add(remainder.built(rare.nodes), rare.rows.tolist(), rare.factors.tolist())
        for at, (row, bound, _) in enumerate(products):
            gap = remainder.variable(model.complements[row][0]) - bound
            body = _whole_row(row, constants, linear, terms, remainder)
            remainder.add([gap * body], [m + at], [1.0])
        blocks += remainder.blocks()

    maximize, duals = objective in model.maximized, None
    if model.duals is not None:  # AMPL's duals are the objective's sensitivities to the limits
        duals = np.r_[model.duals if maximize else -model.duals, padding]
    scaling, (of_variables, of_rows, of_objectives) = None, model.scaling_factors
    if not np.isnan(np.concatenate(model.scaling_factors)).all():
        scaling = Scaling(
            of_variables, np.r_[of_rows, padding + np.nan], of_objectives[objective or 0]
        )
    problem = ExpressionProblem(
        Separable(n, constants, linear, blocks),
        model.x0,
        constraint_lower=np.concatenate((model.ranges[0], padding - np.inf)),
        constraint_upper=np.concatenate((model.ranges[1], padding)),
        lower=model.bounds[0],
        upper=model.bounds[1],
        variable_names=variable_names,
        constraint_names=names,
        maximize=maximize,
        multipliers=duals,
        scaling=scaling,
    )
    if products:
        problem.stated_pairs = _pairs(model, products)
    return problem


def _pairs(model: Segments, products: list[tuple[int, float, str]]) -> Pairs:
    """G is the variable's distance from its bound, and H is the row, negated at an upper bound."""
    m, count = model.header.constraints, len(products)
    rows, bounds, words = map(np.array, zip(*products, strict=True))
    columns = np.array([model.complements[row][0] for row in rows.tolist()])
    factors = np.tile(np.where(words == "lower", 1.0, -1.0), (2, 1))
    entries, zeros = np.array([m + count + columns, rows]), np.array([bounds, np.zeros(count)])
    return Pairs(entries, factors, zeros, m + np.arange(count))


def _products(model: Segments) -> list[tuple[int, float, str]]:
    """A complementarity row may be positive only at the lower bound, and negative at the upper.

    A finite bound that the row's flag names makes that a product. Any other is only a bound, so
    the row has that sign nowhere.
    """
    products = []
    for row, (column, flag) in model.complements.items():
        for side, word in enumerate(("lower", "upper")):
            if np.isfinite(bound := float(model.bounds[side, column])) and flag & (1 << side):
                products.append((row, bound, word))
            else:
                model.ranges[1 - side, row] = 0.0
    return products


def _whole_row(
    row: int, constants: Vector, linear: IndexedValues, terms: Terms, remainder: Remainder
) -> object:
    own, is_own = terms.chosen(terms.rows == row), linear.rows == row
    parts = [*remainder.built(own.nodes), *map(remainder.variable, linear.columns[is_own].tolist())]
    factors = [*own.factors.tolist(), *linear.values[is_own].tolist()]
    return remainder.combined([(float(constants[row]), 1.0), *zip(parts, factors, strict=True)])
