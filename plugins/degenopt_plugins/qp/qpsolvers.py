"""Any solver that qpsolvers knows, by its name there."""

import warnings
from typing import Any

import numpy as np
import qpsolvers
from attrs import field, frozen
from scipy import sparse

from degenopt import InputError
from degenopt.protocols import DROPPED, Context, Mask, QuadraticProgram, Step, largest
from degenopt_plugins.qp.factorization import FactorizationQP

_FAR = 1e3  # in units of the residual: a multiplier or a slack this large keeps its sign


@frozen
class QPSolvers:
    """A convex QP solver on the Li–Qi QP, refined on the active set that it finds.

    Handed over as printed, the QP has a solution of size η and data of size 1, and a solver's
    absolute tolerances then cost the fast rate. So it is shifted and rescaled, and the answer is
    recomputed from the Newton system, which also restores the true, indefinite Hessian.
    """

    solver: str = field(default="daqp")

    @solver.validator
    def _is_installed(self, _: Any, name: str) -> None:
        if name not in qpsolvers.available_solvers:
            installed = ", ".join(qpsolvers.available_solvers)
            raise InputError(f"qpsolvers has no solver {name!r} installed; it has {installed}")

    def solve(self, program: QuadraticProgram, context: Context) -> Step | None:
        working = self.working_set(program, context)
        if working is None:  # a solver may well fail on rows that are dependent but for √μ
            return FactorizationQP().solve(program, context)
        return FactorizationQP().solve_from(program, working, context)

    def working_set(self, program: QuadraticProgram, context: Context) -> Mask | None:
        """The rows with λ⁺ > 0 according to the solver; None if it failed.

        Rows whose multiplier is far from zero are held as equalities, which takes that
        multiplier out of the data. The other multipliers and Δz are of the residual's size, and
        are solved for in that unit, with each λ scaled by √μ so that its curvature is 1.
        """
        iterate, center, softness = program.iterate, program.center, program.softness
        unit = max(largest(iterate.lagrangian_gradient), largest(iterate.complementarity), 1e-16)
        held = iterate.form.is_equality | (np.minimum(center, iterate.multipliers) > _FAR * unit)
        rows = np.flatnonzero(held | (iterate.values > -_FAR * unit))
        n, is_held = iterate.x.size, held[rows]
        jacobian = sparse.csr_array(iterate.jacobian)[rows]
        matrix = sparse.hstack(
            (jacobian, sparse.diags_array(-np.sqrt(softness[rows]))), format="csr"
        )
        limits = -(iterate.values + softness * center * ~held)[rows] / unit
        cost = np.r_[iterate.gradient + iterate.jacobian.T @ (center * held), np.zeros(rows.size)]

        # Adding ρ‖held rows' residual‖² changes no feasible point's cost, and it makes the QP
        # convex wherever the Hessian is positive definite along those rows.
        equalities, rho = matrix[is_held], 1e3
        penalty = np.where(held, softness + 1 / rho, DROPPED)
        shift = context.system.convexify(iterate, penalty, program.shift)
        if shift is None:
            return None
        hessian = sparse.csr_array(iterate.hessian) + (2 * shift + 1e-9) * sparse.eye_array(n)
        hessian = sparse.block_diag((hessian, sparse.eye_array(rows.size)))
        hessian = hessian + rho * equalities.T @ equalities
        cost = cost / unit - rho * equalities.T @ limits[is_held]

        def formatted(part: Any) -> Any:
            is_sparse = self.solver in qpsolvers.sparse_solvers
            return sparse.csc_matrix(part) if is_sparse else part.toarray()

        if self.solver not in qpsolvers.sparse_solvers and n + rows.size > 5000:
            raise InputError(f"qp={self.solver!r} is dense, and this problem is too large for it")
        blocks: list[Any] = []
        for chosen in (~is_held, is_held):
            blocks += [formatted(matrix[chosen]), limits[chosen]] if chosen.any() else [None, None]
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = qpsolvers.Problem(formatted(hessian), cost, *blocks)
                solution = qpsolvers.solve_problem(
                    problem, self.solver, **self._limits(n + rows.size)
                )
        except (qpsolvers.QPError, ValueError):
            return None
        if not solution.found or solution.x is None:
            return None
        working: Mask = held.copy()
        if not is_held.all():
            slacks = (limits - matrix @ solution.x)[~is_held]
            working[rows[~is_held]] = solution.z > slacks
        return working

    def _limits(self, size: int) -> dict[str, Any]:
        """HiGHS's active set method can cycle, and has no iteration limit by default."""
        return {"qp_iteration_limit": 1000 + 10 * size} if self.solver == "highs" else {}


installed = {name: QPSolvers(name) for name in qpsolvers.available_solvers}
