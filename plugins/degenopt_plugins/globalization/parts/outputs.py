"""Variables that only carry a function's value into the objective, as t in min t with t = f(x).

GAMS states every objective so. A step misses such an equality by f's curvature, and the line search
would take that for a violation. But t appears nowhere else, so it can simply be put right.
"""

import math
from typing import NamedTuple

import numpy as np

from degenopt.protocols import Indices, Iterate, Pattern, Vector, entries, largest

_LINEARITY_PROBE = 1e-2  # the relative distance to a second point, which shows what is linear


class Outputs(NamedTuple):
    """Each one's column, its equality, and its slope there."""

    columns: Indices
    rows: Indices
    slopes: Vector

    @classmethod
    def of(cls, iterate: Iterate) -> "Outputs | None":
        """Those that are linear, have no bound, and are each alone in one nonlinear equality."""
        if not (form := iterate.form).equalities:
            return None
        is_output = iterate.gradient != 0
        is_output[form.bound_variables] = False
        if not is_output.nonzero()[0].size:
            return None
        pattern = Pattern.of(iterate.jacobian)
        slopes = entries(iterate.jacobian)
        stored = slopes.nonzero()[0]
        rows, columns, slopes = pattern.rows[stored], pattern.columns[stored], slopes[stored]
        is_output &= np.bincount(columns, minlength=form.n) == 1
        chosen = (is_output[columns] & (rows < form.equalities)).nonzero()[0]
        if not chosen.size:
            return None

        other = iterate.moved(iterate.nudged(_LINEARITY_PROBE), iterate.multipliers)
        varying_rows, varying_columns = (other.jacobian != iterate.jacobian).nonzero()
        is_linear = other.gradient == iterate.gradient
        is_linear[varying_columns] = False
        chosen = chosen[is_linear[columns[chosen]]]
        its_rows = rows[chosen]
        is_curved = np.bincount(varying_rows, minlength=form.rows)[its_rows] > 0
        chosen = chosen[is_curved & (np.bincount(its_rows)[its_rows] == 1)]
        return cls(columns[chosen], rows[chosen], slopes[chosen]) if chosen.size else None

    def reset(self, iterate: Iterate) -> Iterate:
        """The point with these variables at the values that their equalities give them."""
        changes = iterate.values[self.rows] / self.slopes
        if not largest(changes) < math.inf:
            return iterate
        x = iterate.x.copy()
        x[self.columns] -= changes
        return iterate.moved(x, iterate.multipliers)
