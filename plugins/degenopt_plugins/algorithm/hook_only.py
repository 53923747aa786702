"""The algorithm of the baselines."""

from collections.abc import Iterator

from attrs import frozen

from degenopt.protocols import Context, Iterate, Move


@frozen
class HookOnly:
    """The globalization hook from start to finish: no identification and no adjustment."""

    def run(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        return context.globalization.moves(iterate, context)
