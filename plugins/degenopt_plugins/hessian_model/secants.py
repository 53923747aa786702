"""What the quasi-Newton models share. Build your own on it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from degenopt import InputError
from degenopt.protocols import Iterate, Vector, largest

T = TypeVar("T")

_SHORTEST_SECANT = 1e-13  # a relative step over which the gradient changes by rounding alone
_MOST_DENSE = 5000  # variables; a factorization then takes seconds
_LEAST_CURVATURE = 0.2  # Powell's share of the curvature that a damped update keeps


class Secants(Generic[T]):
    """A model's `memory`, and the last point that it was asked about."""

    def __init__(self, create: Callable[[Iterate], T]) -> None:
        self._create = create
        self._last: Iterate | None = None

    def pair(self, iterate: Iterate) -> tuple[Vector, Vector] | None:
        """The step s from the last point, and the change y in L_z at this one's multiplier.

        None if there is nothing to learn. A new scaling also makes a new `memory`.
        """
        last, self._last = self._last, iterate
        if last is None or last.form is not iterate.form:
            self.memory = self._create(iterate)
            return None
        step = iterate.x - last.x
        if largest(step) <= _SHORTEST_SECANT * max(1.0, largest(iterate.x)):
            return None
        before = last.gradient + last.transposed.dot(iterate.multipliers)
        change = iterate.lagrangian_gradient - before
        return (step, change) if np.isfinite(change.dot(change)) else None


def identity(iterate: Iterate) -> Vector:
    """The first matrix of a dense model."""
    if (n := iterate.x.size) > _MOST_DENSE:
        raise InputError(f"{n} variables are too many for a dense Hessian model; choose 'lbfgs'")
    return np.eye(n)


def damped(step: Vector, change: Vector, predicted: Vector) -> Vector:
    """y, moved towards Bs as far as it takes to keep s·y positive (Powell, 1978)."""
    modelled, found = step.dot(predicted), step.dot(change)
    if found >= _LEAST_CURVATURE * modelled:
        return change
    share = (1 - _LEAST_CURVATURE) * modelled / (modelled - found)
    return np.asarray(share * change + (1 - share) * predicted)
