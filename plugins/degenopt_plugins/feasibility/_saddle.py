"""Leaving a point at which the violation is stationary without being least."""

import numpy as np
from scipy import linalg

from degenopt.protocols import Iterate, dense

_MOST_VARIABLES = 500  # for which a dense eigenvalue problem costs as little as a few steps
_MOST_IF_DIFFERENCED = 30  # the same where the Hessian takes an evaluation for each entry
_LENGTHS = 1.0, 0.1, 0.01  # relative to the variables
_DESCENT_SHARE = 0.999  # the share of the violation that shows a way down


def off_a_saddle(point: Iterate) -> Iterate | None:
    """A less violated point along the most negative curvature of ½‖violation‖², if there is one."""
    form, violation = point.form, point.violation
    most = _MOST_VARIABLES if form.original.has_hessian else _MOST_IF_DIFFERENCED
    if form.n > most or form.is_linear[violation != 0].all():
        return None
    slopes = dense(point.jacobian)[form.is_equality | (violation > 0)]
    hessian = dense(point.with_multipliers(violation).without_objective().exact_hessian())
    # A variable that is pressed against a bound has no part in it.
    sizes, pressures = np.maximum(np.abs(point.x), 1.0), point.transposed.dot(violation)
    sizes *= np.abs(pressures) * sizes <= (1 - _DESCENT_SHARE) * violation.dot(violation)
    curvature = (hessian + slopes.T.dot(slopes)) * np.outer(sizes, sizes)
    if not np.isfinite(curvature).all():
        return None
    values, vectors = linalg.eigh(curvature)  # NumPy's can fail where entries are far apart
    # Of several ways down, a sum keeps no symmetry that one alone would.
    direction = sizes * vectors.dot(np.minimum(values, 0.0) / (abs(values[0]) or 1.0))
    for length in _LENGTHS if values[0] < 0 else ():
        for step in (length * direction, -length * direction):
            trial = point.moved(point.x + step, 0 * violation)
            if np.linalg.norm(trial.violation) < _DESCENT_SHARE * np.linalg.norm(violation):
                return trial if trial.is_finite else None
    return None
