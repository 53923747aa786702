"""The one-sided derivative of a solution along one direction of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Mask, Vector, generic, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._lazy import once
from degenopt._local.program import Minimizer, NoMinimumError, Programs, UnsolvedError
from degenopt._local.sharpened import Sharpened
from degenopt._sensitivity.change import NEGLIGIBLE, Change
from degenopt._sensitivity.linearization import Linearization, Rates
from degenopt._sensitivity.smoothness import (
    require_dependent_rows_hold,
    require_flat_rows_hold,
    require_same_cost,
    require_smooth,
    unsteady_rates,
)

_HELD = 1e-10  # the rate of a slack that only the softness of the solve has left
_MOVING = 0.1  # the share of a flat direction's largest entry from which a variable is named


class WorkingSet(NamedTuple):
    """The rows of a model that stay active along a direction, and the multiplier that prices it."""

    directions: "Directions"
    price: Vector
    rows: Mask


class OneSidedRates(NamedTuple):
    """The rates in the user's units. Those of x are NaN where they are not unique, for `reason`.

    `size` is that of the direction in natural units, and `multipliers` gives those of (y, z).
    """

    x: Vector
    objective: float
    size: float
    multipliers: Callable[[], Vector]
    working_set: WorkingSet
    reason: str = ""


class JumpError(InputError):
    """The change gives the objective this `slope` along a flat direction, in the user's units."""

    slope: Vector


class Directions:
    """All that the derivatives at one solution of an ordinary problem share."""

    def __init__(self, model: Sharpened) -> None:
        self.model, self.linear, self.programs = model, Linearization(model), Programs(model)

    @once
    def is_isolated(self) -> bool:
        return self.programs.way_out(self.model.cone.here, self.model.cone.held) is None

    def not_isolated(self, direction: Vector) -> str:
        order = np.argsort(-np.abs(direction), kind="stable")
        moving = order[: np.count_nonzero(np.abs(direction) >= _MOVING)].tolist()
        names = shortened([self.linear.problem.variable_names[j] for j in moving])
        return (
            "the solution is not isolated, or only just: the objective is flat to second order "
            f"along a move of {names}"
        )

    def along(self, rates: Rates) -> OneSidedRates:
        model, linear, form = self.model, self.linear, self.model.here.form
        change = Change(linear, self.programs, rates)
        try:
            solution, price = change.minimax()
        except NoMinimumError as flat:
            error = JumpError(
                "no derivative was confirmed: as far as second derivatives show, x jumps, or moves "
                "like a root of the change, since " + self.not_isolated(flat.direction)
            )
            error.slope = change.pull(change.price)[0] / linear.units / linear.objective_scale
            if self.programs.usual.least:
                error.slope *= self.programs.usual.tied_variables()
            raise error from None
        except UnsolvedError as failure:
            loose = (model.strong | model.weak) & ~change.held
            concerned = f" ({linear.names(loose)} may hold or be left)" * bool(loose.any())
            raise InputError(f"no derivative was confirmed: {failure}{concerned}") from None
        w = solution.w + change.of_fixed
        size = max(change.size, largest(solution.w), largest(change.pull(change.price)[0]))
        slacks = -(change.of_rows + model.gradients @ w)[: form.rows]
        # A variable that stays at a bound moves exactly as that does.
        is_at_bound = (model.active & (np.abs(slacks) <= _HELD * size))[form.general :]
        of_bounds = -form.bound_signs * change.of_rows[form.general : form.rows]
        w[form.bound_variables[is_at_bound]] = of_bounds[is_at_bound]
        require_smooth(linear, rates.parameters, w, change.price, size)
        require_flat_rows_hold(linear, rates, w, size)

        # Other solutions keep to the rows that have a multiplier, and within those that are tight.
        x, reason, at = w * linear.units + 0.0, "", model.at(price)
        pressed = change.held[: form.rows] | (solution.multipliers > NEGLIGIBLE * size)
        tight = model.active & (slacks <= NEGLIGIBLE * size) & ~pressed
        stays = model.active & (form.is_equality | (slacks <= NEGLIGIBLE * size))
        if model.endless_changes.shape[1]:
            require_dependent_rows_hold(linear, self.programs.face(at, stays), rates, w, size)
        if not self.is_isolated or self.programs.way_out(at, pressed, tight):
            if (face := self.programs.face(at, pressed)).least:
                require_same_cost(linear, face, price, rates.parameters, size)
            face = self.programs.face(at, change.held[: form.rows])
            face = face if face.least else self.programs.usual
            x[face.tied_variables()] = np.nan
            x[unsteady_rates(linear, face, w, rates.parameters, price, size)] = np.nan
            reason = self.not_isolated(face.flat_direction())
        objective = linear.objective_change(rates.parameters) + change.price.dot(change.of_rows)

        def multipliers() -> Vector:
            found = self._multiplier_rates(solution, w, price, rates, size)
            return found * np.where(bool(reason) & (found != 0), np.nan, 1.0)

        working_set = WorkingSet(self, price, np.r_[stays, np.ones(form.fixed.size, bool)])
        rate = float(objective / linear.objective_scale) + 0.0
        return OneSidedRates(x, rate, size, multipliers, working_set, reason)

    def _multiplier_rates(
        self, solution: Minimizer, w: Vector, price: Vector, rates: Rates, size: float
    ) -> Vector:
        """NaN in the dependent rows, and where the rate depends on which multiplier is taken."""
        model, optimal, form = self.model, self.model.optimal, self.model.here.form
        other = price + optimal.basis @ generic(optimal.columns.size)
        one, two = (self.linear.second_derivative(it, w, rates.parameters) for it in (price, other))
        of_rows = np.pad(solution.multipliers, (0, form.fixed.size))
        of_rows[form.rows :] = -(one[: w.size] + of_rows @ model.gradients)[form.fixed]
        of_rows[optimal.involved] = np.nan
        if largest(difference := (two - one)[: w.size]) > NEGLIGIBLE * size:
            # The dependent rows may take it all up. Otherwise it can reach any active row.
            left = model.nearest(difference, optimal.involved & model.strong)
            of_rows[(model.strong | model.weak) & (largest(left) > NEGLIGIBLE * size)] = np.nan
        stacked = np.bincount(model.source, of_rows * model.user_factors, rates.lower.size)
        return np.asarray(stacked / abs(form.objective_scale))
