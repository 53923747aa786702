"""Subspace-stabilized SQP (Izmailov and Uskov, 2017)."""

import numpy as np
from attrs import evolve, frozen
from scipy import linalg, sparse

from degenopt.protocols import (
    Context,
    Iterate,
    Stabilization,
    Step,
    dense,
    nearly_dependent_rows,
    parameter,
)
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

_FAR_ETA = 1e-2  # from such an η, neither the active rows nor their rank can be told
_LEFT_OVER = 1e-10  # the share of μ that stays on the other directions, in case of a wrong rank
_FEW_ROWS = 100  # active ones, that get a dense SVD without a sparse screen
_MOST_ROWS = 1000  # that may be left by the screen


@frozen
class SubspaceStabilized(StabilizedSQP):
    """Stabilize λ only where the constraints leave it free, and take SQP's step otherwise.

    μI becomes μP, where P projects on the combinations of the active gradients that are smaller
    than η^θ. Its authors treat equalities; here the rows within η^θ of active join them. Far
    from a solution, or with over 1,000 rows in such combinations, P is the identity.
    """

    theta: float = parameter(0.8, "(0, 1)")

    lacks = ("honours_the_stabilization",)

    def step(self, iterate: Iterate, stabilization: Stabilization, context: Context) -> Step | None:
        program = self.program(iterate, stabilization)
        if context.eta(iterate) > _FAR_ETA:
            return self.solve(program, context)
        threshold, form = context.threshold(iterate, self.theta), iterate.form
        is_active = (
            form.is_equality | (iterate.values >= -threshold) | (iterate.multipliers > _FAR_ETA)
        )
        rows = np.flatnonzero(is_active)
        if rows.size > _FEW_ROWS:
            rows = rows[nearly_dependent_rows(sparse.csr_array(iterate.jacobian[rows]), threshold)]
        if rows.size > _MOST_ROWS:
            return self.solve(program, context)
        gradients = sparse.csr_array(iterate.jacobian[rows])
        vectors, values, _ = linalg.svd(dense(gradients[:, np.unique(gradients.indices)]))
        basis = np.zeros((form.rows, rows.size - np.count_nonzero(values > threshold)))
        basis[rows] = vectors[:, rows.size - basis.shape[1] :]
        basis[form.general :] = 0.0  # a bound may take part, but is not stabilized
        factor = sparse.csr_array(basis * np.sqrt(program.softness)[:, None])
        others = sparse.diags_array(program.softness * np.where(is_active, _LEFT_OVER, 1.0))
        return self.solve(evolve(program, softness=others + factor @ factor.T), context)
