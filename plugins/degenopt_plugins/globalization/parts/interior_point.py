"""A point of the barrier method, and the first one."""

import math

import numpy as np

from degenopt.protocols import DROPPED, Iterate, NewtonSystem, Vector, entries, largest
from degenopt_plugins._vectors import inner, total
from degenopt_plugins.globalization.parts.acceptance import Measures
from degenopt_plugins.globalization.parts.outputs import Outputs
from degenopt_plugins.globalization.parts.penalty import Penalty

# The barrier is −τ·Σ(log s − κs). Without this κ, Ipopt's κ_d, it would push a slack out for ever
# along a ray on which the objective is flat.
SLACK_COST = 1e-5
_ORDINARY_MULTIPLIER = 100.0  # dual errors count relative to multipliers that are larger
_LEAST_BARRIER = 1e-14  # rounding level, in the user's units or ours
_PLAUSIBLE_MULTIPLIER = 1e3  # a larger estimate at the start says more about the start
_LEAST_PRODUCT = 0.1  # the share of τ below which s∘λ would block the first steps
_DEVIATIONS = 3.0  # of the noise, within which L_z can be had
_LEAST_SLACK = 1e-100  # where bounds are so close together that rounding leaves none


class InteriorPoint:
    """An iterate with slacks s > 0 for its inequalities.

    Attributes
    ----------
    residual
        r = g + s over the rows that are not bounds.
    violation
        Its 2-norm.
    largest_residual
        Its maximum norm.
    product_range
        The least and the greatest entry of s∘λ.
    outputs
        The variables that, like slacks, are reset after each step.
    """

    def __init__(self, iterate: Iterate, slacks: Vector, outputs: Outputs | None = None) -> None:
        e, k = iterate.form.equalities, iterate.form.general
        self.iterate, self.slacks, self.outputs = iterate, slacks, outputs
        self.residual = residual = iterate.values[:k].copy()
        if k > e:
            residual[e:] += slacks[: k - e]
        self.violation, self.largest_residual = inner(residual, residual) ** 0.5, largest(residual)
        self._logarithms = total(np.log(slacks) - SLACK_COST * slacks)
        self._dual_scale = self._noise = 0.0
        self.note_products()

    def note_products(self) -> None:
        """Find the least and the greatest of s∘λ, also after a change in the multipliers."""
        self.product_range = math.inf, -math.inf
        if self.slacks.size:
            products = self.products
            self.product_range = float(products[products.argmin()]), largest(products)

    @classmethod
    def inside(cls, iterate: Iterate, margin: float) -> "InteriorPoint | None":
        """A first point, a relative margin inside each limit; None if that is undefined."""
        form = iterate.form
        e, k = form.equalities, form.general
        multipliers = 1.0 - form.is_equality
        for gap in (margin, 1e-3 * margin, 1e-6 * margin):
            x = iterate.inside(gap)
            is_inside = x.tobytes() == iterate.x.tobytes()
            start = (
                iterate.with_multipliers(multipliers)
                if is_inside
                else iterate.moved(x, multipliers)
            )
            if start.is_finite:
                break
        else:
            return None
        if outputs := Outputs.of(start):
            start = outputs.reset(start)
        slacks = np.maximum(-start.values[e:], _LEAST_SLACK)
        slacks[: k - e] = np.maximum(slacks[: k - e], margin * form.limit_sizes[e:k])
        return cls(start, slacks, outputs)

    @classmethod
    def near(cls, iterate: Iterate, margin: float, system: NewtonSystem) -> "InteriorPoint | None":
        """The same, with least-squares multipliers for the equalities if they are plausible."""
        if not (point := cls.inside(iterate, margin)):
            return None
        start, form = point.iterate, iterate.form
        # With a large shift, Newton's multipliers are the least-squares ones.
        if form.equalities and start.stationarity:
            shift = 100 * max(1.0, largest(entries(start.hessian)))
            if system.factorize(start, np.where(form.is_equality, 1e-8 / shift, DROPPED), shift):
                _, estimates = system.solve(-start.lagrangian_gradient, np.zeros(form.rows))
                other = start.with_multipliers(start.multipliers + estimates)
                if largest(estimates) <= _PLAUSIBLE_MULTIPLIER and other.is_finite:
                    point.iterate = other
                    point.note_products()
        return point

    @classmethod
    def continuing(cls, iterate: Iterate, barrier: float) -> "InteriorPoint | None":
        """The point with its multipliers, moved only so far that no s∘λ is far below τ."""
        form, least = iterate.form, _LEAST_PRODUCT * barrier
        e, k = form.equalities, form.general
        slacks = least / np.maximum(iterate.multipliers[e:], math.sqrt(barrier))
        lower, upper = form.problem.lower.copy(), form.problem.upper.copy()
        columns, is_upper = form.bound_variables, form.bound_signs > 0
        margins = np.minimum(slacks[k - e :], (upper - lower)[columns] / 4)
        lower[columns[~is_upper]] += margins[~is_upper]
        upper[columns[is_upper]] -= margins[is_upper]
        start = iterate.moved(np.clip(iterate.x, lower, upper), iterate.multipliers)
        slacks[k - e :] = _LEAST_SLACK
        slacks = np.maximum(slacks, -start.values[e:])
        multipliers = iterate.multipliers.copy()
        multipliers[e:] = np.maximum(multipliers[e:], least / slacks)
        start = start.with_multipliers(multipliers)
        return cls(start, slacks, Outputs.of(start)) if start.is_finite else None

    @property
    def products(self) -> Vector:
        """s∘λ, which is τ on the central path."""
        products: Vector = self.slacks * self.iterate.multipliers[self.iterate.form.equalities :]
        return products

    @property
    def least_barrier(self) -> float:
        """The τ below which nothing is gained."""
        scale = self.iterate.form.objective_scale
        return _LEAST_BARRIER if scale == 1.0 else _LEAST_BARRIER * min(1.0, abs(scale))

    def measures(self, barrier: float, penalty: Penalty) -> Measures:
        objective = self.iterate.objective - barrier * self._logarithms
        return Measures(self.violation, objective, objective + penalty.value(self.residual))

    def error(self, barrier: float) -> float:
        """How far this is from solving the barrier problem for τ, in the maximum norm."""
        dual_error = self.dual_error(barrier)
        return self.largest_residual if self.largest_residual > dual_error else dual_error

    def dual_error(self, barrier: float) -> float:
        """The same without the residual. The noise of differenced derivatives does not count."""
        if not self._dual_scale:
            multipliers = self.iterate.multipliers
            typical = (inner(multipliers, multipliers) / (multipliers.size or 1)) ** 0.5
            self._dual_scale = (
                typical / _ORDINARY_MULTIPLIER if typical > _ORDINARY_MULTIPLIER else 1.0
            )
            if not self.iterate.form.original.accuracy.is_exact:
                self._noise = _DEVIATIONS * _noise_in_slopes(self.iterate)
        least, most = self.product_range
        return (
            max(self.iterate.stationarity - self._noise, barrier - least, most - barrier)
            / self._dual_scale
        )


def _noise_in_slopes(iterate: Iterate) -> float:
    errors = iterate.form.problem.uncertainty(iterate.x, iterate.user_multipliers[0])
    return largest(errors) * abs(iterate.form.objective_scale)
