"""A large matrix that is dense only by a few outer products."""

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt._arrays import Vector


@frozen(eq=False)
class SparsePlusLowRank:
    """The symmetric matrix base + Σₖ signs[k]·uₖuₖᵀ, where uₖ is row k of `factors`.

    It serves as a Hessian. The Newton system factorizes the sparse part alone.

    Examples
    --------
    >>> matrix = SparsePlusLowRank(sparse.eye_array(2).tocsr(), np.ones((1, 2)), np.ones(1))
    >>> matrix @ np.array([1.0, 0.0])
    array([2., 1.])
    """

    base: sparse.csr_array
    factors: Vector
    signs: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.shape[1], self.factors.shape[1]

    @property
    def data(self) -> Vector:
        """The entries that show its size: the base's, and the diagonal of the rest."""
        return np.concatenate((self.base.data, self.signs.dot(self.factors**2)))

    def dot(self, other: Vector) -> Vector:
        signed = self.factors.T * self.signs
        return np.asarray(self.base.dot(other) + signed.dot(self.factors.dot(other)))

    __matmul__ = dot

    def toarray(self) -> Vector:
        return self.dot(np.eye(self.shape[0]))
