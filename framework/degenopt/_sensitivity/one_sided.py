"""The derivative along any direction: on which branches, and with which limits, it is taken."""

from contextlib import suppress

import numpy as np

from degenopt._arrays import Mask, Vector, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._form.iterate import HUGE
from degenopt._lazy import once
from degenopt._local.branches import BranchConditions
from degenopt._local.sharpened import Sharpened
from degenopt._model.problem import Problem
from degenopt._model.tilted import tilted
from degenopt._sensitivity.branches import Branches
from degenopt._sensitivity.change import InfeasibleError
from degenopt._sensitivity.direction import Directions, JumpError, OneSidedRates
from degenopt._sensitivity.linearization import Rates
from degenopt._solve import solve

_MOST_MODELS = 64  # that are kept, of branches and of parted limits
_TILT = 1e-4  # a slope in natural units that breaks a tie, and seldom moves past the tied solutions


class OneSided:
    """Those at one solution of the `stated` problem, whose model has no products of pairs."""

    def __init__(self, stated: Problem, model: Sharpened) -> None:
        self.stated, self.usual = stated, _directions(model)
        self.branches = Branches(stated, self.usual) if stated.pairs else None
        self._others: dict[bytes, Directions] = {}

    @once
    def is_regular(self) -> bool:
        """Whether gradients are independent, complementarity is strict and curvature positive."""
        model, is_branched = self.usual.model, self.branches and self.branches.undecided.any()
        is_degenerate = is_branched or (model.weak | model.optimal.involved).any()
        return self.usual.is_isolated and not is_degenerate

    def along(self, rates: Rates, partial: bool = False) -> OneSidedRates:
        problem, pairs = self.usual.linear.problem, self.stated.pairs
        names = problem.constraint_names + problem.variable_names
        is_moved = (rates.lower != 0) | (rates.upper != 0)
        for at in pairs.entries[is_moved[pairs.entries]][:1]:
            raise InputError(
                f"the limits of {names[at]} belong to a complementarity pair, and cannot be moved"
            )
        with np.errstate(all="ignore"):
            parting = rates.upper - rates.lower
            if rates.parameters.any():
                for at in problem.lifted.unserved.keys() & rates.parameters.nonzero()[0]:
                    raise InputError(f"no derivative was confirmed: {problem.lifted.unserved[at]}")
                parting = parting + self.usual.linear.parting_limits @ rates.parameters
            lower, upper = problem.limits
            for at in np.flatnonzero((lower == upper) & (parting < 0))[:1]:
                raise InputError(
                    f"no derivative: the two limits of {names[at]} are equal, and would cross. To "
                    "move an equality or a fixed variable, give both limits the same rate"
                )
            found = self._on_the_branches(rates, (lower == upper) & (parting > 0))
        if found.reason and not partial:
            raise InputError(
                f"no derivative: {found.reason}. `along(..., partial=True)` gives that of the "
                "objective, and of the variables that are unique"
            )
        return found

    def _on_the_branches(self, rates: Rates, parted: Mask) -> OneSidedRates:
        if not (self.branches and (pairs := self.branches.reached(rates)).any()):
            return self._on(None, rates, parted)
        each, errors = [], []
        for branch in self.branches.among(pairs):
            try:
                each.append((branch.held, self._on(branch, rates, parted)))
            except InfeasibleError as error:
                errors.append(error)
        if not each:
            raise errors[0]
        return self.branches.combined(rates, pairs, each)

    def _on(self, branch: BranchConditions | None, rates: Rates, parted: Mask) -> OneSidedRates:
        """An equality whose limits are `parted` is two inequalities, a last digit apart."""
        directions, key = self.usual, parted.tobytes() + (branch.held.tobytes() if branch else b"")
        if branch or parted.any():
            if key not in self._others:
                problem = branch.problem if branch else self.usual.linear.problem
                lower, upper = problem.limits
                above = np.maximum(np.nextafter(upper, np.inf), upper + HUGE**-2)
                problem = problem.within(lower, np.where(parted, above, upper))
                self._others = dict(list(self._others.items())[1 - _MOST_MODELS :])
                self._others[key] = _directions(
                    self.usual.model.of(problem, branch.y if branch else None)
                )
            directions = self._others[key]
        try:
            return directions.along(rates)
        except JumpError as jump:
            # Far from here, other branches of the pairs could do better.
            if self.stated.pairs or not (found := _after_the_jump(directions, rates, jump.slope)):
                raise
            return found


def _directions(model: Sharpened) -> Directions:
    if names := set(model.names[model.without_multipliers]):
        raise InputError(
            f"no derivative was confirmed: {shortened(sorted(names))} can balance the objective "
            "only with multipliers that grow without limit, so the solution may move like a root "
            "of the change"
        )
    return Directions(model)


def _after_the_jump(directions: Directions, rates: Rates, slope: Vector) -> OneSidedRates | None:
    """The derivative at that one of the tied solutions which the change favours."""
    model, linear = directions.model, directions.linear
    if not slope.any():
        return None
    slope = slope * (_TILT / largest(slope * linear.units * linear.objective_scale))
    run = solve(tilted(linear.problem, linear.x, slope, keeps_objective=True), tol=_TILT**3)
    if not run.success:
        return None
    there = model.of(linear.problem, run.constraint_multipliers, run.x)
    fall = model.here.objective - there.here.stated.objective * linear.objective_scale
    with suppress(InputError):  # it was no tie, but a minimum of higher order
        if abs(fall) <= _TILT**2 and (found := _directions(there).along(rates)).reason:
            return found
    return None
