"""No adjustment."""

from attrs import frozen

from degenopt.protocols import ActiveSets, Context, Iterate


@frozen
class NoAdjustment:
    """Keep the iterate's multiplier, which turns sSQPa into plain stabilized SQP."""

    lacks = ("leaves_the_boundary",)

    def adjust(self, iterate: Iterate, active: ActiveSets, context: Context) -> None:
        return None
