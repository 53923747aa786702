"""Extrapolation towards a critical multiplier (after Fischer, Izmailov and Solodov, 2021)."""

from functools import cached_property

import numpy as np
from attrs import frozen

from degenopt.protocols import (
    Context,
    Iterate,
    Stabilization,
    StabilizedSubproblem,
    Step,
    parameter,
    resolve,
)

_QUADRATIC = 0.1  # a step that leaves less of η is converging too fast to be at a singular root


@frozen
class Extrapolated:
    """Twice another subproblem's step, where that reaches a much smaller η.

    At a critical multiplier the KKT system is singular, as z² = 0 is, and each Newton step covers
    half of the remaining distance. The doubled step covers all of it, to first order.

    Parameters
    ----------
    inner
        The subproblem whose steps these are, or its name.
    gain
        The doubled step is taken if it has at most this share of the single one's η.
    """

    inner: StabilizedSubproblem | str = "ssqp"
    gain: float = parameter(0.25, "(0, 1]")

    def stabilization(self, eta: float) -> float:
        return float(self._resolved.stabilization(eta))

    @cached_property
    def _resolved(self) -> StabilizedSubproblem:
        inner: StabilizedSubproblem = resolve("subproblem", self.inner)
        return inner

    def step(self, iterate: Iterate, stabilization: Stabilization, context: Context) -> Step | None:
        inner = context.component("subproblem", self.inner)
        step: Step | None = inner.step(iterate, stabilization, context)
        if step is None or stabilization.radius < np.inf:
            return step
        before, single = context.eta(iterate), context.eta(step.take(iterate))
        if not _QUADRATIC * before < single < before:
            return step
        multipliers = 2 * step.multipliers - iterate.multipliers
        multipliers = np.where(iterate.form.is_equality, multipliers, np.maximum(multipliers, 0.0))
        doubled = Step(2 * step.direction, multipliers, step.shift)
        return doubled if context.eta(doubled.take(iterate)) <= self.gain * single else step
