"""Mehrotra's predictor-corrector method for the stabilized QP, convex or not."""

from collections.abc import Iterator

import numpy as np

from degenopt.protocols import Context, Mask, QuadraticProgram, Step, Vector, largest
from degenopt_plugins._vectors import to_boundary


def interior_solutions(
    program: QuadraticProgram, bends: int, context: Context
) -> Iterator[tuple[Step, Mask]]:
    """A local minimizer with its active rows: first roughly, then as exactly as the path gets.

    Negative curvature first only bends the search direction, so that a nearby minimizer of the
    true, nonconvex QP is found. After `bends` such steps, or once the path leads far away, the
    shift goes into the QP itself.
    """
    path = _InteriorQPState(program, context)
    stages = [(1e-6, 60), (1e-11, 20)]
    if path.unit > 0.1:  # far from a solution the QP is only a rough model
        stages, bends = [(1e-4, 25)], 0
    nearby = 0.1 * max(1.0, largest(program.iterate.x))
    bent, remaining = 0, 1.0  # `remaining` is what is left of the linear equations' residuals
    for accuracy, iterations in stages:
        for _ in range(iterations):
            shift = context.system.convexify(program.iterate, path.softness(), path.shift)
            if shift is None or not context.time_left:
                return
            if shift > path.shift:
                bent, remaining = bent + 1, 1.0
                if bent > bends or largest(path.direction) > nearby:
                    path.shift = shift
            length = path.advance()
            remaining *= 1 - length * (shift == path.shift)
            if not np.isfinite(path.direction).all():
                return
            if is_there := remaining <= 1e-8 and path.gap() <= accuracy * path.unit:
                break
        active = program.iterate.form.is_equality.copy()
        active[path.signed] = path.multipliers[path.signed] > path.slacks
        yield Step(path.direction, path.multipliers, path.shift), active
        if not is_there:
            return


class _InteriorQPState:
    def __init__(self, program: QuadraticProgram, context: Context) -> None:
        iterate = program.iterate
        self._program, self._system, self.shift = program, context.system, program.shift
        self.signed = signed = slice(iterate.form.equalities, None)
        residual = max(largest(iterate.lagrangian_gradient), largest(iterate.complementarity))
        self.unit = min(max(residual, 1e-14), 1.0)
        self.direction, self.multipliers = np.zeros(iterate.x.size), iterate.multipliers.copy()
        self.multipliers[signed] = np.maximum(self.multipliers[signed], self.unit)
        self.slacks = np.maximum(-iterate.values[signed], self.unit)

    def softness(self) -> Vector:
        softness = self._program.softness.copy()
        softness[self.signed] += self.slacks / self.multipliers[self.signed]
        return softness

    def gap(self) -> float:
        return largest(np.minimum(self.slacks, self.multipliers[self.signed]))

    def advance(self) -> float:
        """Take one step, and return its length."""
        program, iterate, signed = self._program, self._program.iterate, self.signed
        slacks, duals = self.slacks, self.multipliers[signed]
        top = iterate.gradient + iterate.transposed.dot(self.multipliers)
        top += iterate.hessian.dot(self.direction) + self.shift * self.direction
        rows = iterate.values + iterate.jacobian.dot(self.direction)
        rows -= program.softness * (self.multipliers - program.center)

        def toward(products: Vector) -> tuple[Vector, Vector, Vector, float]:
            bottom = -rows
            bottom[signed] -= products / duals
            primal, dual = self._system.solve(-top, bottom)
            slack = (products - slacks * (duals + dual[signed])) / duals
            length = min(
                to_boundary(slack / slacks, 0.995), to_boundary(dual[signed] / duals, 0.995)
            )
            return primal, dual, slack, length

        primal, dual, slack, length = toward(np.zeros(slacks.size))
        if slacks.size:
            mean = slacks.dot(duals) / slacks.size
            after = (slacks + length * slack).dot(duals + length * dual[signed]) / slacks.size
            correction = length * slack * dual[signed]
            primal, dual, slack, length = toward(mean * (after / mean) ** 3 - correction)
        self.direction = self.direction + length * primal
        self.multipliers, self.slacks = self.multipliers + length * dual, slacks + length * slack
        return length
