"""What the backends, and whole algorithms, must do."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Vector, dense, largest
from degenopt._form.iterate import Iterate
from degenopt._form.quadratic import QuadraticProgram
from degenopt._form.scaler import Scaler
from degenopt._form.values import LinearProgram
from degenopt._method.context import Context
from degenopt._run.driver import Driver
from degenopt._run.start import first_iterate
from degenopt.testing._ladder import NotApplicable, require
from degenopt.testing._optima import KnownOptimum
from degenopt.testing._pairs import KnownPairs
from degenopt.testing._role_properties import flattened, row_residuals, splits_at_a_vertex
from degenopt.testing._truth import KnownProblem


def _polytope(known: KnownProblem) -> LinearProgram:
    """The multiplier set itself, whose vertices are known."""
    limits = known.multipliers @ known.gradients
    lower, upper = np.where(known.equalities, -np.inf, 0.0), np.where(known.inactive, 0.0, np.inf)
    return LinearProgram(known.gradients.T, limits, limits, lower, upper)


def minimizes_one_cost_after_another(known: KnownProblem, context: Context) -> None:
    """Each answer is feasible and as good as the best vertex."""
    if not (known.strong | known.weak | known.equalities).any():
        raise NotApplicable
    program = _polytope(known)
    minimize = context.lp.load(program, np.inf)
    for cost in np.random.default_rng(known.seed).normal(size=(3, known.strong.size)):
        if known.rays.size or known.lines.size:  # the cost must not fall along those
            cost = np.abs(cost) * ~known.equalities
        found = minimize(cost)
        if found.x is None or found.status != "optimal":
            raise AssertionError(f"it calls an LP that has a solution {found.status}")
        error = largest(
            np.r_[
                program.matrix @ found.x - program.row_lower,
                (known.vertices @ cost).min() - cost @ found.x,
            ]
        )
        require(error <= 1e-8, f"its solution is off by {error:.3g}")


def admits_when_there_is_no_solution(known: KnownProblem, context: Context) -> None:
    """An infeasible and an unbounded LP get no point."""
    row, ones = np.ones((1, known.problem.n)), np.ones(known.problem.n)
    for kind, low, high in (("infeasible", -np.inf, -1.0), ("unbounded", 1.0, np.inf)):
        program = LinearProgram(row, np.array([low]), np.array([high]), 0 * ones, np.inf * ones)
        found = context.lp.load(program, np.inf)(-ones)
        require(found.status == kind and found.x is None, f"it calls an {kind} LP {found.status}")


def resolves_a_narrow_band(known: KnownProblem, context: Context) -> None:
    """With this backend, ID0 finds the true partition down to δ = 0."""
    splits_at_a_vertex(known, context)


def is_accurate_at_every_scale(known: KnownProblem, context: Context) -> None:
    """The optimality conditions hold to 1e-8 of the step's size, with the true Hessian."""
    for delta in (1e-4, 1e-7, 1e-10):
        iterate = known.start(delta, "interior")
        weight = context.eta(iterate) ** 0.8
        program = QuadraticProgram(iterate, iterate.multipliers, np.full(known.strong.size, weight))
        if (step := context.qp.solve(program, context)) is None:
            raise AssertionError(f"it finds no solution at δ = {delta:g}")
        stationarity = iterate.with_multipliers(step.multipliers).lagrangian_gradient
        stationarity = stationarity + iterate.hessian @ step.direction
        error = largest(np.r_[stationarity, row_residuals(iterate, step, weight)])
        require(error <= 1e-8 * delta + 1e-13, f"at δ = {delta:g} its residual is {error:.3g}")


def solves_and_counts_negative_eigenvalues(known: KnownProblem, context: Context) -> None:
    """On the Newton system, dense and sparse, also when an earlier factorization is reused."""
    iterate, n = known.start(0.1), known.problem.n
    hessian, jacobian = dense(iterate.hessian), dense(iterate.jacobian)
    for is_sparse in (False, True):
        factors = None
        for weight, shift in ((1e-2, 0.0), (1e-5, 0.0), (1e-2, -5.0)):
            matrix: Vector = np.block(
                [
                    [hessian + shift * np.eye(n), jacobian.T],
                    [jacobian, -weight * np.eye(len(jacobian))],
                ]
            )
            upper = sparse.csc_array(np.triu(matrix)) if is_sparse else np.triu(matrix)
            if (factors := context.linear_solver.factorize(upper, n, factors)) is None:
                raise AssertionError("it calls a regular matrix singular")
            negatives = np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
            require(
                factors.negatives == negatives, f"it counts {factors.negatives}, not {negatives}"
            )
            rhs = matrix @ np.ones(len(matrix))
            error = largest(matrix @ factors.solve(rhs.copy()) - rhs) / largest(rhs)
            require(error <= 1e-10, f"its relative residual is {error:.3g}")


def reaches_full_accuracy(known: KnownProblem, context: Context) -> None:
    """From δ = 1e-4 and a vertex of the multiplier set, a run ends within 1e-7 of the solution."""
    start = context.modelled(known.start(1e-4))
    context.tol, context.warm = 1e-10, True
    result = Driver(start, context, 200).run()
    error = largest(result.x - known.solution)
    require(result.success and error <= 1e-7, f"it ends {result.status} at distance {error:.3g}")


def solves_from_a_cold_start(known: KnownProblem, context: Context) -> None:
    """From distance 3 on a convex problem a run succeeds, and no part of it only ever fails."""
    if context.local:
        raise NotApplicable
    result = Driver(context.modelled(Iterate.at(flattened(known))), context, 500).run()
    for role, usage in result.usage.items():
        is_useless = role in ("globalization", "subproblem", "qp") and usage.failures == usage.calls
        require(not (is_useless and usage.calls), f"its {role} fails in all {usage.calls} calls")
    error = largest(result.x - known.solution)
    require(result.success and error <= 1e-5, f"it ends {result.status} at distance {error:.3g}")


def gives_no_false_verdict(known: KnownOptimum, context: Context) -> None:
    """On a convex problem in any guise, "optimal" is within 1e-3 of the optimum, and nothing is
    called infeasible or unbounded."""
    start = first_iterate(known.problem, None, None, context=context)
    result = Driver(context.scaled(start, Scaler(known.problem)), context, 100).run()
    require(result.status not in ("infeasible", "unbounded"), f"it ends {result.status}")
    gap = known.gap(result.x)
    require(not result.success or gap <= 1e-3, f"it calls a point optimal that is off by {gap:.3g}")


def solves_with_exact_pairs(known: KnownPairs, context: Context) -> None:
    """A run reaches the only local solution, and names its kind of stationarity."""
    result = Driver(context.modelled(Iterate.at(known.problem)), context, 500).run()
    error = largest(result.x - known.solution)
    require(result.success and error <= 1e-6, f"it ends {result.status} at distance {error:.3g}")
    require(result.stationarity == known.stationarity, f"it calls that {result.stationarity}")
