"""Complementarity pairs: relax, tighten, identify the branch, and finish on it."""

from collections.abc import Generator, Iterator

import numpy as np
from attrs import evolve, field, frozen

from degenopt import Problem
from degenopt.protocols import Context, Iterate, Mask, Move, Stabilization, largest, parameter
from degenopt_plugins.algorithm._progress import Progress
from degenopt_plugins.algorithm._sides import sides, units
from degenopt_plugins.algorithm.endgame import Endgame
from degenopt_plugins.globalization.barrier import Barrier

_LEAST_SLACK = 1e-12  # below this s, rounding would decide between the sides
_TIGHT = 2e-3  # from this s down, pairs seldom change sides, and the multipliers carry over
_WARM_SLACK = 1e-4  # the first s after a warm start, which is not to be smoothed away
_STAGE_ACCURACY = 1e-4  # a rougher solution has often not yet chosen among the local minima
_SHARE_OF_SLACK = 0.1  # for τ and for a violation, so that the relaxed corner stays in sight
_INTERIOR_MARGIN = 1e-3  # from the bounds, for a stage that does not keep the multipliers
_ORDINARY_MULTIPLIER = 100.0  # L_z counts relative to multipliers that are larger
_WAYSIDE_VIOLATION = 1.0  # curved rows are violated so much while the objective falls steadily
_RUNAWAY_GROWTH = 1e12  # growth of x: a relaxed problem can be unbounded, and then shows no branch
_UNSETTLED_PAIRS = 0.01  # the share of the pairs that may still change between two identifications
_BRANCH_PATIENCE = 15  # the right branch converges fast, and a wrong one is often infeasible
_MOST_SWAPS = 8  # rounds of changing sides, each with one QP
_BRANCH_SOFTNESS = 1e-8  # a μ with which that QP has a solution on a wrong branch too
_FINISH = Endgame(adjust_first=False)


@frozen
class Homotopy:
    """Solve with G·H ≤ s for ever smaller s (Scholtes, 2001), and finish on the branch that shows.

    A relaxed problem has an interior, and lets a pair change sides; each starts from the last one's
    solution. As the paper does for inequalities, a side is identified as zero if it is at most
    η^τ, where η is the error bound with min(G, H) in the products' place. Once s is small, and no
    pair is biactive or the sets have settled, the smaller side of each is held at zero. That leaves
    an ordinary problem, which sSQP finishes. If it fails, the tightening goes on.

    A problem without pairs is its own branch.

    Parameters
    ----------
    slack, factor
        The first s, in the run's scaling, and its fall from one stage to the next.
    tau
        The exponent of the threshold.
    patience
        A relaxed problem is given up after this many iterations without progress.
    barrier
        The hook of the first stage; later ones get its like, with τ and the margin fitted to s.
        None, or a globalization that the user has chosen, gives every stage the run's own hook.
    """

    slack: float = parameter(1.0, "(0, inf)")
    factor: float = parameter(0.1, "(0, 1)")
    tau: float = parameter(0.8, "(0, 1)")
    patience: int = parameter(100, "[1, inf]")
    barrier: Barrier | None = field(default=Barrier(margin=0.1, elastic=True), kw_only=True)

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if not iterate.form.problem.pairs:
            yield from _FINISH.run(iterate, context)
            return
        slack, hook, earlier = self.slack, self.barrier, None
        if context.warm:
            slack = min(slack, _WARM_SLACK)
            hook = self._hook_for(slack)
            yield from _on_branch(iterate, _with(hook, context), warm=True)
        while slack >= _LEAST_SLACK:
            found = yield from self._stage(iterate, slack, _with(hook, context))
            if found is None:
                return
            iterate, error = found
            both = sides(iterate)
            is_zero = both <= max(error, both.min(axis=0).max()) ** self.tau
            if slack <= _TIGHT and _is_settled(is_zero, earlier):
                yield from _on_branch(iterate, _with(self._hook_for(slack), context), warm=False)
            slack, earlier = self.factor * slack, is_zero
            hook = self._hook_for(slack)

    def _stage(
        self, start: Iterate, slack: float, context: Context
    ) -> Generator[Move, None, tuple[Iterate, float] | None]:
        """Returns its last point with the relaxed problem's error, unless that is infeasible."""
        problem = start.form.problem
        lower, upper = problem.limits
        upper[problem.pairs.products] = slack * units(start).prod(axis=0)
        accuracy = max(min(slack, _STAGE_ACCURACY), context.tol)
        progress, found = Progress(self.patience, _WAYSIDE_VIOLATION), None
        moves = context.run_on(problem.within(lower, upper), start, "hook-only", warm=context.warm)
        for move in moves:
            yield evolve(move, phase="relaxed")
            relaxed = move.modified or move.iterate
            error = _barrier_error(relaxed)
            is_feasible = largest(relaxed.violation) <= max(_SHARE_OF_SLACK * slack, accuracy)
            found = (move.iterate, error) if is_feasible else None
            if largest(relaxed.x) > _RUNAWAY_GROWTH * max(1.0, largest(start.x)):
                return None
            if error <= accuracy or not progress.goes_on(relaxed, context):
                break
        return found

    def _hook_for(self, slack: float) -> Barrier | None:
        return self.barrier and evolve(
            self.barrier,
            barrier=_SHARE_OF_SLACK * slack,
            margin=_INTERIOR_MARGIN,
            elastic=False,
            continues=slack <= _TIGHT,
        )


