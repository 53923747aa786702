"""The errors in the Lagrangian's values and slopes at a point, and what they can hide."""

import math

import numpy as np

from degenopt._arrays import EPSILON, Vector, generic, largest, magnitudes
from degenopt._form.iterate import Iterate
from degenopt._lazy import once
from degenopt._local.conditions import ULPS, Conditions
from degenopt._local.cone import Ray
from degenopt._local.given import FEW_VARIABLES, AsGiven
from degenopt._local.sampled_hessian import step_by_values
from degenopt._model.noise import DEVIATIONS, SPACINGS, noise_bound

# Times a variable's size: where a search ends that has found everything level.
_SEARCH_RADIUS = 10.0


class Errors:
    """In the model's scaling, unless said otherwise. All but `rounding` is measured on demand.

    Attributes
    ----------
    rounding
        The error in the Lagrangian's value that its terms, or differences, have shown.
    """

    def __init__(self, conditions: Conditions, model: AsGiven, tol: float) -> None:
        self._conditions, self._model, self._tol, self._here = conditions, model, tol, model.here
        here = model.here
        terms = abs(here.objective) + np.abs(here.gradient).dot(np.abs(here.x))
        self.rounding: float = ULPS * conditions.problem.accuracy.precision * terms
        self.rounding += np.abs(here.multipliers).dot(model.rounding)
        if differences := conditions.differences:
            self.rounding += DEVIATIONS * differences.noise[-1] * abs(here.form.objective_scale)

    @property
    def negligible(self) -> float:
        """A change in the scaled objective: √tol·max(1, |f|) in the user's units."""
        here = self._here
        return math.sqrt(self._tol) * max(abs(here.form.objective_scale), abs(here.objective))

    def hidden_fall(self) -> float:
        """By how much f may fall unseen, in the user's units; 0 if that is negligible.

        Errors e in the slopes hide ½ e·H⁻¹e where the curvature H is clear, and nothing if they
        leave x accurate to √tol or to the user's steps. Elsewhere they hide e for each unit of a
        move. They hide no more than the noise in the values, since the search has gone by those.
        """
        here, model, scale = self._here, self._model, abs(self._here.form.objective_scale)
        errors = self.of_slopes * here.form.units * scale
        hidden = errors.dot(np.maximum(np.abs(here.x), 1.0))
        if model.is_convex and model.cone.convexify(model.pressed):
            signs = np.sign(generic(errors.size)) * here.form.stated.rows.is_free
            move = model.cone.solve(signs * errors, 0 * here.values)[0]
            allowed = model.resolution(math.sqrt(self._tol))
            if differences := self._conditions.differences:
                allowed = np.maximum(allowed, differences.given_steps / here.form.units)
            hidden = 0.0 if (np.abs(move) <= allowed).all() else errors.dot(np.abs(move)) / 2
        if hidden > self.negligible:
            # One measurement can find no noise by chance, and much rests on this one.
            move = SPACINGS[0] * here.x * generic(here.x.size)
            beside = here.moved(here.x + move, here.multipliers)
            hidden = min(hidden, self.rounding + max(self.noise, self.noise_at(beside)))
        return float(hidden / scale) if hidden > self.negligible else 0.0

    @once
    def of_slopes(self) -> Vector:
        """In the user's units. Where terms cancel, even a computed 0 may be rounding error."""
        errors, here = np.abs(self._conditions.slope_rounding), self._here
        if self._model.is_sampled:
            return np.asarray(errors)
        terms = magnitudes(here.hessian).dot(np.abs(here.x)) / abs(here.form.objective_scale)
        return np.asarray(np.maximum(errors, EPSILON * terms / here.form.units))

    @once
    def is_undecided(self) -> bool:
        """Whether it takes more than the computed slopes to show stationarity to `tol`."""
        conditions = self._conditions
        if conditions.leans_on_rounding or self._model.is_convex:
            return conditions.leans_on_rounding
        is_free = conditions.slacks[conditions.y.size :] > self._tol
        return largest(self.of_slopes[is_free]) > self._tol * conditions.slope_size

    @once
    def valley(self) -> tuple[Ray, float] | None:
        """Newton's step and its gain, along curvature too slight for the Hessian to show."""
        here, model = self._here, self._model
        is_affordable = here.x.size <= FEW_VARIABLES or model.is_sampled
        if model.is_convex or not (is_affordable or self.is_undecided):
            return None
        if not (basis := model.unresolved_directions()).size:
            return None
        priced = here.with_multipliers(here.multipliers * model.active)
        step, gain = step_by_values(priced, basis, self.reach, self.rounding + self.noise)
        return Ray(step, model.active, priced.multipliers), gain

    @once
    def reach(self) -> Vector:
        """The move of each variable up to which a way down is looked for."""
        sizes = np.maximum(np.abs(self._here.x), np.maximum(1 / self._here.form.units, 1.0))
        return np.asarray(_SEARCH_RADIUS * sizes)

    @once
    def noise(self) -> float:
        return self.noise_at(self._here)

    def noise_at(self, here: Iterate) -> float:
        """What cancels inside the Lagrangian."""

        def lagrangian(x: Vector) -> Vector:
            there = here.moved(x, here.multipliers)
            return np.array([there.objective + here.multipliers.dot(there.values)])

        problem = here.form.problem
        return float(noise_bound(lagrangian, here.x, (problem.lower, problem.upper))[0])
