"""The protocols. `degenopt.protocols` shows how they fit together."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol

from degenopt._arrays import Matrix, Vector
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import LinearSolver
from degenopt._form.quadratic import QuadraticProgram
from degenopt._form.values import ActiveSets, LinearProgram, LPSolution, Move, Stabilization, Step

if TYPE_CHECKING:
    from degenopt._method.context import Context


class ErrorBound(Protocol):
    """How far is this iterate from the solution set?

    It is asked at nearly every iterate, also far from a solution, and must then be ≥ 0 or NaN.
    """

    def measure(self, iterate: Iterate) -> float:
        """A number that is Θ(δ) near a solution, where δ is the true distance."""


class ActiveSetEstimator(Protocol):
    """Which constraints are active, and which strongly?

    It always answers, with masks over the rows of g in which every equality is strongly active.
    One with a cheap first stage may offer that as its attribute `screen`.
    """

    def estimate(self, iterate: Iterate, context: "Context") -> ActiveSets:
        """A partition that is the true one for all δ small enough."""


class MultiplierAdjuster(Protocol):
    """Which multiplier should the next step start from?

    The answer has an entry for each row of g, and is ≥ 0 on the inequalities.
    """

    def adjust(self, iterate: Iterate, active: ActiveSets, context: "Context") -> Vector | None:
        """A multiplier near the optimal set and off its boundary; None to keep the iterate's."""


class StabilizedSubproblem(Protocol):
    """What is the step?

    Its multipliers are ≥ 0 on the inequalities. The caller tests it and may shorten it, or ask
    again at the same iterate with more damping. One that wraps another names it with `resolve` in
    `stabilization`, and with `context.component` in `step`, so that its calls are counted.
    """

    def stabilization(self, eta: float) -> float:
        """The weight μ to use near a solution, where the error bound is `eta`."""

    def step(
        self, iterate: Iterate, stabilization: Stabilization, context: "Context"
    ) -> Step | None:
        """The step under this stabilization; None if there is none."""


class GlobalizationHook(Protocol):
    """Take the step, shorten it, or do something else?

    Each move is to an iterate of the same problem that `is_finite`, with multipliers ≥ 0 on the
    inequalities. The algorithm may pause a hook, and use `context.system` in between.
    """

    def moves(self, iterate: Iterate, context: "Context") -> Iterator[Move]:
        """Yield one move after another from any starting point, and return when stuck.

        As a generator, a hook keeps its filter, penalty or barrier in local variables. It never
        tests for convergence or limits: the driver simply stops asking.
        """


class Algorithm(Protocol):
    """In which order do the other components act?

    Its moves are as a hook's; `context.run_on` brings those on a modified problem back. It is run
    again, with `context.warm`, from any better point that the verdict finds.
    """

    def run(self, iterate: Iterate, context: "Context") -> Iterator[Move]:
        """Yield the moves of a whole run, as a hook does."""


class FeasibilityPhase(Protocol):
    """Can the constraints hold?

    Its moves are as a hook's. A run is `infeasible` only where this phase has ended, and only if
    the point there `is_locally_infeasible`.
    """

    def moves(self, iterate: Iterate, context: "Context") -> Iterator[Move]:
        """Minimize the violation alone, and return once it is within `tol`, or will not fall."""


class HessianModel(Protocol):
    """What stands for L_zz?

    A model that returns the true Hessian, up to the error of differences, says so with the
    attribute `is_faithful = True`. Then it is also asked at trial points, and serves for the
    scaling and the second-order test. Any other is asked only where a step is to be computed.
    """

    def hessian(self, iterate: Iterate, context: "Context") -> Matrix:
        """The symmetric matrix that becomes `iterate.hessian`, and is not changed afterwards."""


class LPBackend(Protocol):
    """A solver for linear programs.

    ID0 needs rows and costs accurate to about 10⁻⁹. Trouble is the status "failed", not an error.
    """

    def load(self, program: LinearProgram, time_limit: float) -> Callable[[Vector], LPSolution]:
        """A function that minimizes a cost over the program. It may hot-start from call to call."""


class QPBackend(Protocol):
    """A solver for the stabilized quadratic program.

    The Hessian may be indefinite and the rows dependent, but the program is always feasible.
    """

    def solve(self, program: QuadraticProgram, context: "Context") -> Step | None:
        """A local minimizer, accurate relative to its own size; None if none was found.

        If negative curvature leaves no minimizer nearby, the step's shift may exceed the program's.
        The program is always a plain one.
        """


ROLES: dict[str, type] = {
    "error_bound": ErrorBound,
    "active_set": ActiveSetEstimator,
    "adjuster": MultiplierAdjuster,
    "subproblem": StabilizedSubproblem,
    "globalization": GlobalizationHook,
    "algorithm": Algorithm,
    "feasibility": FeasibilityPhase,
    "hessian_model": HessianModel,
    "lp": LPBackend,
    "qp": QPBackend,
    "linear_solver": LinearSolver,
}
