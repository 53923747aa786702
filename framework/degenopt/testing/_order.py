"""The order of convergence, from single steps at several distances.

A run reaches rounding level in three steps, so its own errors cannot tell a fast linear rate from
a superlinear one. But δ⁺ ≤ β·δᵖ is a straight line of slope p in logarithms.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import combinations, pairwise
from numbers import Real

import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt.testing._ladder import require
from degenopt.testing._truth import Direction, KnownProblem, Place

OneStep = Callable[[Iterate], Iterate | None]
Rung = tuple[float, float]  # δ and δ⁺

_SMALLEST = 1e-7  # a δ whose square still shows in the functions' values
_LARGEST = 1e-2  # one from which a first term seldom tells the whole error
_RUNGS_A_DECADE = 2  # so that three decades above rounding level leave enough to fit
_FITTED = 4  # rungs, the lowest that are above rounding level
_ROUNDING_LEVEL = 1e-13  # of δ⁺, beside the solution's size: some 500 roundings
_BESIDE = (1 - 1e-4, 1 + 1e-4)  # factors on δ that change all rounding errors, and nothing else
_NOISY_RUNG = 0.02  # a relative change in δ⁺ there, which would bend the slope by 0.005
_FURTHER = 4  # rungs above those, by which the fit is checked
_SAME_SLOPE = 0.02  # a difference between the slopes from rung to rung that leaves them on one line
_AGREEING = 1 / 3  # the share of all pairs of rungs that is left if they fall on two parallel lines
_CROOKED = 0.5  # a difference between the slopes at which no one order holds
_LEVELLED = 10.0  # times below the line, on the last of the further rungs
_HIGHEST_ORDER = 3  # at which four rungs are still above rounding level
_SLACK = 0.03  # by which the next term of the error can bend a measured order


class _Exact(InputError):
    """The step is exact, or so nearly that no order shows."""


class _Crooked(InputError):
    """The rungs are not on a line."""


def measured_order(
    step: OneStep,
    known: KnownProblem,
    at: Place = "interior",
    direction: Direction | None = None,
    *,
    smallest: float = _SMALLEST,
) -> float:
    """The Q-order of a function from an iterate to the next, near one optimal multiplier.

    From each δ, in half decades from `smallest` up to 10⁻², one step is taken along a generic ray,
    its opposite and a dual ray, or along the `direction` given; see `KnownProblem.start`. δ⁺ is
    the worst true distance after it. The order is the slope of log δ⁺ against log δ over the
    lowest four rungs above rounding level, which is where δ⁺ is 10⁻¹³ or changes with δ's last
    digits. So a linear rate below about 10⁻⁶ goes unseen.

    Raises
    ------
    InputError
        If fewer rungs remain, as when one step solves a QP; or if they are not on a line.
    AssertionError
        If there is no step, or it leads to a point that is not finite.

    Examples
    --------
    >>> from degenopt.protocols import Context, Stabilization
    >>> from degenopt.testing import degenerate_problem
    >>> def step(iterate):
    ...     context = Context()
    ...     weight = Stabilization(context.eta(iterate) ** 0.5, iterate.multipliers)
    ...     return context.subproblem.step(iterate, weight, context).take(iterate)
    >>> round(measured_order(step, degenerate_problem()), 2)
    1.5
    """
    if not (callable(step) and isinstance(known, KnownProblem)):
        raise InputError(f"expected a function and a KnownProblem, got {step!r:.40}, {known!r:.40}")
    rays: list[tuple[int, Direction]] = [(1, "generic"), (-1, "generic"), (1, "dual")]
    rays = rays if direction is None else [(1, direction)]

    def after(delta: float) -> float:
        starts = (known.start(sign * delta, at, kind) for sign, kind in rays)
        return max(_distance_after(step, start, known, delta) for start in starts)

    center = known.start(0.0, at)
    floor = _ROUNDING_LEVEL * max(1.0, largest(center.x), largest(center.multipliers))
    rungs: dict[float, float] = {}
    exact_from = 0.0  # the largest δ from which a step has left nothing but rounding error
    for delta in _ladder(smallest):
        if (distance := after(delta)) <= floor:
            rungs, exact_from = {}, delta
        elif rungs or all(abs(after(it * delta) / distance - 1) <= _NOISY_RUNG for it in _BESIDE):
            rungs[delta] = distance
        else:
            exact_from = delta if distance <= delta**_HIGHEST_ORDER else 0.0
        if len(rungs) == _FITTED:
            return _slope(rungs, after)
    if exact_from:
        raise _Exact(f"no order shows: one step from δ = {exact_from:.2g} reaches rounding level")
    raise InputError("no order shows: on too many rungs, rounding error decides the step")


def _ladder(smallest: float) -> list[float]:
    highest = _LARGEST / 10 ** ((_FITTED - 1) / _RUNGS_A_DECADE)
    if not (isinstance(smallest, Real) and 0 < float(smallest) <= highest):
        raise InputError(
            f"smallest must be a positive number up to {highest:.1g}, got {smallest!r}"
        )
    count = round(_RUNGS_A_DECADE * math.log10(_LARGEST / smallest))
    return list(np.geomspace(smallest, _LARGEST, count + 1).tolist())


def _slope(rungs: dict[float, float], after: Callable[[float], float]) -> float:
    """The fit over these rungs, unless the next ones show that it misleads."""
    slope, constant = np.polyfit(np.log(list(rungs)), np.log(list(rungs.values())), 1)
    slopes, top, longer = _slopes(pairwise(rungs.items())), max(rungs), dict(rungs)
    further = (top * 10 ** (it / _RUNGS_A_DECADE) for it in range(1, _FURTHER + 1))
    with suppress(AssertionError):  # the claim is not about starts so far out
        for delta in (it for it in further if it <= _LARGEST):
            longer[delta] = max(after(delta), math.ulp(0.0))
    # A nonconvex subproblem may switch between solutions, which changes β and not the order.
    # Then the slopes between the rungs of each solution agree, and give Theil and Sen's median.
    usual = float(np.median(of_pairs := _slopes(combinations(longer.items(), 2))))
    agreeing = np.sum(np.abs(of_pairs - usual) <= _SAME_SLOPE)
    if np.ptp(slopes) > _SAME_SLOPE and agreeing >= max(_FITTED, of_pairs.size * _AGREEING):
        return usual
    # Terms of higher order only add to δ⁺. If it levels off instead, the step has a threshold.
    levels_off = _LEVELLED * longer[top := max(longer)] < math.exp(constant) * top**slope
    if levels_off or np.ptp(slopes) > _CROOKED:
        listed = ", ".join(f"{it:.2g} from {delta:.2g}" for delta, it in longer.items())
        raise _Crooked(f"no one order fits: δ⁺ is {listed}")
    return float(slope)


def _slopes(pairs: Iterable[tuple[Rung, Rung]]) -> Vector:
    before, after = np.diff(np.log(list(pairs)), axis=1)[:, 0].T
    return np.asarray(after / before)


def _distance_after(step: OneStep, start: Iterate, known: KnownProblem, delta: float) -> float:
    if (end := step(start)) is None:
        raise AssertionError(f"there is no step from δ = {delta:.2g}")
    if not isinstance(end, Iterate):
        raise InputError(f"step must return the next Iterate, as Step.take does; got {end!r:.60}")
    if end.form.has_units or (end.form.user_factors != 1).any():
        raise InputError("step must return an iterate of the unscaled problem that it was given")
    is_finite = math.isfinite(largest(end.x) + largest(end.multipliers))
    require(is_finite, f"the step from δ = {delta:.2g} is not finite")
    return known.distance(end)


def assert_order(
    step: OneStep,
    known: KnownProblem,
    order: float,
    at: Place = "interior",
    direction: Direction | None = None,
    *,
    smallest: float = _SMALLEST,
) -> None:
    """Check δ⁺ = O(δ^order): the measured order may be at most 0.03 less.

    A step too exact to be measured passes. That takes δ⁺ ≤ δ³ or so, so `order` may be at most 3.
    Order 1 says only that δ⁺/δ is bounded, and not that it is below 1.
    A step with no order fails, and one that rounding error decides is an error.

    Examples
    --------
    >>> from degenopt.testing import degenerate_problem
    >>> assert_order(lambda iterate: iterate, degenerate_problem(), 2)
    Traceback (most recent call last):
    AssertionError: the order is 1.00, not 2, on degenerate_problem(0)
    """
    if not (isinstance(order, Real) and 1 <= float(order) <= _HIGHEST_ORDER):
        raise InputError(f"order must be a number from 1 to 3, got {order!r:.60}")
    try:
        found = measured_order(step, known, at, direction, smallest=smallest)
    except _Exact:
        return
    except _Crooked as error:
        raise AssertionError(
            f"the order is not shown to be {order:g} on {known!r}; {error}"
        ) from None
    require(found >= order - _SLACK, f"the order is {found:.2f}, not {order:g}, on {known!r}")
