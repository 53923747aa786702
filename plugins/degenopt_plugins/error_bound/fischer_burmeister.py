"""An error bound that is smooth wherever λ and g are not both zero."""

import math

import numpy as np
from attrs import frozen

from degenopt.protocols import Iterate


@frozen
class FischerBurmeister:
    """The natural residual with a + b − √(a² + b²) in place of min(a, b).

    The two agree within the factors 2 − √2 and 2 + √2 (Tseng, 1996).
    """

    def measure(self, iterate: Iterate) -> float:
        a, b = iterate.multipliers, -iterate.values
        radius = np.hypot(a, b)
        rows = a + b - radius
        np.divide(2 * a * b, a + b + radius, out=rows, where=a + b > 0)  # without cancellation
        rows = np.where(iterate.form.is_equality, b, rows)
        return math.hypot(np.linalg.norm(iterate.lagrangian_gradient), np.linalg.norm(rows))
