"""Several attempts at one problem, the cheap ones first."""

import math
from collections.abc import Generator, Iterable, Iterator
from itertools import chain, takewhile

from attrs import evolve, field, frozen

from degenopt.protocols import (
    Algorithm,
    Context,
    GlobalizationHook,
    HessianModel,
    Iterate,
    Move,
    largest,
    parameter,
)
from degenopt_plugins.algorithm._progress import FEASIBLE, NEARLY_FEASIBLE, RESTORED, Progress
from degenopt_plugins.algorithm._restoration import Restoration

Hook = GlobalizationHook | str | None

_FEW_FREEDOMS = 0.1  # the share of the variables that the equalities of a flowsheet leave free
_FIRST_NUDGE = 0.1  # a relative distance from the start
_NUDGE_GROWTH = 3.0  # each further attempt starts that much further away
_FIRST_TURN = 0.3  # the share of the patience that an attempt gets before the others have theirs
_NEARBY_PATIENCE = 3  # near a solution, each step should gain
_SHORT_STEP = 0.1  # a step length that shows the linearized constraints to be of little use
_FEW_VARIABLES = 100  # for which a gradient each is a fair price for a Hessian
_ALWAYS_USED = {"hessian_model", "feasibility"}  # roles that no first turn goes past
_FIRST_FUNNEL = 1.0  # the violation allowed after a drift, which is an ordinary one in our scaling
_NARROWING = 0.1  # of that funnel, after each further drift
_SHORT_STEPS = 10  # so many short steps in a row end a direct attempt


@frozen
class Restarts:
    """Run an algorithm; if it fails, go on rescaled or from a feasible point, and then afresh.

    An attempt that gets stuck, or drags, has often reached other magnitudes than its start had,
    and multipliers that have run away. So it first begins anew from where it is, rescaled. If it
    stops short of the constraints again, the feasibility phase takes over. That ends the run, or
    gives a point from which the attempt goes on within `context.most_violation`.

    Further attempts begin at nudged starts. The first that only dragged is resumed last of all.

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
        A hook that only solves the constraints. It goes first where they leave nothing to choose.
    direct, nearby
        Hooks without stabilization, which would hold back the steps of a flowsheet. Where the
        equalities leave few variables to choose, `direct` has a first turn, until it jams; and
        before it `nearby`, from a warm start.
    pairs
        The algorithm that has the first turn at a problem with complementarity pairs. The
        attempts take their products for constraints, and hand back a point that is nearly feasible.
    measured
        The Hessian model of the further attempts, if the problem is small and has a gradient. It
        is for curvature that varies too fast to be learnt, as that of x·log x does.

    Unless the user has chosen this algorithm itself, none of the three hooks goes first in a run
    with a chosen component that it would leave unused. An unassisted run has one attempt, of
    `pairs` if the problem has any and otherwise of `algorithm`, with the method's own hook.
    """

    algorithm: Algorithm | str = "endgame"
    fallbacks: tuple[Hook, ...] = (None,)
    patience: int = parameter(100, "[1, inf]")
    revisions: int = field(default=3, kw_only=True)
    equations: Hook = field(default=None, kw_only=True)
    direct: Hook = field(default=None, kw_only=True)
    nearby: Hook = field(default=None, kw_only=True)
    pairs: Algorithm | str | None = field(default=None, kw_only=True)
    measured: HessianModel | str | None = field(default=None, kw_only=True)

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if not context.assisted:
            inner, has_pairs = context.using(algorithm=self.algorithm), iterate.form.original.pairs
            only = self.pairs if has_pairs and self.pairs is not None else self.algorithm
            algorithm: Algorithm = context.component("algorithm", only)
            return algorithm.run(iterate, inner)
        return _Attempts(self, iterate, context).moves()

    def without_fallbacks(self) -> "Restarts":
        """Only the attempts with the method's own hook."""
        own = tuple(hook for hook in self.fallbacks if hook is None)
        return evolve(self, fallbacks=own, equations=None, direct=None, nearby=None)


