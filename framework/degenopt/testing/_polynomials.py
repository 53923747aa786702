"""The functions of a generated problem."""

from typing import NamedTuple

import numpy as np
from attrs import frozen

from degenopt._arrays import Vector
from degenopt.testing._shape import Shape


class Expansion(NamedTuple):
    """The objective's and then the constraints' Taylor coefficients at z*, with a multiplier.

    The first coordinates are those of the independent equalities, the next those of the strongly
    active rows, and the rest are free.
    """

    constant: Vector
    linear: Vector
    quadratic: Vector
    multipliers: Vector


def with_a_critical_multiplier(shape: Shape, terms: Expansion) -> tuple[Expansion, Vector]:
    """With a further variable ξ, and a multiplier λᶜ at which L_zz has the null vector ξ.

    One row j gains ξ², and the objective −λᶜⱼ·ξ², so the Lagrangian gains (λⱼ − λᶜⱼ)·ξ². From the
    given multiplier, λᶜ lies one unit along a dependent equality; or, without any, at the boundary
    of the multiplier set, where λⱼ reaches 0.
    """
    gradients, multipliers = terms.linear[1:], terms.multipliers
    row = shape.equalities - 1 + (0 if shape.dependent else shape.strong)
    basis = np.r_[: shape.independent, shape.equalities : shape.equalities + shape.rank]
    way = np.eye(len(gradients))[row]
    way[basis] = -np.linalg.solve(gradients[basis, : shape.fixed].T, gradients[row, : shape.fixed])
    length = 1.0
    if not shape.dependent:
        falling = shape.equalities + np.flatnonzero(way[shape.equalities :] > 0)
        row = falling[np.argmin(multipliers[falling] / way[falling])]
        length = multipliers[row] / way[row]
    critical = multipliers - length * way
    critical[shape.equalities :] *= critical[shape.equalities :] > 1e-12
    quadratic = np.pad(terms.quadratic, ((0, 0), (0, 1), (0, 1)))
    quadratic[0, -1, -1], quadratic[1 + row, -1, -1] = -2 * critical[row], 2.0
    linear = np.pad(terms.linear, ((0, 0), (0, 1)))
    return terms._replace(linear=linear, quadratic=quadratic), critical


@frozen(eq=False)
class Polynomials:
    """The objective and then the constraints, in d = x − center.

    `quartic`·‖d‖⁴/4 keeps the objective bounded.
    """

    center: Vector
    scales: Vector
    constant: Vector
    linear: Vector
    quadratic: Vector
    cubic: Vector
    quartic: float

    def values(self, x: Vector) -> Vector:
        d = x - self.center
        values = self.constant + (self.linear + self.quadratic @ d / 2) @ d + self.cubic @ d**3
        values[0] += self.quartic * (d @ d) ** 2 / 4
        return np.asarray(self.scales * values)

    def _gradients(self, x: Vector) -> Vector:
        d = x - self.center
        gradients = self.linear + self.quadratic @ d + 3 * self.cubic * d**2
        gradients[0] += self.quartic * (d @ d) * d
        return np.asarray(self.scales[:, None] * gradients)

    def objective(self, x: Vector) -> float:
        return float(self.values(x)[0])

    def constraints(self, x: Vector) -> Vector:
        return self.values(x)[1:]

    def gradient(self, x: Vector) -> Vector:
        return np.asarray(self._gradients(x)[0])

    def jacobian(self, x: Vector) -> Vector:
        return self._gradients(x)[1:]

    def hessian(self, x: Vector, y: Vector) -> Vector:
        d, weights = x - self.center, self.scales * np.concatenate(([1.0], y))
        quartic = weights[0] * self.quartic
        diagonal = np.diag(6 * (weights @ self.cubic) * d + quartic * (d @ d))
        return np.asarray(self.quadratic.T @ weights + diagonal + 2 * quartic * np.outer(d, d))
