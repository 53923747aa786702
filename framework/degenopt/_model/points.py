"""Points within a problem's bounds, at which its functions may be called."""

from typing import Protocol

import numpy as np

from degenopt._arrays import Vector, generic


class Bounded(Protocol):
    lower: Vector
    upper: Vector


def inside(problem: Bounded, x: Vector, margin: float) -> Vector:
    """The nearest point that keeps a relative margin from each bound."""
    return between(x, problem.lower, problem.upper, margin)


def between(x: Vector, lower: Vector, upper: Vector, margin: float) -> Vector:
    """The same, for bounds that belong to no problem yet."""
    x = np.minimum(np.maximum(x, lower), upper)
    gap = margin * np.minimum(np.maximum(1.0, np.abs(x)), upper - lower)
    return np.asarray(np.minimum(np.maximum(x, lower + gap), upper - gap))


def nudged(problem: Bounded, x: Vector, size: float, seed: int = 0) -> Vector:
    """A generic point within the bounds, at a relative distance of about `size` from x."""
    x = inside(problem, x, size)
    room = np.minimum(np.maximum(1.0, np.abs(x)), problem.upper - problem.lower)
    return inside(problem, x + size * room * generic(x.size, seed), size / 10)
