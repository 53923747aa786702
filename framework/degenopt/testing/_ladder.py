"""Asymptotic claims as statements that can fail. One that is misused raises `InputError`."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError

_UNBOUNDED_GROWTH = 4.0  # of a ratio along the ladder, beyond which it counts as unbounded
_SMALL = tuple(10.0**-power for power in range(3, 13))  # below them, rounding decides a split
_LEAST_RUNGS = 3  # on which a claim must hold
_FASTER = 1.2  # how many times the earlier digits a step must gain, to be more than a fluctuation
_SAME_GAIN = 0.01  # a relative difference within which a linear method's gains repeat
_LONGEST_CYCLE = 6  # of steps whose gains repeat, as when a linear method zigzags
_TWIN_GAIN = 3e-3  # one between just two gains, which an irregular run seldom has by chance
_CLOSING_IN = 0.7  # the share of a rise in the gain that the next has, on the way to a limit
_WORSENING = 4  # steps in a row, each gaining less; a quasi-Newton run all but never has so many
_AT_ONCE = 6.0  # digits, with which a single step shows finite termination
_REBOUND = 1e3  # times `floor`, within which rounding error may stray
_BELOW_THE_FLOOR = 1e-4  # the least share of `floor` that a last error counts as, if it is 0


class NotApplicable(Exception):
    """A component does not attempt what a property is about."""


def assert_bounded(what: str, ratio: Callable[[float], float], deltas: Iterable[float]) -> None:
    """Check "there is a constant" along a ladder of δ, from the largest down.

    The first two rungs set the constant, and no later |ratio| may exceed four times that. So a
    ratio that grows like δ^−p is caught once the ladder spans 0.6/p further decades. A ladder on
    which even 1/δ would pass is refused. For a claim about an order, use `assert_order`.

    Examples
    --------
    >>> assert_bounded("1/δ", lambda delta: 1 / delta, [1, 0.5, 0.1])
    Traceback (most recent call last):
    AssertionError: 1/δ is not bounded: it is 1 at δ = 1, 2 at δ = 0.5, 10 at δ = 0.1
    """
    rungs = sorted(set(_sizes("deltas", deltas).tolist()), reverse=True)
    smallest = min((it for it in rungs if it), default=math.inf)
    is_long = len(rungs) >= _LEAST_RUNGS and rungs[1] > _UNBOUNDED_GROWTH * smallest
    if not (is_long and rungs[0] < math.inf):
        raise InputError(
            "a ladder needs at least three rungs, the smallest positive one under a quarter of "
            f"the second largest; got {rungs}"
        )
    ratios = [abs(_number(what, ratio(delta))) for delta in rungs]
    if not all(value <= _UNBOUNDED_GROWTH * max(ratios[:2]) < math.inf for value in ratios):
        listed = ", ".join(f"{r:.3g} at δ = {d:g}" for r, d in zip(ratios, rungs, strict=True))
        raise AssertionError(f"{what} is not bounded: it is {listed}")


def assert_eventually(claim: Callable[[float], bool | None]) -> float:
    """Check "for all δ small enough", and return the largest δ from which the claim holds.

    The claim fails by returning False or by an assertion. The search goes up from 0 and 10⁻¹² by
    powers of ten, and must get past three rungs.

    Examples
    --------
    >>> assert_eventually(lambda delta: delta < 3e-7)
    1e-07
    """
    reach = 0.0
    for rung, delta in enumerate((0.0, *reversed(_SMALL))):
        try:
            answer = claim(delta)
            if not (answer is None or isinstance(answer, bool | np.bool_)):
                raise InputError(
                    f"a claim must assert, or return True or False; got {answer!r:.60}"
                )
            require(answer is None or answer, f"the claim is false at δ = {delta:g}")
        except AssertionError:
            if rung < _LEAST_RUNGS:
                raise
            break
        reach = delta
    return reach


def assert_superlinear(what: str, errors: Iterable[float], floor: float) -> None:
    """Check that a sequence reaches `floor`, its rounding level, and falls ever faster.

    A quasi-Newton method has slow steps to the last, so no single step is judged. Some final
    stretch of at most half the steps must gain a fifth more digits a step than those before it,
    and the last gains may not repeat, level off or keep falling. A linear method can pass if it is
    erratic, or if its rate settles only at the last step. So prefer `assert_order` if a step does
    not depend on the past.

    Examples
    --------
    >>> assert_superlinear("η", [0.01**k for k in range(8)], 1e-12)
    Traceback (most recent call last):
    AssertionError: η does not fall ever faster: its steps gain 2, 2, 2, 2, 2, 2 digits
    """
    sizes = _sizes("errors", errors)
    if not 0 <= _number("floor", floor) < math.inf or not sizes.size or sizes[0] <= floor:
        raise InputError(f"the errors must begin above a floor ≥ 0; got {sizes[:1]} and {floor}")
    if not (arrivals := np.flatnonzero(sizes <= floor * (1 + _SAME_GAIN))).size:
        raise AssertionError(f"{what} is still {sizes[-1]:.3g} after {sizes.size - 1} steps")
    require((sizes[arrivals[0] :] <= _REBOUND * floor).all(), f"{what} rises again from its floor")
    sizes = sizes[: max(arrivals[0], 1) + 1]
    require(np.isfinite(sizes).all(), f"{what} is undefined after some step")
    least = max(_BELOW_THE_FLOOR * floor, math.ulp(0.0))
    gains = -np.diff(np.log10(np.where(sizes > 0, sizes, least)))
    if gains.size == 1 and gains[0] < _AT_ONCE:
        raise InputError(f"one step of {what} cannot show a rate; start farther from the solution")
    # Rounding may have cut the last gain short.
    speeds_up = gains.size == 1 or _speeds_up(gains) or _speeds_up(gains[:-1])
    listed = ", ".join(f"{it:.3g}" for it in gains)
    text = f"{what} does not fall ever faster: its steps gain {listed} digits"
    was_steady = _repeats(gains[:-1]) or _keeps_falling(gains[:-1], 2 * _WORSENING)
    has_settled = _repeats(gains) or _levels_off(gains) or _keeps_falling(gains, _WORSENING)
    require(speeds_up and not (has_settled or was_steady), text)


def _speeds_up(gains: Vector) -> bool:
    stretches = range(1, min((gains.size + 1) // 2 + 1, gains.size))
    return any(gains[-k:].mean() > _FASTER * abs(gains[:-k].mean()) for k in stretches)


def _repeats(gains: Vector) -> bool:
    """Whether the last gains do, alone or in a cycle."""
    for cycle in range(1, _LONGEST_CYCLE + 1):
        if gains.size >= cycle + (count := max(cycle, 2)):
            last, before = gains[-count:], gains[-count - cycle : -cycle]
            if (np.abs(last - before) <= _SAME_GAIN * np.abs(last).mean()).all():
                return True
    return False


def _levels_off(gains: Vector) -> bool:
    """Whether they rise towards a limit, as for e⁺ = c·e + e², which is the way of a fixed μ."""
    rises = np.diff(gains[-_WORSENING - 1 :])
    if rises.size < 2 or not rises[-2] > 0:
        return False
    is_geometric = rises.size == _WORSENING and bool(
        (rises > 0).all() and (rises[1:] < _CLOSING_IN * rises[:-1]).all()
    )
    return is_geometric or bool(abs(rises[-1]) <= _TWIN_GAIN * gains[-1])


def _keeps_falling(gains: Vector, steps: int) -> bool:
    return gains.size > steps and bool((np.diff(gains[-steps - 1 :]) < 0).all())


def _sizes(name: str, values: Iterable[float]) -> Vector:
    if not isinstance(values, Iterable):
        raise InputError(f"{name} must be a sequence of numbers, got {values!r:.60}")
    sizes = np.array([_number(f"each of the {name}", it) for it in values])
    if (sizes < 0).any():
        raise InputError(f"{name} must be ≥ 0, got {sizes.min():.3g}")
    return sizes


def _number(what: str, value: Any) -> float:
    number = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    if isinstance(number, bool) or not isinstance(number, Real):
        raise InputError(f"{what} must be a number, got {value!r:.60}")
    return float(number)


def require(condition: object, message: str) -> None:
    """An assertion that `python -O` does not remove."""
    if not condition:
        raise AssertionError(message)
