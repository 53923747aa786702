"""Any solver that qpsolvers knows, by its name there."""

import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import qpsolvers
from attrs import evolve, field, frozen

from degenopt import InputError
from degenopt.protocols import Context, Mask, QuadraticProgram, Step, Vector, largest
from degenopt_plugins.qp._convex import ConvexQP
from degenopt_plugins.qp._exchange import exchange, slacks

# In units of the residual: a multiplier or a slack this large should keep its sign.
_DECIDED_SIZE = 30.0
_BORDERLINE = 1e-2  # in units of the step: to a solver, one this small may have either sign
# Below it, the rate of convergence depends on the nonconvex QP's own solution.
_NEAR_RESIDUAL = 1e-3
_PROXIMAL_STEPS = 50  # convex QPs that may then be solved to reach that
# The least relative curvature, and a magnification of the step. Solvers fail on a QP that is nearly
# singular, and HiGHS's also on one whose data or solution have entries below about 10⁻⁴.
_ATTEMPTS = (1e-6, 1.0), (1e-6, 1e4), (1e-3, 1e2), (1.0, 1e6)
_FEW_UNDECIDED = 4  # each costs a few factorizations
_FILTERS = threading.Lock()  # overlapping changes of the warning filters would outlast both
_MOST_DENSE = 5000  # unknowns
_TIME_LIMITS = dict.fromkeys(("clarabel", "daqp", "highs", "osqp", "qpalm"), "time_limit")
# These first-order methods stop at three or four digits by default, too few to show the active set.
_ACCURACIES = dict.fromkeys(("osqp", "scs"), 1e-8)


@frozen
class QPSolvers:
    """A convex QP solver's step, sharpened by a Newton step on the active set that it found.

    A QP that is not convex is shifted. Near a solution, where that would cost the fast rate,
    the shift pulls towards the previous answer instead of 0, until the active set is the one of
    a local minimizer. If the solver fails there is no step: see `Fallback`.
    """

    solver: str = field(default="daqp")

    @solver.validator
    def _is_installed(self, _: Any, name: str) -> None:
        if name not in qpsolvers.available_solvers:
            installed = ", ".join(qpsolvers.available_solvers)
            raise InputError(f"qpsolvers has no solver {name!r} installed; it has {installed}")

    def solve(self, program: QuadraticProgram, context: Context) -> Step | None:
        if not program.is_plain:
            return program.through(lambda plain: self.solve(plain, context))
        anchor, first = np.zeros(program.iterate.x.size), None
        for _ in range(_PROXIMAL_STEPS if _residual(program) <= _NEAR_RESIDUAL else 1):
            if (step := self._answer(program, anchor, context)) is None:
                break
            if sharp := _sharpened(program, step, context):
                return sharp
            first, anchor = first or step, step.direction
        if first is None or first.shift == program.shift:
            return first
        return _sharpened(evolve(program, shift=first.shift), first, context) or first

    def working_set(self, program: QuadraticProgram, context: Context) -> Mask | None:
        """The rows with λ⁺ > 0 according to the solver; None if it failed."""
        step = self._answer(program, np.zeros(program.iterate.x.size), context)
        return None if step is None else _working(program, step)

    def _answer(self, program: QuadraticProgram, anchor: Vector, context: Context) -> Step | None:
        """The solver's own step. It is asked again if a row has not kept its sign after all."""
        iterate, unit = program.iterate, _residual(program)
        is_equality = iterate.form.is_equality
        held = is_equality | (
            np.minimum(program.center, iterate.multipliers) > _DECIDED_SIZE * unit
        )
        kept = held | (iterate.values > -_DECIDED_SIZE * unit)
        while context.time_left:
            for definite, magnification in _ATTEMPTS:
                convex = ConvexQP(program, held, kept, min(unit, 1.0) / magnification)
                is_convex = convex.convexify(context.system, definite)
                if solution := self._call(convex, anchor, context) if is_convex else None:
                    break
            else:
                if (held == is_equality).all() and kept.all():
                    return None
                held, kept = is_equality, kept | True
                continue
            step = convex.step(solution)
            pulling = ~is_equality & (step.multipliers < 0)
            crossed = ~kept & (slacks(program, step) < 0)
            if not (pulling.any() or crossed.any()):
                return step
            held, kept = held & ~pulling, kept | crossed.any()
        return None

    def _call(self, convex: ConvexQP, anchor: Vector, context: Context) -> Any:
        is_sparse = self.solver in qpsolvers.sparse_solvers
        if not is_sparse and convex.size > _MOST_DENSE:
            raise InputError(f"qp={self.solver!r} is dense, and this problem is too large for it")
        data, options = convex.data(anchor, is_sparse), dict[str, Any]()
        if self.solver == "highs":  # its active set method can cycle, and has no limit of its own
            options["qp_iteration_limit"] = 1000 + 10 * convex.size
            # With equalities alone its first basis may overflow. A redundant inequality helps.
            if data[2] is None and data[4] is not None:
                data[2:4] = data[4][:1], data[5][:1] + 1.0
        if self.solver in _ACCURACIES:
            options["eps_abs"] = options["eps_rel"] = _ACCURACIES[self.solver]
        if self.solver in _TIME_LIMITS and math.isfinite(seconds := context.time_left):
            options[_TIME_LIMITS[self.solver]] = max(seconds, 1e-3)
        try:
            with _FILTERS, warnings.catch_warnings(action="ignore"):
                problem = qpsolvers.Problem(*data)
                solution = qpsolvers.solve_problem(problem, self.solver, **options)
        except (qpsolvers.QPError, ValueError):
            return None
        is_found = solution.found and solution.x is not None and np.isfinite(solution.x).all()
        return solution if is_found else None


def _residual(program: QuadraticProgram) -> float:
    iterate = program.iterate
    return max(largest(iterate.lagrangian_gradient), largest(iterate.complementarity), 1e-16)


def _working(program: QuadraticProgram, step: Step) -> Mask:
    return np.asarray(program.iterate.form.is_equality | (step.multipliers > slacks(program, step)))


def _sharpened(program: QuadraticProgram, step: Step, context: Context) -> Step | None:
    """The exact solution on the step's own active set, but for rows that it left undecided."""
    size = min(max(largest(step.direction), _residual(program)), 1.0)
    undecided = np.maximum(step.multipliers, slacks(program, step)) <= _BORDERLINE * size
    working = _working(program, step)
    guesses = {it.tobytes(): it for it in _guesses(working, undecided)}.values()
    return next(filter(None, (exchange(program, it, context, undecided) for it in guesses)), None)


def _guesses(working: Mask, undecided: Mask) -> Iterator[Mask]:
    """The curvature may need all undecided rows. At the apex of a cone, one may be too many."""
    yield working
    yield working | undecided
    if np.count_nonzero(undecided) <= _FEW_UNDECIDED:
        for row in np.flatnonzero(undecided):
            yield (working | undecided) & (np.arange(working.size) != row)


installed = {name: QPSolvers(name) for name in qpsolvers.available_solvers}
