"""The values that components hand to each other."""

import math
from typing import Literal, Self

from attrs import field, frozen

from degenopt._arrays import Mask, Matrix, Vector
from degenopt._form.iterate import Iterate


@frozen(eq=False, slots=False)
class ActiveSets:
    """Masks over the rows of g: the paper's A₊ and A₀. Equalities count as strongly active."""

    strong: Mask
    weak: Mask
    linear_programs: int = 0
    """How many were solved to find out."""
    is_split: bool = field(default=True, kw_only=True)
    """False if the estimator does not tell weak from strong. Then `strong` is all of A."""

    @classmethod
    def unsplit(cls, active: Mask, linear_programs: int = 0) -> Self:
        """The answer of an estimator that finds A alone."""
        return cls(active, active & False, linear_programs, is_split=False)

    @property
    def active(self) -> Mask:
        """The paper's A."""
        return self.strong | self.weak


@frozen(eq=False, slots=False)
class Stabilization:
    """What a step is held to: λ⁺ near `center` with weight μ, and Δz near 0.

    `damping` is added to the Hessian's diagonal, and `radius` limits ‖Δz‖∞.
    """

    weight: float
    center: Vector
    damping: float = 0.0
    radius: float = field(default=math.inf, kw_only=True)


@frozen(eq=False, slots=False)
class Step:
    """The paper's (Δz, λ⁺), and the multiple of the identity that was added to the Hessian."""

    direction: Vector
    multipliers: Vector
    shift: float = 0.0

    def take(self, iterate: Iterate, length: float = 1.0) -> Iterate:
        """The iterate at a fraction of this step."""
        if length != 1.0:
            multipliers = (1 - length) * iterate.multipliers + length * self.multipliers
            return iterate.moved(iterate.x + length * self.direction, multipliers)
        # A subproblem that has tried its whole step saves its caller the evaluation.
        key = iterate, self.direction.tobytes(), self.multipliers.tobytes()
        reached: Iterate
        tried, reached = self.__dict__.get("_tried", (None, iterate))
        if tried != key:
            reached = iterate.moved(iterate.x + self.direction, self.multipliers)
            self.__dict__["_tried"] = key, reached
        return reached


@frozen(eq=False, slots=False)
class Move:
    """One iteration, as reported to the driver: the new iterate, and how it was reached.

    In a move from `Context.run_on`, `modified` is the same point in the problem that was run on.
    """

    iterate: Iterate
    phase: str
    stabilization: float
    step_length: float = 1.0
    active: ActiveSets | None = field(default=None, kw_only=True)
    adjusted: bool = field(default=False, kw_only=True)
    modified: Iterate | None = field(default=None, kw_only=True)


@frozen(eq=False, slots=False)
class LinearProgram:
    """The set row_lower ≤ matrix·v ≤ row_upper, lower ≤ v ≤ upper. Limits may be infinite."""

    matrix: Matrix
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector


@frozen(eq=False, slots=False)
class LPSolution:
    """A linear program's outcome, with a minimizer if it is optimal."""

    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    x: Vector | None = None
