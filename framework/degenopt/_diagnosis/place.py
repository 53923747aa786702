"""The point at which a model is diagnosed."""

from typing import Any

import numpy as np

from degenopt._arrays import largest
from degenopt._check import check_optimality
from degenopt._diagnosis.undefined import undefined_functions
from degenopt._errors import UndefinedError
from degenopt._form.iterate import Iterate
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._local.estimates import with_good_multipliers
from degenopt._local.refine import RADIUS, Measured, distance, measured, refined, residual
from degenopt._method.context import Context
from degenopt._model import coerce
from degenopt._model.problem import Problem
from degenopt._polish import given_point
from degenopt._run.kinks import beyond_domain
from degenopt._run.result import Result, Status, conflict_of
from degenopt._solve import solve
from degenopt._verdict.verdict import Verdict

_VIOLATED = 1e-6  # in natural units
_SAME_POINT = 1e-4  # in natural units: a better point so near is only a sharper one
_MOST_ITERATIONS = 200  # for a run that is to tell a hair's infeasibility from a solution
ROUNDING = 1e-13  # how well a point is known that is taken as it stands


def sharpening(**backends: Any) -> Context:
    """The context of the steps that refine a point."""
    return Context("polish", tol=1e-15, warm=True, active_set="ffk", adjuster="none", **backends)


class Place:
    """The point to diagnose: the KKT point near the given one, or else that itself.

    `point` is None if the functions raise an exception there.
    """

    def __init__(
        self,
        problem: Problem,
        given: Any,
        multipliers: Any,
        context: Context,
        may_refine: bool = True,
    ) -> None:
        is_result = isinstance(given, Result)
        self.run: Result | None = given if is_result else None
        self.status = self.run and self.run.status
        self.x = coerce.finite_vector("x", given.x if is_result else given, problem.n)
        self.undefined, self.where = undefined_functions(problem, self.x), "here"
        self.raises = any(cause.startswith("raises") for cause in self.undefined.values())
        self.is_near_kkt_point, self.distance = False, 0.0
        self.point: Measured | None = None
        self.refutation: Verdict | None = None
        self.is_optimal = False
        self.is_outside = bool(((self.x < problem.lower) | (self.x > problem.upper)).any())
        if self.raises:
            return
        try:
            start = given_point(problem, given, multipliers)
        except UndefinedError:
            self.point = measured(Iterate.at(problem, self.x), self.x)
            return
        if self.run and conflict_of(self.run).is_certain and start.infeasibility > _VIOLATED:
            self.point = measured(start, self.x)  # no multiplier has a meaning here
            return
        self.point = measured(
            with_good_multipliers(measured(start, self.x).iterate, context), self.x
        )
        self.distance = distance(self.point.iterate, self.x)
        if not may_refine or self.status is Status.UNBOUNDED:
            return
        y = (
            multipliers
            if multipliers is not None or not is_result
            else given.constraint_multipliers
        )
        is_optimal = bool(self.run and self.run.success) or bool(
            check_optimality(problem, self.x, y)
        )
        self.is_optimal = is_optimal
        nearby = refined(start, context) if is_optimal or self.distance <= RADIUS else None
        if nearby and is_optimal and not nearby.is_kkt_point:
            nearby = min(nearby, self.point, key=lambda it: residual(it.iterate))
        if nearby and (is_optimal or (nearby.is_kkt_point and self._stands(problem, nearby))):
            self.is_near_kkt_point, self.point = True, nearby
            self.distance = distance(nearby.iterate, self.x)
        elif self.status is Status.EVALUATION_ERROR and (edge := beyond_domain(start)):
            self.note_undefined(undefined_functions(problem, edge.x), "just beyond this point")
        self.x = self.point.iterate.user_point
        if self.is_near_kkt_point:  # so that what vanishes in the report does so at this x
            is_residue = self.point.magnitudes.is_zero & (np.abs(self.point.iterate.x) < ROUNDING)
            self.x = np.clip(self.x * ~is_residue + 0.0, problem.lower, problem.upper)

    def _stands(self, problem: Problem, nearby: Measured) -> bool:
        """Whether a refined point is a KKT point by the solver's own rule, or a run goes on to one.

        If it is no minimizer, or is not confirmed as one, the verdict that says so is kept.
        """
        x, y = nearby.iterate.user_point, nearby.iterate.user_multipliers[0]
        verdict = check_optimality(problem, x, y)
        is_unconfirmed = not verdict and verdict.better is None and verdict.kkt_error <= DEFAULT_TOL
        is_refuted = (
            verdict.better is not None and distance(nearby.iterate, verdict.better) > _SAME_POINT
        )
        if is_refuted or is_unconfirmed:
            self.refutation = verdict
        if verdict.kkt_error <= DEFAULT_TOL or not nearby.iterate.violation.any():
            return True
        if self.status is not Status.INFEASIBLE:
            run = solve(problem, x0=x, multipliers=y, max_iterations=_MOST_ITERATIONS)
            if run.status is Status.INFEASIBLE:
                self.run, self.status = run, run.status
        return self.status is not Status.INFEASIBLE

    def note_undefined(self, functions: dict[str, str], where: str) -> None:
        if not self.undefined:
            self.undefined, self.where = functions, where

    @property
    def is_infeasible(self) -> bool:
        """Whether the constraints are defined here, and violated."""
        if self.point is None or self.is_near_kkt_point:
            return False
        violation = largest(self.point.iterate.violation)
        return violation > _VIOLATED or self.status is Status.INFEASIBLE
