"""Least squares on the constraints, by Levenberg and Marquardt's method inside a barrier.

With r = g + s over the rows that are not bounds, and slacks s > 0 for the N inequalities and
bounds, each step descends on

    ‖r‖²/2μ − τ·Σ log s,    where μ = ‖r‖ and τ = σ‖r‖/N at the step's start.

That is the barrier method's merit function, without φ and with the center at 0. The barrier and the
damping vanish with r, so the rate is quadratic at a regular solution (Yamashita and Fukushima,
2001). Where r does not vanish, σ does, and the rows' curvature joins Gauss and Newton's matrix as
soon as that is slow (Fletcher and Xu, 1987).
"""

import math
from collections.abc import Generator, Iterator

import numpy as np
from attrs import frozen

from degenopt.protocols import Context, Iterate, Move, Stagnation, StandardForm, largest, parameter
from degenopt_plugins.feasibility._saddle import off_a_saddle
from degenopt_plugins.globalization.parts import Armijo, BarrierStep, InteriorPoint, Penalty

# Relative, from each limit; no more than a tenth of the violation, which it adds to.
_INTERIOR_MARGIN = 1e-2
_CURVED_WEIGHT = 1e-2  # beside a linear row's, or giving those up would make false minima
_FIRST_CENTERING = 0.1  # σ: the share of ‖r‖ that the barrier may cost
_LEAST_CENTERING = 1e-12  # at which it costs rounding error
_FIRST_DAMPING = 1e-2  # allows a step of five times the variables' size
_DAMPINGS = 1e-14, 1e10  # from none that shows, to one that leaves no step
_DAMPING_FALL = 10.0  # after a whole step that gains a fair share of what it promised
_DAMPING_RISE = 4.0  # for each halving, as a trust region's radius would be halved
_FAIR_SHARE = 0.25  # the customary ratio of actual to predicted gain in trust region methods
_ROUNDING_SHARE = 1e-15  # of a row's terms, that no step can remove
_SADDLES = 3  # that one search may meet
_MOST_HALVINGS = 4  # of one step, after which more damping is the better bet
_SLOW = 0.8  # the share of ‖r‖ that a slow step leaves
_STATIONARY_SHARE = 0.999  # and one after which the violation may be stationary
_NEW_LOW_SHARE = 0.9  # of the least ‖r‖ so far, for a step not to be idle


@frozen
class LeastSquares:
    """Minimize the sum of the squared violations, within the bounds.

    Rows that are not known to be linear count for less, so that the linear ones nearly hold, and
    its moves are in that scaling. It ends at a feasible point, at a local minimum, or after
    `patience` steps without a gain.
    """

    patience: int = parameter(15, "[1, inf]")

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if _is_feasible(iterate, context.tol):
            return
        given = iterate.form
        for _ in range(_SADDLES):
            if not iterate.is_locally_infeasible:
                iterate = yield from self._descent(iterate, given, context)
            if not (iterate.is_locally_infeasible and (lower := off_a_saddle(iterate))):
                return
            yield Move(iterate := lower, "feasibility", 0.0)

    def _descent(
        self, iterate: Iterate, given: StandardForm, context: Context
    ) -> Generator[Move, None, Iterate]:
        """Returns where it has ended."""
        reached = iterate
        if (is_linear := given.is_linear[: given.general]).any():
            iterate = iterate.in_form(given).weighted(np.where(is_linear, 1.0, _CURVED_WEIGHT))
        margin = min(_INTERIOR_MARGIN, largest(iterate.violation) / 10)
        if not (point := InteriorPoint.inside(iterate.without_objective(), margin)):
            return reached
        search, stagnation = _Search(point, context), Stagnation(_NEW_LOW_SHARE)
        while stagnation.idle <= self.patience:
            before = search.point.violation
            if not (before and (length := search.step())):
                break
            there, after = search.point.iterate, search.point.violation
            reached = Iterate(iterate.form, there.stated, there.violation)
            yield Move(reached, "feasibility", before, length)
            if _is_feasible(reached.in_form(given), context.tol):
                break
            if after > _STATIONARY_SHARE * before and reached.is_locally_infeasible:
                break
            stagnation.note(after)
        return reached


def _is_feasible(iterate: Iterate, tol: float) -> bool:
    allowed = tol * iterate.form.least_sizes + _ROUNDING_SHARE * iterate.term_sizes
    return bool((np.abs(iterate.violation) <= allowed).all())


class _Search:
    """The point, with σ and the damping."""

    def __init__(self, point: InteriorPoint, context: Context) -> None:
        self.point, self._system = point, context.system
        self._centering, self._damping, self._is_slow = _FIRST_CENTERING, _FIRST_DAMPING, False
        form, multipliers = point.iterate.form, 0 * point.iterate.multipliers
        multipliers[form.equalities :] = self._barrier / point.slacks
        self.point = InteriorPoint(point.iterate.with_multipliers(multipliers), point.slacks)
        self._penalty = Penalty(point.iterate.with_multipliers(0 * multipliers), 1.0)

    @property
    def _barrier(self) -> float:
        return float(self._centering * self.point.violation / max(self.point.slacks.size, 1))

    def step(self) -> float | None:
        """Move the point, and return the step's length; None if no damping gives a gain."""
        point, iterate = self.point, self.point.iterate
        self._penalty.weight = point.violation
        step = BarrierStep(point, self._barrier, self._penalty)
        metric = point.violation / np.maximum(np.abs(iterate.x), 1.0) ** 2
        flat = iterate.with_multipliers(0 * iterate.multipliers)
        while self._damping < _DAMPINGS[1]:
            shift = self._damping * metric
            if not (self._is_slow and self._system.factorize(iterate, step.softness, shift)):
                self._system.factorize(flat, step.softness, shift)
            step.solve(self._system)
            if length := self._backtrack(step):
                self._is_slow = self.point.violation > _SLOW * point.violation
                if self._is_slow and -step.slopes().merit < self._centering * point.violation:
                    self._centering = max(self._centering / 10, _LEAST_CENTERING)
                return length
        return None

    def _backtrack(self, step: BarrierStep) -> float | None:
        """With one second-order correction. The damping follows how far the model held."""
        point, barrier, penalty = self.point, step.barrier, self._penalty
        here, slopes, test = point.measures(barrier, penalty), step.slopes(), Armijo(math.inf)

        def passes(trial: InteriorPoint) -> bool:
            there = trial.measures(barrier, penalty)
            return test.accepts(here, slopes, length, there) and trial.iterate.is_finite

        for halvings in range(_MOST_HALVINGS):
            trial = step.point_at(length := step.longest / 2**halvings)
            if not (is_accepted := passes(trial)) and not halvings and trial.violation < math.inf:
                corrected = BarrierStep(point, barrier, penalty)
                change = (trial.residual - point.residual) / length
                corrected.solve(self._system, change - step.residual_step)
                trial = corrected.point_at(corrected.longest)
                is_accepted = passes(trial)
            if is_accepted:
                promised = -slopes.merit * length * (1 - length / 2)
                gain, self.point = here.merit - trial.measures(barrier, penalty).merit, trial
                if not halvings and gain > _FAIR_SHARE * promised:
                    self._damping = max(self._damping / _DAMPING_FALL, _DAMPINGS[0])
                return float(length)
            self._damping *= _DAMPING_RISE
        return None
