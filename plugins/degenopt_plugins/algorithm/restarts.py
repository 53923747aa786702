"""Several attempts at one problem."""

import math
from collections.abc import Generator, Iterator

from attrs import evolve, field, frozen

from degenopt.protocols import (
    Algorithm,
    Context,
    GlobalizationHook,
    Iterate,
    Move,
    largest,
    parameter,
)

_NUDGE, _NUDGE_GROWTH = 0.1, 3.0  # each further attempt starts that much further away
_VERDICTS = 2  # attempts that end locally infeasible before that is believed
_FIRST_TURN = 0.3  # the share of the patience that an attempt gets before the others have theirs
_FEASIBLE = 1e-6  # a point that is worth going on from with its multipliers
_NEARLY_FEASIBLE, _GAIN = 1e-2, 1e-3  # there, such a relative gain in the objective is progress
_RESTORED = 1e-3  # the share of the violation that is left at a point worth going on from
_IDLE_BEFORE_TEST = 10  # an attempt without progress for so long is tested for infeasibility


@frozen
class Restarts:
    """Run an algorithm; if it fails, go on in a revised scaling, and then from a nudged start.

    An attempt that gets stuck, or drags, has often reached other magnitudes than its start had,
    and multipliers that have run away. So it first begins anew from where it is, rescaled.

    The nudge breaks the symmetry of a start at which gradients vanish, where the violation is
    stationary without being least. Runs that only dragged are resumed when all have had a turn.

    Parameters
    ----------
    algorithm
        What each attempt runs.
    fallbacks
        The globalization hook of each further attempt; None for the method's own.
    patience
        A resumed run is given up after this many iterations without progress, and a new one
        after three tenths as many.
    revisions
        How often an attempt may begin anew from where it is.
    equations
        A hook that only solves the constraints. It goes first where they leave nothing to choose,
        but not in a run for which the user has chosen components, since it would take their place.
    """

    algorithm: Algorithm | str = "endgame"
    fallbacks: tuple[GlobalizationHook | str | None, ...] = (None,)
    patience: int = parameter(100, "[1, inf]")
    revisions: int = field(default=3, kw_only=True)
    equations: GlobalizationHook | str | None = field(default=None, kw_only=True)

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        dragging: list[Iterator[Move]] = []
        verdicts = 0
        if _is_determined(iterate):
            iterate = yield from self._restored(iterate, context)
        for number, hook in enumerate((None, *self.fallbacks)):
            start = iterate
            inner = context.using(
                algorithm=self.algorithm, **({"globalization": hook} if hook else {})
            )
            if number:
                nudge = _NUDGE * _NUDGE_GROWTH ** (number - 1)
                start = start.moved(start.nudged(nudge, seed=number), 0 * start.multipliers)
                inner.warm = False
            verdicts += yield from self._attempt(start, inner, dragging)
            if verdicts >= _VERDICTS:
                return
        for moves in dragging:
            yield from _while_progressing(moves, self.patience, context)

    def without_fallbacks(self) -> "Restarts":
        """Only the attempts with the method's own hook."""
        own = tuple(hook for hook in self.fallbacks if hook is None)
        return evolve(self, fallbacks=own, equations=None)

    def _restored(self, start: Iterate, context: Context) -> Generator[Move, None, Iterate]:
        """Returns where the `equations` hook got to if that is nearly feasible, or else `start`."""
        if self.equations is None or context.chosen - {"hessian_model"}:
            return start
        best = start
        for move in context.component("globalization", self.equations).moves(start, context):
            yield move
            best = min(best, move.iterate, key=lambda it: it.infeasibility)
        return (
            best
            if best.infeasibility <= _RESTORED * start.infeasibility and best.is_finite
            else start
        )

    def _attempt(
        self, start: Iterate, context: Context, dragging: list[Iterator[Move]]
    ) -> Generator[Move, None, bool]:
        """Returns whether it ended at a locally infeasible point."""
        for _ in range(self.revisions + 1):
            if not start.is_finite:
                break
            moves = iter(context.algorithm.run(start, context))
            last = yield from _while_progressing(moves, _FIRST_TURN * self.patience, context)
            if last is None or last.is_locally_infeasible:
                return (last or start).is_locally_infeasible
            dragging.append(moves)
            context = context.using()
            context.warm = largest(last.violation) <= _FEASIBLE
            if not (context.warm and context.eta(last) <= last.slope_size):
                last = last.with_multipliers(0 * last.multipliers)
            start = context.rescaled(last)
        return False


def _is_determined(iterate: Iterate) -> bool:
    """Whether there are as many equalities as free variables, or there is no objective."""
    form = iterate.form
    if form.equalities >= form.n - form.fixed.size:
        return True
    return not iterate.gradient.any() and (
        iterate.moved(iterate.nudged(_NUDGE), iterate.multipliers).objective == iterate.objective
    )


def _while_progressing(
    moves: Iterator[Move], patience: float, context: Context
) -> Generator[Move, None, Iterate | None]:
    """Pass moves on while η, the violation or the objective falls. Returns the last point."""
    least_eta = least_violation = least_objective = math.inf
    iterate, idle = None, 0
    for move in moves:
        yield move
        iterate, idle = move.iterate, idle + 1
        violation, objective = iterate.infeasibility, iterate.objective
        if _FEASIBLE < violation < least_violation / 2:
            least_violation, idle = violation, 0
        if violation <= _NEARLY_FEASIBLE and objective + _GAIN * abs(objective) < least_objective:
            least_objective, idle = objective, 0
        if (eta := context.eta(iterate)) < least_eta / 2:
            least_eta, idle = eta, 0
        if idle > patience or (idle > _IDLE_BEFORE_TEST and iterate.is_locally_infeasible):
            break
    return iterate
