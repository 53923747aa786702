"""The model's own gradients at a measured point, with what is known of their accuracy."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, Vector, scale_in_place
from degenopt._form.evaluation import Evaluation
from degenopt._form.iterate import SLOPE_PROBE
from degenopt._local.dependence import Gradients
from degenopt._local.refine import Measured

_NEGLIGIBLE_ENTRY = 1e-14  # a share of its row that is below the row's rounding error
_NEGLIGIBLE_DIFFERENCE = 1e-7  # one that is below the error of a finite difference


def gradients_at(point: Measured, source: Indices, factor: Vector, accuracy: float) -> Gradients:
    """Those of the chosen entries of (c, x), times `factor`, where x is known to `accuracy`."""
    iterate, problem = point.iterate, point.iterate.form.problem

    def rows(at: Evaluation) -> sparse.csr_array:
        parts = sparse.csr_array(at.jacobian), sparse.eye_array(problem.n)
        matrix = sparse.csr_array(sparse.vstack(parts, format="csr")[source])
        matrix.data = np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0)
        return scale_in_place(matrix, np.ones(problem.n), factor)

    here = rows(iterate.evaluation)
    floors = np.where(point.magnitudes.is_trace, 0.0, _NEGLIGIBLE_ENTRY)
    if not problem.accuracy.is_exact:
        floors[:] = max(_NEGLIGIBLE_DIFFERENCE, 10 * problem.accuracy.precision)
    uncertainty = sparse.csr_array(scale_in_place((here != 0).astype(float), floors))
    for seed in (0, 1):  # one move may leave an entry unchanged by chance
        there = rows(
            iterate.moved(iterate.nudged(SLOPE_PROBE, seed), iterate.multipliers).evaluation
        )
        uncertainty = uncertainty.maximum(abs(there - here) * (accuracy / SLOPE_PROBE))
    return Gradients(here, sparse.csr_array(uncertainty))
