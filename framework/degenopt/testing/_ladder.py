"""Asymptotic claims as statements that can fail."""

from collections.abc import Callable, Sequence

_GROWTH = 4.0  # of a ratio along the ladder, beyond which it counts as unbounded
_SMALL = tuple(10.0**-power for power in range(3, 13))  # below them, rounding decides a split
_SETTLED = 3  # consecutive rungs or steps on which a claim must hold
_FAST = 0.1  # a mean fall of the error in each step, which no common linear rate reaches


class NotApplicable(Exception):
    """A component does not attempt what a property is about."""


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


def assert_eventually(claim: Callable[[float], None]) -> float:
    """Check "for all δ small enough", and return the largest δ from which the claim holds.

    The search goes up from 0 and 10⁻¹² by powers of ten, and must get past three rungs.

    Examples
    --------
    >>> assert_eventually(lambda delta: require(delta < 3e-7, "too far"))
    1e-07
    """
    reach = 0.0
    for rung, delta in enumerate((0.0, *reversed(_SMALL))):
        try:
            claim(delta)
        except AssertionError:
            if rung < _SETTLED:
                raise
            break
        reach = delta
    return reach


def assert_superlinear(what: str, errors: Sequence[float], floor: float) -> None:
    """Check that a sequence reaches rounding level, and at its end falls ever faster.

    A quasi-Newton method has slow steps to the last, so no single step is judged: over some
    stretch of three steps, or up to the end, the error must fall tenfold in the mean.

    Examples
    --------
    >>> assert_superlinear("η", [0.25**k for k in range(22)], 1e-12)
    Traceback (most recent call last):
    AssertionError: η falls only linearly: at best by 0.25 in each of 3 steps
    """
    end = next((at for at, error in enumerate(errors) if error <= floor), None)
    if end is None:
        raise AssertionError(f"{what} is still {min(errors):.3g} after {len(errors) - 1} steps")
    if span := min(_SETTLED, end):
        starts = range(max(end // 2 - span, 0), end - span + 1)
        rate = min(errors[at + span] / errors[at] for at in starts) ** (1 / span)
        text = f"{what} falls only linearly: at best by {rate:.2g} in each of {span} steps"
        require(rate <= _FAST, text)


def require(condition: object, message: str) -> None:
    """An assertion that `python -O` does not remove."""
    if not condition:
        raise AssertionError(message)
