"""The stabilized QP's exact solution on a guess of its active rows."""

import numpy as np

from degenopt.protocols import DROPPED, Context, Mask, QuadraticProgram, Step, Vector, largest

_MOST_EXCHANGES = 15  # about the factorizations that an interior solve would cost
_MOST_SETBACKS = 2  # exchanges that leave no fewer wrong rows, since the method can cycle
_WRONG_SIGN_SHARE = 1e-11  # of the step, up to which a wrong sign is rounding error
_LEAST_WRONG_SIGN = 1e-16  # the same for a step of zero
_WRONG_SIGN_AT_APEX = 1e-14  # accepted if no guess does better, as at the apex of a cone


def slacks(program: QuadraticProgram, step: Step) -> Vector:
    """M(λ⁺ − center) − g − g′Δz, which is ≥ 0 and complementary to λ⁺ at a solution."""
    rows = program.values + program.iterate.jacobian.dot(step.direction)
    return program.softness * (step.multipliers - program.center) - rows  # type: ignore[no-any-return]


def exchange(
    program: QuadraticProgram,
    guess: Mask,
    context: Context,
    movable: Mask | None = None,
    any_inertia: bool = False,
) -> Step | None:
    """Hold the working rows active, and swap all that come out wrong, while that helps.

    If only some rows are `movable`, any other that comes out wrong ends the attempt. So does a
    saddle of the QP on the working rows, unless `any_inertia` will do.
    """
    iterate, center, system = program.iterate, program.center, context.system
    e, working = iterate.form.equalities, guess | iterate.form.is_equality
    fewest, setbacks, nearest, least = working.size + 1, 0, None, _WRONG_SIGN_AT_APEX
    for _ in range(_MOST_EXCHANGES):
        softness = np.where(working, program.softness, DROPPED)
        if not ((is_convex := system.factorize(iterate, softness, program.shift)) or any_inertia):
            break
        gradient = iterate.gradient + iterate.transposed.dot(center * working)
        direction, change = system.solve(-gradient, -iterate.values, refine=True)
        if not (is_convex or np.isfinite(direction).all()):  # the system is singular
            break
        multipliers = (center + change) * working
        step = Step(direction, multipliers, program.shift)
        signs = np.where(working, multipliers, slacks(program, step))
        wrong = signs < -_WRONG_SIGN_SHARE * largest(direction) - _LEAST_WRONG_SIGN
        wrong[:e] = False
        np.maximum(multipliers[e:], 0.0, out=multipliers[e:])
        if not (count := wrong.nonzero()[0].size):
            return step
        error = largest(signs[wrong])
        if error < least:
            nearest, least = step, error
        setbacks, fewest = setbacks + (count >= fewest), min(fewest, count)
        if setbacks > _MOST_SETBACKS or (movable is not None and (wrong & ~movable).any()):
            break
        if not context.time_left:
            break
        working = working ^ wrong
    return nearest
