"""Iterative refinement, for the sparse factorizations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from degenopt.protocols import Pattern, Vector

_ENOUGH = 1e-11  # a relative residual that no step's accuracy depends on
_MOST_CORRECTIONS = 10  # as in Ipopt; a factorization that needs more is better replaced
_LEAST_GAIN = 0.1  # a correction that removes less of the squared residual is chasing rounding


class Symmetric:
    """A symmetric matrix of fixed pattern, whose values are given by its upper triangle."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._lower = Pattern(upper.shape, upper.indptr, upper.indices)
        self.diagonal = upper.indptr[1:] - 1  # each column ends in its diagonal entry

    def update(self, values: Vector) -> None:
        """The matrix is T + Tᵀ, where T is the triangle with half of the diagonal."""
        values = values.copy()
        values[self.diagonal] *= 0.5
        self._below, self._above = self._lower.matrix(values), self._lower.transposed(values)

    def solve(self, approximately: Callable[[Vector], Vector], rhs: Vector) -> tuple[Vector, float]:
        """The refined solution, and its residual relative to the right-hand side.

        Each correction is weighted to minimize the residual (the GCR method). Plain refinement
        stalls on the few eigenvalues that are below a factorization's regularization.
        """
        below, above, solution = self._below.dot, self._above.dot, approximately(rhs)
        residual = rhs - (below(solution) + above(solution))
        size, squared = rhs.dot(rhs), residual.dot(residual)
        earlier: list[tuple[Vector, Vector, float]] = []
        while squared > _ENOUGH**2 * size and len(earlier) < _MOST_CORRECTIONS:
            correction = approximately(residual)
            effect = below(correction) + above(correction)
            for old_correction, old_effect, old_squared in earlier:
                overlap = effect.dot(old_effect) / old_squared
                correction -= overlap * old_correction
                effect -= overlap * old_effect
            overlap, effect_squared = effect.dot(residual), effect.dot(effect)
            share = overlap / effect_squared
            if not share * overlap > _LEAST_GAIN * squared:
                break
            earlier.append((correction, effect, effect_squared))
            solution += share * correction
            residual -= share * effect
            squared = residual.dot(residual)
        return solution, float(squared / size) ** 0.5 if size else 0.0


def compressed(upper: Vector) -> sparse.csc_array:
    """A dense upper triangle in CSC format, with its whole diagonal stored."""
    result = sparse.csc_array(np.triu(upper, 1) + np.eye(len(upper)))
    result.data[result.indptr[1:] - 1] = upper.diagonal()
    return result