def _with(hook: Barrier | None, context: Context) -> Context:
    """One of ours has its τ and its margin as they are given, which a warm context would cut."""
    if hook is None or "globalization" in context.chosen:
        return context
    inner = context.using(globalization=hook)
    inner.warm = False
    return inner


def _on_branch(start: Iterate, context: Context, warm: bool) -> Iterator[Move]:
    """With one side of each pair held at zero: the smaller, if its limits let it get there.

    The pairs that then come out wrong change sides, unless the run is to stay where it is.
    """
    problem, progress = start.form.problem, Progress(_BRANCH_PATIENCE)
    can_vanish = problem.pairs.least_sides(*problem.limits) <= 0
    held = np.where(can_vanish, sides(start), np.inf).argmin(axis=0) == [[0], [1]]
    if not context.local:
        held = _swapped(start, held, can_vanish, context)
    for move in context.run_on(_branch(start, held), start, _FINISH, warm=warm):
        yield move
        if not progress.goes_on(move.modified or move.iterate, context):
            return


def _branch(iterate: Iterate, held: Mask) -> Problem:
    problem = iterate.form.problem
    return problem.within(*problem.pairs.closed(*problem.limits, held))


def _swapped(start: Iterate, held: Mask, can_vanish: Mask, context: Context) -> Mask:
    """The branch on which no pair comes out wrong in a step from here.

    A wrong pair's open side has closed, and its held side is being pulled up.
    """
    pairs, tried = start.form.problem.pairs, set[bytes]()
    while held.tobytes() not in tried and len(tried) < _MOST_SWAPS:
        tried.add(held.tobytes())
        move = next(context.run_on(_branch(start, held), start, _OneStep()), None)
        if move is None or (there := move.modified) is None:
            break
        pulls = there.form.to_user(there.multipliers)[pairs.entries] / pairs.factors
        has_closed = (sides(move.iterate) <= context.tol) & can_vanish & ~held
        held = held ^ (has_closed.any(axis=0) & ((pulls > context.tol) & held).any(axis=0))
    return held


class _OneStep:
    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        stabilization = Stabilization(_BRANCH_SOFTNESS, iterate.multipliers)
        if step := context.subproblem.step(iterate, stabilization, context):
            yield Move(step.take(iterate), "ssqp", _BRANCH_SOFTNESS)


def _is_settled(is_zero: Mask, earlier: Mask | None) -> bool:
    if not is_zero.all(axis=0).any():
        return True
    return earlier is not None and bool((is_zero != earlier).any(axis=0).mean() <= _UNSETTLED_PAIRS)


def _barrier_error(iterate: Iterate) -> float:
    """The KKT error with complementarity as a product, which falls as fast as τ does."""
    e, multipliers = iterate.form.equalities, iterate.multipliers
    size = max(iterate.slope_size, largest(multipliers) / _ORDINARY_MULTIPLIER)
    products = largest(multipliers[e:] * iterate.values[e:]) / iterate.slope_size
    return max(largest(iterate.lagrangian_gradient) / size, largest(iterate.violation), products)
