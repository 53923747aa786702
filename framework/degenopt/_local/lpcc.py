"""Linear programs with the problem's own complementarity, solved with binary variables.

    minimize cost·d  over ‖d‖∞ ≤ radius,  with the linearized limits of (c, x)
    and, in each pair that is left open,  G + ∇G·d ≤ 0  or  H + ∇H·d ≤ 0.

See Nurkanović and Leyffer (2025). The solver is always HiGHS, so that a verdict does not depend on
a run's components.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenopt._arrays import Matrix, Vector, row_sizes
from degenopt._model.pairs import Pairs

_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,  # of rows of size 1; HiGHS takes no less than 10⁻¹⁰
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_abs_gap": 1e-8,
    "mip_rel_gap": 1.0,  # any clear descent will do
    "mip_max_nodes": 200,  # the problem is NP-hard, and a count is the same on any machine
}


class BranchStep(NamedTuple):
    """The best step that was found, if any; and whether that, or its absence, is proven.

    Without open pairs, `multipliers` are those of the limits of (c, x).
    """

    step: Vector | None
    is_proven: bool
    multipliers: Vector | None = None


class LPCC:
    """`lower` and `upper` limit the changes in (c, x), whose derivatives are `gradients`."""

    def __init__(self, jacobian: Matrix, lower: Vector, upper: Vector) -> None:
        identity = sparse.eye_array(jacobian.shape[1])
        self.gradients = sparse.csr_array(sparse.vstack((sparse.csr_array(jacobian), identity)))
        self._sizes = row_sizes(self.gradients)
        self._sizes[self._sizes == 0] = 1.0
        self._rows = sparse.csr_array(sparse.diags_array(1 / self._sizes) @ self.gradients)
        self._lower, self._upper = lower / self._sizes, upper / self._sizes

    def solve(
        self, cost: Vector, pairs: Pairs, sides: Vector, radius: Vector, seconds: float = np.inf
    ) -> BranchStep:
        """`pairs` are the open ones, and `sides` their G and H."""
        import highspy

        n, count = cost.size, len(pairs)
        limited = np.flatnonzero(np.isfinite(self._lower) | np.isfinite(self._upper))
        matrix, lower, upper = self._rows[limited], self._lower[limited], self._upper[limited]
        if count:  # a side may rise as far as the box allows, or else must be at most zero
            entries, factors = pairs.entries.ravel(), pairs.factors.ravel()
            slopes = sparse.diags_array(np.sign(factors)) @ self._rows[entries]
            values = sides.ravel() / np.abs(factors) / self._sizes[entries]
            most = np.abs(slopes) @ radius + np.maximum(values, 0.0)
            switches = [sparse.diags_array(it) for it in (-most[:count], most[count:])]
            matrix = sparse.block_array([[matrix, None], [slopes, sparse.vstack(switches)]]).tocsr()
            lower = np.r_[lower, np.full(2 * count, -np.inf)]
            upper = np.r_[upper, np.r_[np.zeros(count), most[count:]] - values]

        highs = highspy.Highs()
        for name, value in {**_OPTIONS, "time_limit": seconds}.items():
            highs.setOptionValue(name, value)
        columns = np.arange(n + count, dtype=np.int32)
        highs.addVars(columns.size, np.r_[-radius, np.zeros(count)], np.r_[radius, np.ones(count)])
        highs.changeColsCost(n, columns[:n], cost)
        highs.changeColsIntegrality(count, columns[n:], np.ones(count, np.uint8))
        layout = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        if highs.addRows(lower.size, lower, upper, *layout) == highspy.HighsStatus.kError:
            return BranchStep(None, False)  # it refuses entries from 10¹⁵ on
        highs.run()

        found, status = highs.getSolution(), highs.getModelStatus().name
        is_feasible = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        step, multipliers = np.array(found.col_value[:n]) if is_feasible else None, None
        if status == "kOptimal" and not count:
            multipliers = np.zeros(self._sizes.size)
            multipliers[limited] = -np.array(found.row_dual) / self._sizes[limited]
        return BranchStep(step, status in ("kOptimal", "kInfeasible"), multipliers)
