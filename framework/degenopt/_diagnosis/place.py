"""The point at which a model is diagnosed."""

from typing import Any

import numpy as np

from degenopt._arrays import largest
from degenopt._diagnosis.refine import RADIUS, Measured, distance, measured, refined
from degenopt._diagnosis.undefined import undefined_functions
from degenopt._errors import UndefinedError
from degenopt._form.iterate import Iterate
from degenopt._method.context import Context
from degenopt._model import coerce
from degenopt._model.problem import Problem
from degenopt._polish import given_point
from degenopt._run.kinks import beyond_domain
from degenopt._run.multipliers import with_good_multipliers
from degenopt._run.result import Result, Status

_VIOLATED = 1e-6  # in natural units
ROUNDING = 1e-13  # how well a point is known that is taken as it stands


class Place:
    """The point to diagnose: the KKT point near the given one, or else that itself.

    `point` is None if the functions raise an exception there.
    """

    def __init__(self, problem: Problem, given: Any, multipliers: Any, context: Context) -> None:
        is_result = isinstance(given, Result)
        self.run: Result | None = given if is_result else None
        self.status = self.run and self.run.status
        self.x = coerce.finite_vector("x", given.x if is_result else given, problem.n)
        self.undefined, self.where = undefined_functions(problem, self.x), "here"
        self.raises = any(cause.startswith("raises") for cause in self.undefined.values())
        self.is_near_kkt_point, self.distance = False, 0.0
        self.point: Measured | None = None
        if self.raises:
            return
        try:
            start = given_point(problem, given, multipliers)
        except UndefinedError:
            self.point = measured(Iterate.at(problem, self.x), self.x)
            return
        self.point = measured(
            with_good_multipliers(measured(start, self.x).iterate, context), self.x
        )
        self.distance = distance(self.point.iterate, self.x)
        if self.distance <= RADIUS and (nearby := refined(start, context)).is_kkt_point:
            self.is_near_kkt_point, self.point = True, nearby
            self.distance = distance(nearby.iterate, self.x)
        elif self.status is Status.EVALUATION_ERROR and (edge := beyond_domain(start)):
            self.note_undefined(undefined_functions(problem, edge.x), "just beyond this point")
        self.x = self.point.iterate.user_point
        if self.is_near_kkt_point:  # so that what vanishes in the report does so at this x
            is_residue = self.point.magnitudes.is_zero & (np.abs(self.point.iterate.x) < ROUNDING)
            self.x = np.clip(self.x * ~is_residue + 0.0, problem.lower, problem.upper)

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
