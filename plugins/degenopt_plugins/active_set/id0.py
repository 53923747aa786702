"""Procedure ID0."""

from functools import cached_property

from attrs import frozen

from degenopt import InputError
from degenopt.protocols import ActiveSets, Context, Iterate, parameter
from degenopt_plugins._band import Band
from degenopt_plugins.active_set.ffk import FFK

# Without MFCQ the paper's LP can be unbounded. The multiplier set is convex, so a multiplier
# that can be positive can be so within any fixed reach; a long one would cost digits.
_MULTIPLIER_REACH = 1.0


@frozen
class ID0:
    """The FFK estimate, split into strongly and weakly active by a sequence of LPs.

    An active constraint is strongly active if some multiplier that is stationary to within η^τ
    gives it at least η^τ̂. This needs 0 < τ̂ < τ < 1, and in practice a wide gap between them.
    """

    tau: float = parameter(0.8, "(0, 1)")
    tau_hat: float = parameter(0.4, "(0, 1)")

    def __attrs_post_init__(self) -> None:
        if self.tau_hat >= self.tau:
            raise InputError(f"ID0: tau_hat = {self.tau_hat} must be below tau = {self.tau}")

    @cached_property
    def screen(self) -> FFK:
        """The first stage, for a caller that needs A alone."""
        return FFK(self.tau, self.tau_hat)

    def estimate(self, iterate: Iterate, context: Context) -> ActiveSets:
        first = self.screen.estimate(iterate, context)
        active, undecided = first.active, first.weak  # the paper's A and Â
        if not undecided.any():
            return first

        band = Band(iterate, active, context.threshold(iterate, self.tau))
        if not undecided[band.rows].any():
            return first
        minimize = context.lp.load(band.program(_MULTIPLIER_REACH), context.time_left)
        threshold, solved = context.threshold(iterate, self.tau_hat), 0
        while undecided.any():
            solution = minimize(-1.0 * undecided[band.rows])
            solved += 1
            if solution.x is None:  # far from a solution the band can be empty
                break
            positive = undecided & (band.multipliers(solution.x) >= threshold)  # the paper's C
            if not positive.any():
                break
            undecided = undecided & ~positive
        return ActiveSets(active & ~undecided, undecided, solved)
