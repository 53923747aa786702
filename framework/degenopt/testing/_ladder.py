"""Asymptotic claims as statements that can fail."""

from collections.abc import Callable, Sequence

_GROWTH = 4.0


def assert_bounded(what: str, ratio: Callable[[float], float], deltas: Sequence[float]) -> None:
    """Check "there is a constant" along a ladder of shrinking δ.

    The first two rungs set the constant, and no later ratio may exceed four times that. So a
    ratio that grows like δ^−p is caught once the ladder spans 0.6/p further decades.

    Examples
    --------
    >>> assert_bounded("1/δ", lambda delta: 1 / delta, [1, 0.5, 0.1])
    Traceback (most recent call last):
    AssertionError: 1/δ is not bounded: it is 1 at δ = 1, 2 at δ = 0.5, 10 at δ = 0.1
    """
    if len(deltas) < 3:
        raise ValueError("a ladder needs at least three rungs")
    ratios = [ratio(delta) for delta in deltas]
    if not all(value <= _GROWTH * max(ratios[:2]) < float("inf") for value in ratios):
        rungs = ", ".join(f"{r:.3g} at δ = {d:g}" for r, d in zip(ratios, deltas, strict=True))
        raise AssertionError(f"{what} is not bounded: it is {rungs}")


def require(condition: object, message: str) -> None:
    """An assertion that `python -O` does not remove."""
    if not condition:
        raise AssertionError(message)
