"""A trust region around the subproblem's steps."""

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from degenopt.protocols import Context, Iterate, Move, Step, largest, parameter
from degenopt_plugins.globalization.parts import STANDSTILL, Filter, Penalty

_SHRINK = 0.25  # the new radius after a refusal, as a share of the step
_GROW = 2.0  # its factor after a step that reached the edge
_AT_THE_EDGE = 0.9  # a step that uses this share of the radius was held back by it
_LEAST_RADIUS = 1e-14  # relative to max(1, ‖z‖∞)


@frozen
class TrustRegion:
    """Steps within a box, taken whole if a filter or the merit function accepts them.

    The box shrinks after a refusal and grows after a step that reached its edge, as in Fletcher
    and Leyffer's filter SQP (2002). The stabilized subproblem is feasible in any box, so no
    restoration phase is needed. `radius` is the first, relative to max(1, ‖z‖∞).
    """

    radius: float = parameter(1.0, "(0, inf)")
    weight: float = parameter(1e-2, "(0, inf)")

    def moves(self, iterate: Iterate, context: Context) -> Iterator[Move]:
        penalty, standstill = Penalty(iterate, self.weight), 0
        acceptance = Filter(penalty.measures(iterate).violation)
        radius = self.radius * max(1.0, largest(iterate.x))
        while standstill < STANDSTILL and penalty.before_step(iterate, context):
            here = penalty.measures(iterate)
            while True:
                if radius < _LEAST_RADIUS * max(1.0, largest(iterate.x)) or not context.time_left:
                    return
                if step := _step(iterate, penalty, radius, context):
                    trial, slopes = step.take(iterate), penalty.slopes(iterate, step.direction)
                    there = penalty.measures(trial)
                    if acceptance.accepts(here, slopes, 1.0, there) and trial.is_finite:
                        break
                radius = _SHRINK * (largest(step.direction) if step else radius)
            yield Move(trial, "trust-region", penalty.weight)
            if largest(step.direction) >= _AT_THE_EDGE * radius:
                radius *= _GROW
            else:
                penalty.after_step(iterate, step.direction, 1.0, trial)
            standstill = standstill + 1 if trial.is_beside(iterate) else 0
            iterate = trial


def _step(iterate: Iterate, penalty: Penalty, radius: float, context: Context) -> Step | None:
    """The step is cut back as well, for a subproblem that knows of no radius."""
    step = context.subproblem.step(iterate, evolve(penalty.stabilization, radius=radius), context)
    if step is None or not np.isfinite(size := largest(step.direction)):
        return None
    return step if size <= radius else evolve(step, direction=step.direction * radius / size)
