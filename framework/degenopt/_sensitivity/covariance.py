"""The covariance of fitted variables, from the inverse of the reduced Hessian."""

import warnings

import numpy as np

from degenopt._arrays import Indices, Vector, generic, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._local.sharpened import Sharpened
from degenopt._sensitivity.one_sided import OneSided

_NEGLIGIBLE_RATE = 1e-7  # the rate of a row, or of a variable, beside the largest rate
_PINNED = 1e-12  # what rounding leaves of a move that the rows or the curvature forbid


def degrees_of_freedom(model: Sharpened) -> int:
    """How many combinations of the variables the fit determines."""
    if not model.cone.least:
        return model.freedoms
    cone = model.cone_at(model.cone.here)  # so that the model's own keeps its factors
    return model.freedoms - len(cone.flat_directions(cone.held, model.freedoms))


def inverse_hessian(one_sided: OneSided, columns: Indices) -> Vector:
    """Its block for these variables, in the user's units.

    Column j is how x responds to a slope in variable j. That must not depend on the side, as it
    does if it moves a weak row or an undecided pair, nor on which multipliers are taken.
    """
    directions, is_loose = one_sided.usual, one_sided.usual.model.weak.copy()
    if branches := one_sided.branches:
        is_loose[branches.rows[:, branches.undecided]] = True
    model, linear, face = directions.model, directions.linear, directions.programs.usual
    form, block = model.here.form, np.empty((columns.size, columns.size))
    is_curved = model.curved_by(model.optimal.basis, model.strong)
    is_tied = np.full(form.n, not face.is_convex)
    if face.least and face.is_convex:
        is_tied = np.abs(face.flat_direction()) > _PINNED
    is_free, is_free_of_limits = (
        np.abs(model.nearest(generic(form.n), rows)) > _PINNED
        for rows in (model.strong, model.strong & ~model.signed)
    )
    for at, column in enumerate(columns.tolist()):
        slopes = -1.0 * (np.arange(form.n) == column) * form.stated.rows.is_free
        if is_tied[column] or not (
            found := face.solve(face.cone.here, slopes, np.zeros(form.rows))
        ):
            if face.least is None:
                raise InputError("no covariance: the active constraints are too ill-conditioned")
            advice = "rounding hides it: centre the data, as t − 2000 does for years"
            if not (form.original.has_hessian and form.original.accuracy.is_exact):
                advice = "finite differences hide it: give exact derivatives, as `from_numpy` does"
            cause = directions.not_isolated(face.least.direction)
            raise InputError(f"no covariance: {cause}. If the data do determine these, {advice}")
        w = found.w * (is_free & is_free[column])
        pulls, least = (
            np.pad(found.multipliers, (0, form.fixed.size)),
            _NEGLIGIBLE_RATE * largest(w),
        )
        is_moved = np.where(
            model.strong, np.abs(pulls) > _NEGLIGIBLE_RATE, abs(model.gradients @ w) > least
        )
        if (is_moved := is_moved & is_loose).any():
            raise InputError(
                f"no covariance: {linear.names(is_moved)} is only weakly active, so errors in the "
                "data move the fit one way only"
            )
        if largest(w[is_curved]) > least:
            raise InputError(
                "no covariance: the curvature depends on the multipliers of "
                f"{linear.names(model.optimal.involved)}, which are not unique"
            )
        block[at] = (w * form.units)[columns] * form.units[column]
    if (held := columns[(is_free_of_limits & ~is_free)[columns]]).size:
        names = shortened([form.original.variable_names[j] for j in held])
        warnings.warn(
            f"a bound or an inequality holds {names}, so the variance comes out as 0. That is no "
            "standard error: fit without that limit to see what the data measure",
            stacklevel=3,
        )
    return np.asarray(abs(form.objective_scale) * (block + block.T) / 2)
