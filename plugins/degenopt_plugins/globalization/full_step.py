"""No globalization."""

from collections.abc import Iterator

from attrs import frozen

from degenopt.protocols import Context, Iterate, Move, Stabilization, parameter


@frozen
class FullSteps:
    """Take every step whole, as the local theory does, until `patience` steps bring no new low.

    A step is shortened only to stay where the functions are defined.
    """

    patience: int = parameter(10, "[1, inf]")

    lacks = ("converges_from_afar",)

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        least = eta = context.eta(iterate)
        idle = 0
        while idle < self.patience:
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
            least, idle = (eta, 0) if eta < 0.99 * least else (least, idle + 1)
