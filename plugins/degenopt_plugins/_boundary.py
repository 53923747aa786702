"""The fraction-to-the-boundary rule of interior methods."""

from degenopt.protocols import Vector


def to_boundary(relative_changes: Vector, fraction: float) -> float:
    """The longest step up to 1 that takes no more than this fraction off any entry."""
    if not relative_changes.size:
        return 1.0
    return fraction / max(fraction, -relative_changes.item(relative_changes.argmin()))
