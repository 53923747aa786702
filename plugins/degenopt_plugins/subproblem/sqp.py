"""The classical SQP subproblem, as a baseline."""

from attrs import evolve, field, frozen

from degenopt.protocols import Context, Iterate, Stabilization, Step, largest
from degenopt_plugins._validators import is_a_switch
from degenopt_plugins.subproblem.ssqp import StabilizedSQP


@frozen
class PlainSQP:
    """The subproblem with μ = 0, up to rounding.

    Where the linearized constraints contradict each other there is no such step, and the
    stabilization on offer serves as an elastic mode. `convexify` is as in `StabilizedSQP`.
    """

    convexify: bool = field(default=True, kw_only=True, validator=is_a_switch)

    lacks = ("honours_the_stabilization", "converges_superlinearly")

    def stabilization(self, eta: float) -> float:
        return 0.0

    def step(self, iterate: Iterate, stabilization: Stabilization, context: Context) -> Step | None:
        stabilized = StabilizedSQP(convexify=self.convexify)
        step = stabilized.step(iterate, evolve(stabilization, weight=0.0), context)
        scale = max(1.0, largest(iterate.gradient), largest(stabilization.center))
        if step is not None and largest(step.multipliers) <= 1e6 * scale:
            return step
        return stabilized.step(iterate, stabilization, context) if stabilization.weight else None
