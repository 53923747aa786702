"""Asking the feasibility phase, from more than one start, whether the constraints can hold."""

from collections.abc import Generator, Iterator

import numpy as np

from degenopt.protocols import Context, Iterate, Move, largest
from degenopt_plugins.algorithm._progress import FEASIBLE, RESTORED

_NUDGES = 3.0, 1.0, 10.0, 0.3  # relative distances of further starts from the run's own
_WITNESSES = 3  # searches that must end at the same least violation before it is believed
# A relative difference between two vectors of violations that counts as none.
_SAME_VIOLATIONS = 0.1
# A stationary point that is so much more violated than another shows nothing.
_MOST_VIOLATION_RATIO = 100.0


class Restoration:
    """The searches of one run. The first also begins at the run's start, and at nudged ones.

    Convex constraints have just one least violation, so it ends once three searches agree on it.
    The nudge also breaks the symmetry of a start that is stationary without being least.

    Attributes
    ----------
    is_infeasible
        Whether the searches ended at a stationary violation, in a run that was never feasible.
    """

    def __init__(self, start: Iterate) -> None:
        self._start, self._has_searched = start, False
        self.has_been_feasible = self.is_infeasible = False

    def for_equations(
        self, point: Iterate, context: Context
    ) -> Generator[Move, None, Iterate | None]:
        """As `moves`, with no heed to the rows' units, as in Newton's method."""
        self._start = _equilibrated(self._start)
        return self._from(point.in_form(self._start.form), context)

    def moves(self, point: Iterate, context: Context) -> Generator[Move, None, Iterate | None]:
        """Returns a feasible point in the run's scaling, if one is found."""
        return self._from(context.rescaled(point), context)

    def _from(self, point: Iterate, context: Context) -> Generator[Move, None, Iterate | None]:
        ends: list[Iterate] = []
        for end in self._origins(point):
            for move in context.feasibility.moves(end, context):
                yield move
                end = move.iterate
                if any(_agree(end, it) for it in ends if it.is_locally_infeasible):
                    break
            plain = context.rescaled(end.with_multipliers(0 * end.multipliers))
            violation = largest(plain.violation / plain.form.limit_sizes)
            if violation <= FEASIBLE or (violation <= RESTORED and not end.is_locally_infeasible):
                self.has_been_feasible, self.is_infeasible = True, False
                return plain
            ends.append(end)
            least = min(ends, key=lambda it: it.infeasibility)
            self.is_infeasible = not self.has_been_feasible and any(
                it.infeasibility < _MOST_VIOLATION_RATIO * least.infeasibility
                and it.is_locally_infeasible
                for it in ends
            )
            if sum(_agree(least, it) for it in ends) >= _WITNESSES:
                break
        return None

    def _origins(self, point: Iterate) -> Iterator[Iterate]:
        yield point
        if self._has_searched:
            return
        start, self._has_searched = self._start, True
        if not np.array_equal(start.stated.x, point.stated.x):
            yield start
        for seed, size in enumerate(_NUDGES, 1):
            if (nudged := start.moved(start.nudged(size, seed), 0 * start.multipliers)).is_finite:
                yield nudged


def _agree(one: Iterate, other: Iterate) -> bool:
    ours, theirs = (
        it.violation * other.form.user_factors / it.form.user_factors for it in (one, other)
    )
    return largest(ours - theirs) <= _SAME_VIOLATIONS * largest(theirs)


def _equilibrated(iterate: Iterate) -> Iterate:
    """With no row longer than 1 for relative moves."""
    sizes = np.maximum(np.abs(iterate.x), 1.0)
    squares = (iterate.jacobian * iterate.jacobian).dot(sizes * sizes)
    return iterate.weighted(1 / np.sqrt(np.maximum(squares, 1.0)))
