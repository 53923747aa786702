"""Several attempts at one problem, the cheap ones first."""

from collections.abc import Generator, Iterable, Iterator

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
from degenopt_plugins.algorithm._progress import FEASIBLE, NEARLY_FEASIBLE, while_progressing

Hook = GlobalizationHook | str | None

_FEW_FREEDOMS = 0.1  # the share of the variables that the equalities of a flowsheet leave free
_FIRST_NUDGE = 0.1  # a relative distance from the start
_NUDGE_GROWTH = 3.0  # each further attempt starts that much further away
_VERDICTS = 3  # attempts that end locally infeasible before that is believed
_FIRST_TURN = 0.3  # the share of the patience that an attempt gets before the others have theirs
_NEARBY_PATIENCE = 3  # near a solution, each step should gain
_SHORT_STEP = 0.1  # a step length that shows the linearized constraints to be of little use
_JAM = 10  # so many short steps in a row end a direct attempt
_RESTORED = 1e-4  # a larger violation at which Newton's method has stopped may be a local minimum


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
        and is the restoration phase of any attempt that stops short of satisfying them.
    direct, nearby
        Hooks without stabilization, which would hold back the steps of a flowsheet. Where the
        equalities leave few variables to choose, `direct` has a first turn, until it jams; and
        before it `nearby`, from a warm start.
    pairs
        The algorithm that has the first turn at a problem with complementarity pairs. The
        attempts take their products for constraints, and hand back a point that is nearly feasible.

    Unless the user has chosen this algorithm itself, none of the three hooks goes first in a run
    with a chosen component that it would leave unused.
    """

    algorithm: Algorithm | str = "endgame"
    fallbacks: tuple[Hook, ...] = (None,)
    patience: int = parameter(100, "[1, inf]")
    revisions: int = field(default=3, kw_only=True)
    equations: Hook = field(default=None, kw_only=True)
    direct: Hook = field(default=None, kw_only=True)
    nearby: Hook = field(default=None, kw_only=True)
    pairs: Algorithm | str | None = field(default=None, kw_only=True)

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        form = iterate.form
        variables = form.n - form.fixed.size
        freedoms = variables - form.equalities
        dragging: list[Iterator[Move]] = []
        for hook in (self.equations, self.direct, self.nearby):
            if hook is not None and not hasattr(hook, "moves"):
                context.component("globalization", hook)  # a wrong one is an error at once
        yield from self._by_pairs(iterate, context)
        # Whoever chose the algorithm has chosen these hooks with it.
        chosen = set() if "algorithm" in context.chosen else context.chosen - {"hessian_model"}
        # At a multiple root, only the multipliers of a warm start can make the steps fast.
        if not chosen and ((freedoms <= 0 and not context.warm) or iterate.has_no_objective):
            iterate = yield from self._restored(iterate, context, enough=0.0)
        if freedoms <= _FEW_FREEDOMS * variables and "globalization" not in chosen:
            yield from self._direct_attempts(iterate, context, dragging)
        verdicts = 0
        for number, hook in enumerate((None, *self.fallbacks)):
            start, inner = iterate, self._with(hook, context)
            if number:
                nudge = _FIRST_NUDGE * _NUDGE_GROWTH ** (number - 1)
                start = start.moved(start.nudged(nudge, seed=number), 0 * start.multipliers)
                inner.warm = False
            verdicts += yield from self._attempt(start, inner, dragging)
            if verdicts >= _VERDICTS:
                return
        for moves in dragging:
            yield from while_progressing(moves, self.patience, context)

    def without_fallbacks(self) -> "Restarts":
        """Only the attempts with the method's own hook."""
        own = tuple(hook for hook in self.fallbacks if hook is None)
        return evolve(self, fallbacks=own, equations=None, direct=None, nearby=None)

    def _with(self, hook: Hook, context: Context) -> Context:
        return context.using(algorithm=self.algorithm, **({"globalization": hook} if hook else {}))

    def _by_pairs(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        if self.pairs is not None and iterate.form.problem.pairs:
            yield from context.component("algorithm", self.pairs).run(iterate, context)

    def _restored(
        self, start: Iterate, context: Context, enough: float
    ) -> Generator[Move, None, Iterate]:
        """Returns where the `equations` hook got to if that is nearly feasible, or else `start`."""
        if self.equations is None:
            return start
        best = start
        for move in context.component("globalization", self.equations).moves(start, context):
            yield move
            best = min(best, move.iterate, key=lambda it: it.infeasibility)
            if best.infeasibility <= enough:
                break
        is_restored = largest(best.violation) <= _RESTORED and best.is_finite
        return best if is_restored else start

    def _direct_attempts(
        self, start: Iterate, context: Context, dragging: list[Iterator[Move]]
    ) -> Iterator[Move]:
        """Where one ends nearly feasible the next goes on, and lastly the method's own hook."""

        def turn(hook: Hook, patience: float) -> Generator[Move, None, Iterate | None]:
            inner = self._with(hook, context)
            inner.warm = False  # the hook is to have the first step
            moves = _until_jammed(inner.algorithm.run(start, inner))
            last = yield from while_progressing(moves, patience, inner)
            return last if last and largest(last.violation) <= NEARLY_FEASIBLE else None

        if self.nearby and context.warm:
            start = (yield from turn(self.nearby, _NEARBY_PATIENCE)) or start
        if self.direct and (last := (yield from turn(self.direct, _FIRST_TURN * self.patience))):
            inner = self._with(None, context)
            inner.warm = True
            yield from self._attempt(last, inner, dragging)

    def _attempt(
        self, start: Iterate, context: Context, dragging: list[Iterator[Move]]
    ) -> Generator[Move, None, bool]:
        """Returns whether it ended at a locally infeasible point."""
        may_restore = True
        for revision in range(self.revisions + 1):
            if not start.is_finite:
                break
            moves = iter(context.algorithm.run(start, context))
            last = yield from while_progressing(moves, _FIRST_TURN * self.patience, context)
            if last is None or last.is_locally_infeasible:
                return (last or start).is_locally_infeasible
            dragging.append(moves)
            # A new scaling alone keeps more of the objective's gain, so it has the first try.
            if revision and may_restore and largest(last.violation) > FEASIBLE:
                restored = yield from self._restored(last, context, enough=context.tol)
                last, may_restore = restored, restored is not last
            context = context.using()
            context.warm = largest(last.violation) <= FEASIBLE
            if not (context.warm and context.eta(last) <= last.slope_size):
                last = last.with_multipliers(0 * last.multipliers)
            start = context.rescaled(last)
            if largest(last.violation) <= _RESTORED:
                near = context.using()
                near.warm = True
                yield from self._by_pairs(start, near)
        return False


def _until_jammed(moves: Iterable[Move]) -> Iterator[Move]:
    short = 0
    for move in moves:
        yield move
        short = short + 1 if move.step_length < _SHORT_STEP else 0
        if short >= _JAM:
            return
