"""Which limits of a problem are rows of g. It depends on their kinds, and not on their values."""

import numpy as np

from degenopt._arrays import Indices, Vector, is_small
from degenopt._lazy import once
from degenopt._model.problem import Problem
from degenopt._patterns import CONSTANT, AffineMap, Assembly, Pattern

_MOST_KEPT = 4  # for a family of problems; each may hold the factors of a matrix


class Rows:
    """The equalities first, then the other constraints' finite limits, then the bounds.

    The problems of one family share it, with the patterns that follow from it. `StandardForm`
    describes the attributes.
    """

    def __init__(self, m: int, lower: Vector, upper: Vector) -> None:
        self.m, self.n = m, lower.size - m
        is_equal = lower == upper
        self.is_free, self.fixed = ~is_equal[m:], is_equal[m:].nonzero()[0]
        sides = np.empty((lower.size, 2))  # flattened: each entry's upper limit, then its lower
        sides[:, 0], sides[:, 1] = upper, lower
        sides[is_equal] = np.inf
        equalities = is_equal[:m].nonzero()[0]
        chosen = np.concatenate((2 * equalities, np.isfinite(sides.ravel()).nonzero()[0]))
        self.source, is_lower = np.divmod(chosen, 2)
        self.limit_places = self.source + lower.size * is_lower  # in `upper` followed by `lower`
        self.signs: Vector = 1.0 - 2.0 * is_lower

        self.count, self.equalities = chosen.size, equalities.size
        self.general = k = int(np.count_nonzero(self.source < m))
        self.is_equality = np.arange(self.count) < self.equalities
        self.bound_variables, self.bound_signs = self.source[k:] - m, self.signs[k:]
        self.floors = np.where(self.is_equality, -np.inf, 0.0)  # of a violation, or a multiplier
        self.ones, self.unit_units = np.ones(self.count), np.ones(self.n)
        each = np.arange(self.count - k)
        self.bound_gradients = AffineMap(np.zeros(0), self.bound_variables, each, self.bound_signs)
        # From the bounds' weights to their share of a Newton system. A fixed variable gets 1.
        self.onto_diagonal = AffineMap(1.0 - self.is_free, self.bound_variables, each, self.ones)
        self.is_small = is_small(self.n, m)
        self._slopes: tuple[Assembly, tuple[Pattern, AffineMap]] | None = None
        self._curvatures: tuple[Assembly, tuple[Pattern, AffineMap]] | None = None

    @staticmethod
    def of(problem: Problem, lower: Vector, upper: Vector) -> "Rows":
        """For these limits of (c, x)."""
        known = problem.family.rows
        kinds = (lower == upper).tobytes() + np.isinf(lower).tobytes() + np.isinf(upper).tobytes()
        if (rows := known.get(kinds)) is None:
            rows = known[kinds] = Rows(problem.m, lower, upper)
            for oldest in list(known)[:-_MOST_KEPT]:
                known.pop(oldest, None)
        return rows

    def slopes(self, stated: Assembly) -> tuple[Pattern, AffineMap]:
        """The analysis of the unscaled g′ above ∇f, from the assembly of c′ above ∇f."""
        if (known := self._slopes) is None or known[0] is not stated:
            known = self._slopes = stated, self._with_slopes(stated).analysed
        return known[1]

    def curvatures(self, stated: Assembly) -> tuple[Pattern, AffineMap]:
        """That of the Hessian, less the fixed variables."""
        if not self.fixed.size:
            return stated.analysed
        if (known := self._curvatures) is None or known[0] is not stated:
            kept = self.is_free[stated.rows] & self.is_free[stated.columns]
            parts = stated.rows, stated.columns, stated.sources, stated.factors
            ours = Assembly(stated.shape, stated.is_dense, *(it[kept] for it in parts))
            known = self._curvatures = stated, ours.analysed
        return known[1]

    @once
    def no_curvatures(self) -> Assembly:
        """That of a Hessian that is zero."""
        nowhere = np.zeros(0, np.intp)
        return Assembly((self.n, self.n), self.is_small, nowhere, nowhere, nowhere, np.zeros(0))

    def _with_slopes(self, stated: Assembly) -> Assembly:
        k, n, count = self.general, self.n, self.count
        # Each constraint has up to two rows, one of either sign. The objective's is the last.
        places: Indices = np.full((2, self.m + 1), -1)
        places[(self.signs[:k] < 0).astype(np.intp), self.source[:k]] = np.arange(k)
        places[0, -1] = count
        places = places[:, stated.rows]
        sides, kept = ((places >= 0) & self.is_free[stated.columns]).nonzero()
        constants = np.concatenate((self.bound_signs, np.zeros(self.fixed.size)))
        return Assembly(
            (count + 1, n),
            stated.is_dense,
            np.concatenate(
                (places[sides, kept], np.arange(k, count), np.full(self.fixed.size, count))
            ),
            np.concatenate((stated.columns[kept], self.bound_variables, self.fixed)),
            np.concatenate((stated.sources[kept], np.full(constants.size, CONSTANT))),
            np.concatenate((stated.factors[kept] * (1 - 2 * sides), constants)),
        )
