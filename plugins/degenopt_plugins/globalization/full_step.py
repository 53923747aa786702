"""No globalization."""

from collections.abc import Iterator

from attrs import frozen

from degenopt.protocols import Context, Iterate, Move, Stabilization, Stagnation, parameter

_NEW_LOW_SHARE = 0.99  # any fall in η that is more than rounding or a cycle


@frozen
class FullSteps:
    """Take every step whole, as the local theory does, until `patience` steps bring no new low.

    A step is shortened only to stay where the functions are defined.
    """

    patience: int = parameter(10, "[1, inf]")

    lacks = ("converges_from_afar",)

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        stagnation = Stagnation(_NEW_LOW_SHARE, eta := context.eta(iterate))
        while stagnation.idle < self.patience:
            weight = context.subproblem.stabilization(eta)
            step = context.subproblem.step(
                iterate, Stabilization(weight, iterate.multipliers), context
            )
            if step is None:
                return
            for length in (0.5**halvings for halvings in range(30)):
                if (trial := step.take(iterate, length)).is_finite:
                    break
            else:
                return
            iterate, eta = trial, context.eta(trial)
            yield Move(iterate, "full-step", weight, length)
            stagnation.note(eta)
