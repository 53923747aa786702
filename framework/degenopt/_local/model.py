"""The local model at a point: which rows are active, and the critical cone that they leave."""

import numpy as np

from degenopt._arrays import Indices, Mask, Vector, largest
from degenopt._form.iterate import HUGE, Iterate
from degenopt._form.newton import NewtonSystem
from degenopt._lazy import once
from degenopt._local.cone import NO_SIDES, ZERO, Cone, Ray, own_system
from degenopt._model.pairs import Pairs

FLAT = 1e-7  # a scaled curvature that the error in the multipliers can explain
_ACTIVE_SOFTNESS = 1e-14  # of a row that is held active: dependent rows need some
_SOFTNESS_IF_SPARSE = 1e-10  # a factorization without pivoting needs more
_SOFTNESS_IF_DIFFERENCED = 1e-9  # and so do rows that differ only by their errors
_EXCHANGES = 4  # of active rows for Newton's step; more would be needed only far from a solution
_SINGLE_CHANGES = 20  # of rows, at a factorization each; a vertex in n variables takes about n


class LocalModel:
    """All is in the scaling of the iterate `here`, and arrays run over its rows.

    A row is *active* if its slack counts as none, or is less than a multiplier that counts. What
    counts depends on how well the point is known: `AsGiven` takes it as it stands, which is cheap,
    and `Sharpened` first refines it to rounding error.

    Parameters
    ----------
    least_slack, least_multiplier
        The thresholds from which these count.
    biactive
        The complementarity pairs whose sides are both zero, and are inequalities of this problem.

    Attributes
    ----------
    pressed
        The equalities, and the active rows whose multipliers count.
    """

    def __init__(
        self,
        here: Iterate,
        least_slack: float | Vector,
        least_multiplier: float | Vector,
        biactive: Pairs | None = None,
    ) -> None:
        form, slacks = here.form, -here.values
        self.here, is_touching = here, slacks <= least_slack
        is_pressing = (here.multipliers > slacks) | is_touching
        self.pressed: Mask = form.is_equality | is_pressing & (here.multipliers > least_multiplier)
        self.active: Mask = self.pressed | is_touching
        self.sides = self._rows_of(biactive) if biactive else NO_SIDES

        self.softness: Vector = _ACTIVE_SOFTNESS * form.stated.rows.ones
        if form.original.accuracy.differenced_jacobian:
            self.softness[: form.general] = _SOFTNESS_IF_DIFFERENCED
        elif not form.small:
            self.softness[: form.general] = _SOFTNESS_IF_SPARSE

    @once
    def cone(self) -> Cone:
        """The critical cone. Any optimal multiplier describes the same one."""
        return self._cone(self.here, self.pressed, FLAT, own_system())

    def _rows_of(self, pairs: Pairs) -> Indices:
        """An active row for each side; only for the pairs that have both."""
        rows = np.full(self.here.form.stated.lower.size, -1)
        rows[self.here.form.source[self.active]] = self.active.nonzero()[0]
        return rows[pairs.entries][:, (rows[pairs.entries] >= 0).all(axis=0)]

    def _cone(self, at: Iterate, held: Mask, flat: float | Vector, system: NewtonSystem) -> Cone:
        return Cone(at, held, self.active > held, self.softness, flat, system, self.sides)

    def newton_step(self, rounding: float | Vector = 0.0) -> Ray | None:
        """The SQP step, unless none was found. A row's `rounding` error draws no step.

        Rows that come out with the wrong sign are exchanged, all at once.
        """
        here, held, step = self.here, self.active, None
        values = here.values * (np.abs(here.values) > rounding)
        floors, least = here.form.stated.rows.floors, -ZERO * largest(here.gradient)
        for _ in range(_EXCHANGES):
            if not (solved := self._step_on(held, values)):
                return None
            direction, multipliers = solved
            step = Ray(direction, held, np.maximum(multipliers, floors))
            signs = np.where(held, multipliers, -values - here.jacobian.dot(direction))
            is_wrong = signs - floors < least
            if not is_wrong.nonzero()[0].size:
                return step
            held = held ^ is_wrong
        step = self._row_by_row(values, least) or step
        # Corrections along the step use the cone's latest factors.
        return step if step and self.cone.convexify(step.held) else None

    def _row_by_row(self, values: Vector, least: float) -> Ray | None:
        """The step by a primal active-set method, if that ends within a few changes of rows.

        Near a degenerate vertex the exchanges can cycle, and the nearest row then stops their step.
        """
        here, held, slacks = self.here, self.active, np.maximum(-values, 0.0)
        floors = here.form.stated.rows.floors
        for _ in range(_SINGLE_CHANGES):
            if not (solved := self._step_on(held, values)):
                return None
            direction, multipliers = solved
            after = -values - here.jacobian.dot(direction)
            if (crossed := ((after < least) > held).nonzero()[0]).size:
                lengths = slacks[crossed] / (slacks - after)[crossed]  # the ratio test
                slacks = np.maximum(slacks + lengths.min() * (after - slacks), 0.0)
                changed = crossed[lengths.argmin()]
            elif (multipliers - floors).min() < least:
                slacks = np.maximum(after, 0.0)
                changed = (multipliers - floors).argmin()
            else:
                return Ray(direction, held, np.maximum(multipliers, floors))
            held = held ^ (np.arange(held.size) == changed)
        return None

    def _step_on(self, held: Mask, values: Vector) -> tuple[Vector, Vector] | None:
        """The step and the new multipliers with these rows as equalities."""
        here = self.here
        if not self.cone.convexify(held):
            return None
        slopes = here.gradient + here.transposed.dot(here.multipliers * held)
        direction, change = self.cone.solve(-slopes, -values * held)
        if not largest(direction) < HUGE:
            return None
        return direction, (here.multipliers + change) * held
