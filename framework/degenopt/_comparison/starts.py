"""The random starting points of a comparison."""

from typing import NamedTuple

import numpy as np

from degenopt._arrays import Vector
from degenopt._model.points import inside
from degenopt._model.problem import Problem

# Without a radius, the deviation of each variable, relative to max(1, |x₀|).
_DEFAULT_DEVIATION = 0.5


class Center(NamedTuple):
    """A known solution, with its constraints' multipliers."""

    x: Vector
    multipliers: Vector


class Starts(NamedTuple):
    """A start is drawn from the seed and its number alone. Start 0 is the problem's own."""

    seed: int
    radius: float | None = None
    dual_radius: float | None = None

    def drawn(
        self, problem: Problem, number: int, center: Center | None
    ) -> tuple[Vector, Vector | None]:
        """The point, and multipliers if they are drawn too."""
        if not number:
            return problem.x0, None
        rng, x0 = np.random.default_rng([self.seed, number]), problem.x0
        center = center or Center(x0, np.zeros(problem.m))
        if self.radius is None:
            x = x0 + _DEFAULT_DEVIATION * np.maximum(1.0, np.abs(x0)) * rng.normal(size=problem.n)
        else:
            x = _uniform(rng, center.x, self.radius, problem.lower, problem.upper)
        if self.dual_radius is None:
            return inside(problem, x, 0.0), None
        least = np.where(problem.constraint_lower > -np.inf, -np.inf, 0.0)
        most = np.where(problem.constraint_upper < np.inf, np.inf, 0.0)
        multipliers = _uniform(rng, center.multipliers, self.dual_radius, least, most)
        return inside(problem, x, 0.0), multipliers


def _uniform(
    rng: np.random.Generator, center: Vector, radius: float, lower: Vector, upper: Vector
) -> Vector:
    """In the part of the box around the center that is within the limits."""
    least, most = (np.clip(center + side, lower, upper) for side in (-radius, radius))
    return np.asarray(rng.uniform(least, most))
