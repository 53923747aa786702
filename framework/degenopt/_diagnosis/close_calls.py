"""Decisions near a threshold: ours, or that of a solver which works in the user's units."""

from collections.abc import Iterator

import numpy as np

from degenopt._arrays import Mask, Vector, largest, row_sizes, scale_in_place
from degenopt._diagnosis.sizes import given_factors
from degenopt._local.elimination import Elimination
from degenopt._local.sharpened import Sharpened

_CLOSE_FACTOR = 100.0  # a value within this factor of its threshold is a close call
_SOLVER_ACCURACY = 1e-5  # and so is one below what an interior-point solver resolves


def close_calls(model: Sharpened) -> Iterator[tuple[str, str]]:
    """Each name, with what was decided."""
    here, form, slacks = model.here, model.here.form, -model.here.values
    of_variables, of_constraints = given_factors(form.original)
    units = form.units * of_variables
    in_user_units = scale_in_place(model.gradients.copy(), 1 / units)
    sizes = row_sizes(in_user_units) + 1e-300

    factors = np.r_[of_constraints, of_variables][form.source]
    users = slacks / np.maximum(form.user_factors / factors, form.scaled_limits)
    is_close = _is_near(slacks, users, model.least_slack)
    is_close |= ~model.active & (slacks < _SOLVER_ACCURACY)
    for row in np.flatnonzero(~form.is_equality & is_close):
        verdict = "active" if model.active[row] else "inactive"
        slack = slacks[row] / form.user_factors[row]
        yield form.names[row], f"is called {verdict} with a slack of {slack:.1e}"

    scale = max(abs(form.objective_scale), largest(here.gradient / units))
    attained = np.maximum(model.optimal.center, np.pad(here.multipliers, (0, form.fixed.size)))
    is_close = _is_near(attained, attained * sizes / scale, model.least_multiplier)
    prices = np.abs(attained * model.user_factors / form.objective_scale)
    for row in np.flatnonzero(model.signed & is_close):
        verdict = "weakly" if model.weak[row] else "strongly"
        yield form.names[row], f"is called {verdict} active with a multiplier of {prices[row]:.1e}"

    rows = np.flatnonzero(model.signed & ~model.optimal.involved)
    matrix = scale_in_place(in_user_units[rows], np.ones(form.n), 1 / sizes[rows])
    for row, margin in zip(rows, Elimination(matrix, _SOLVER_ACCURACY).margins, strict=True):
        if margin < _SOLVER_ACCURACY:
            verdict = "is called independent of the other active inequalities"
            yield form.names[row], f"{verdict}, but in your units is {margin:.1e} from their span"


def _is_near(ours: Vector, users: Vector, threshold: float) -> Mask:
    is_clear = np.minimum(ours, users) >= max(_CLOSE_FACTOR * threshold, _SOLVER_ACCURACY)
    return np.asarray((ours > threshold / _CLOSE_FACTOR) & ~is_clear)