class _Attempts:
    """One run of `Restarts`. Each stage is a method that yields moves.

    Attributes
    ----------
    start
        Where the next stage begins.
    last
        Where the latest attempt ended; None if it never moved.
    postponed
        The first attempt that was left for lack of progress, which can be resumed.
    """

    def __init__(self, plan: Restarts, start: Iterate, context: Context) -> None:
        self._plan, self._context, self.start = plan, context, start
        self._restoration = Restoration(start)
        self.last: Iterate | None = None
        self.postponed: Iterator[Move] | None = None

    def moves(self) -> Iterator[Move]:
        """Those of one stage after another, unless the constraints have been found not to hold."""
        stages = takewhile(lambda _: not self._restoration.is_infeasible, self._stages())
        return chain.from_iterable(stages)

    def _stages(self) -> Iterator[Iterator[Move]]:
        """The stages in their order, each with its condition. One that succeeds ends the run."""
        plan, context, form = self._plan, self._context, self.start.form
        for hook in (plan.equations, plan.direct, plan.nearby):
            if hook is not None and not hasattr(hook, "moves"):
                context.component("globalization", hook)  # a wrong one is an error at once
        variables = form.n - form.fixed.size
        freedoms = variables - form.equalities
        # Whoever chose the algorithm has chosen these hooks with it.
        chosen = set() if "algorithm" in context.chosen else context.chosen - _ALWAYS_USED
        # At a multiple root, only the multipliers of a warm start can make the steps fast.
        is_determined = freedoms <= 0 and not context.warm

        if plan.pairs is not None and form.original.pairs:
            yield self._by_pairs(self.start, context)
        if plan.equations and not chosen and (is_determined or self.start.has_no_objective):
            yield self._by_equations()
        if freedoms <= _FEW_FREEDOMS * variables and "globalization" not in chosen:
            yield self._without_stabilization()
        yield self._attempt(self.start, self._with(None))
        for number, hook in enumerate(plan.fallbacks, 1):
            yield self._from_a_nudged_start(number, hook)
        if self.postponed:
            yield self._while_progressing(self.postponed, plan.patience, context)

    def _with(self, hook: Hook, warm: bool | None = None) -> Context:
        own = {"globalization": hook} if hook else {}
        context = self._context.using(algorithm=self._plan.algorithm, **own)
        context.warm = context.warm if warm is None else warm
        return context

    def _by_pairs(self, start: Iterate, context: Context) -> Iterator[Move]:
        moves: Iterator[Move] = context.component("algorithm", self._plan.pairs).run(start, context)
        return moves

    def _by_equations(self) -> Iterator[Move]:
        best, context = self.start, self._context
        for move in context.component("globalization", self._plan.equations).moves(best, context):
            yield move
            if move.iterate.infeasibility < best.infeasibility:
                best = move.iterate
        if best.infeasibility <= context.tol:
            self.start, self._restoration.has_been_feasible = best, True
        else:
            self.start = (yield from self._restoration.for_equations(best, context)) or self.start

    def _without_stabilization(self) -> Iterator[Move]:
        """Where one hook ends nearly feasible the next goes on, and lastly the method's own."""
        plan, start = self._plan, self.start
        if plan.nearby and self._context.warm:
            start = (yield from self._turn(start, plan.nearby, _NEARBY_PATIENCE)) or start
        patience = _FIRST_TURN * plan.patience
        if plan.direct and (last := (yield from self._turn(start, plan.direct, patience))):
            yield from self._attempt(last, self._with(None, warm=True))

    def _from_a_nudged_start(self, number: int, hook: Hook) -> Iterator[Move]:
        start, nudge = self.start, _FIRST_NUDGE * _NUDGE_GROWTH ** (number - 1)
        start = start.moved(start.nudged(nudge, seed=number), 0 * start.multipliers)
        context, problem = self._with(hook, warm=False), start.form.original
        is_cheap = problem.n <= _FEW_VARIABLES and not problem.accuracy.differenced_gradient
        if self._plan.measured and is_cheap and "hessian_model" not in context.chosen:
            context = context.using(hessian_model=self._plan.measured, algorithm="endgame")
        return self._attempt(context.modelled(start), context)

    def _turn(
        self, start: Iterate, hook: Hook, patience: float
    ) -> Generator[Move, None, Iterate | None]:
        """Until it jams. Returns its end if that is nearly feasible."""
        context = self._with(hook, warm=False)  # so that the hook has the first step
        moves = context.algorithm.run(start, context)
        yield from self._while_progressing(moves, patience, context, _SHORT_STEPS)
        return self.last if self.last and largest(self.last.violation) <= NEARLY_FEASIBLE else None

    def _attempt(self, start: Iterate, context: Context) -> Iterator[Move]:
        """The algorithm; and when it stops gaining, again from there or from a feasible point."""
        plan, may_restore = self._plan, True
        for revision in range(plan.revisions + 1):
            if not start.is_finite:
                return
            moves = iter(context.algorithm.run(start, context))
            yield from self._while_progressing(moves, _FIRST_TURN * plan.patience, context)
            last, restored = self.last or start, None
            if not (is_stuck := self.last is None or last.is_locally_infeasible):
                self.postponed = self.postponed or moves
            # A new scaling alone keeps more of the objective's gain, so it has the first try.
            if (revision or is_stuck) and may_restore and largest(last.violation) > FEASIBLE:
                restored = yield from self._restoration.moves(last, context)
                may_restore = restored is not None
            if not restored and (is_stuck or self._restoration.is_infeasible):
                return
            start, context = _anew(last, restored, context.using())
            has_pairs = plan.pairs is not None and start.form.original.pairs
            if has_pairs and largest(start.violation) <= RESTORED:
                near = context.using()
                near.warm = True
                yield from self._by_pairs(start, near)

    def _while_progressing(
        self, moves: Iterable[Move], patience: float, context: Context, jam: float = math.inf
    ) -> Iterator[Move]:
        """Pass moves on while they gain, and fewer than `jam` in a row are short."""
        funnel = context.most_violation
        progress = Progress(patience, funnel if funnel < math.inf else NEARLY_FEASIBLE)
        short, self.last = 0, None
        for move in moves:
            yield move
            self._restoration.has_been_feasible |= move.iterate.infeasibility <= FEASIBLE
            self.last, short = move.iterate, short + 1 if move.step_length < _SHORT_STEP else 0
            if not progress.goes_on(move.iterate, context) or short >= jam:
                return


def _anew(last: Iterate, restored: Iterate | None, context: Context) -> tuple[Iterate, Context]:
    """Where an attempt goes on after ending at `last`, and the context changed to suit that."""
    if restored:
        context.warm = largest(last.violation) <= NEARLY_FEASIBLE
        if not context.warm:
            context.most_violation = min(_FIRST_FUNNEL, _NARROWING * context.most_violation)
        return restored, context
    context.warm = largest(last.violation) <= FEASIBLE
    if not (context.warm and context.eta(last) <= last.slope_size):
        last = last.with_multipliers(0 * last.multipliers)
    return context.rescaled(last), context
