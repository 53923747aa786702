"""The covariance of fitted variables, from the inverse of the reduced Hessian."""

import warnings

import numpy as np

from degenopt._arrays import Indices, Mask, Vector, generic, largest
from degenopt._diagnosis.tables import shortened
from degenopt._errors import InputError
from degenopt._local.sharpened import Sharpened
from degenopt._sensitivity.direction import Directions

_NEGLIGIBLE = 1e-7  # the rate of a row, or of a variable, beside the largest rate


def inverse_hessian(directions: Directions, columns: Indices, one_sided: Mask) -> Vector:
    """Its block for these variables, in the user's units.

    Column j is how x responds to a slope in variable j. That must not depend on the side, as it
    does if it moves a row that is `one_sided`, nor on which multipliers are taken.
    """
    model, linear, face = directions.model, directions.linear, directions.programs.usual
    form, block = model.here.form, np.empty((columns.size, columns.size))
    is_curved = model.curved_by(model.optimal.basis, model.strong)
    for at, column in enumerate(columns.tolist()):
        slopes = -1.0 * (np.arange(form.n) == column) * form.stated.rows.is_free
        if not (face.is_convex and (found := face.solve(slopes, np.zeros(form.rows)))):
            if face.least is None:
                raise InputError("no covariance: the active constraints are too ill-conditioned")
            raise InputError(
                f"no covariance: {directions.not_isolated(face.least.direction)}. If the data do "
                "determine these, rounding hides it: centre the data, as t − 2000 does for years"
            )
        w, least = found.w, _NEGLIGIBLE * max(largest(found.w), 1.0)
        pulls = np.pad(found.multipliers, (0, form.fixed.size)) * model.strong
        if (is_moved := one_sided & (np.abs(model.gradients @ w + pulls) > least)).any():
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
    _warn_of_held(directions.model, columns)
    return np.asarray(abs(form.objective_scale) * (block + block.T) / 2)


def _warn_of_held(model: Sharpened, columns: Indices) -> None:
    """A variance of 0 that comes of an inequality says nothing of how well the data measure."""
    if not (model.strong & model.signed).any():
        return
    faces, names = (
        (model.strong, model.strong & ~model.signed),
        model.here.form.original.variable_names,
    )
    with_all, with_equalities = (
        np.abs(model.nearest(generic(len(names)), it)) > _NEGLIGIBLE for it in faces
    )
    if held := [names[j] for j in columns[(with_equalities & ~with_all)[columns]]]:
        warnings.warn(
            f"a bound or an inequality holds {shortened(held)}, so the variance comes out as 0. "
            "That is no standard error: fit without that limit to see what the data measure",
            stacklevel=4,
        )
