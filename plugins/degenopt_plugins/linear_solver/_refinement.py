"""Iterative refinement, for the sparse factorizations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from degenopt.protocols import Vector

_ENOUGH = 1e-11  # a relative residual that no step's accuracy depends on
_MOST_CORRECTIONS = 10  # as in Ipopt; a factorization that needs more is better replaced
_LEAST_GAIN = 0.1  # a correction that removes less of the squared residual is chasing rounding


class Symmetric:
    """A symmetric matrix of fixed pattern, whose values are given by its upper triangle."""

    def __init__(self, upper: sparse.csc_array) -> None:
        numbered = upper.copy()
        numbered.data = np.arange(1.0, upper.nnz + 1)
        self._whole = sparse.csr_array(numbered + sparse.triu(numbered, 1).T)
        self._mirrored = self._whole.data.astype(np.intp) - 1

    def update(self, values: Vector) -> None:
        self._whole.data = values[self._mirrored]

    def solve(self, approximately: Callable[[Vector], Vector], rhs: Vector) -> tuple[Vector, float]:
        """The refined solution, and its residual relative to the right-hand side.

        Each correction is weighted to minimize the residual (the GCR method). Plain refinement
        stalls on the few eigenvalues that are below a factorization's regularization.
        """
        solution = approximately(rhs)
        residual, size = rhs - self._whole @ solution, rhs.dot(rhs)
        earlier: list[tuple[Vector, Vector]] = []
        while residual.dot(residual) > _ENOUGH**2 * size and len(earlier) < _MOST_CORRECTIONS:
            correction = approximately(residual)
            effect = self._whole @ correction
            for old_correction, old_effect in earlier:
                overlap = effect.dot(old_effect)
                correction -= overlap * old_correction
                effect -= overlap * old_effect
            length = np.linalg.norm(effect)
            share = effect.dot(residual) / length
            if not share**2 > _LEAST_GAIN * residual.dot(residual):
                break
            earlier.append((correction / length, effect / length))
            solution += share * earlier[-1][0]
            residual -= share * earlier[-1][1]
        return solution, float(np.sqrt(residual.dot(residual) / size)) if size else 0.0


def compressed(upper: Vector) -> sparse.csc_array:
    """A dense upper triangle in CSC format, with its whole diagonal stored."""
    result = sparse.csc_array(np.triu(upper, 1) + np.eye(len(upper)))
    result.data[result.indptr[1:] - 1] = upper.diagonal()
    return result
