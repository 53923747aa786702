"""What a generated problem is to be like, and which such wishes can be met."""

from typing import Literal, NamedTuple

import numpy as np

from degenopt._arrays import Mask

Curvature = Literal["convex", "indefinite", "cone"]
Qualification = Literal["mfcq", "crcq", "none"]
CURVATURES: tuple[Curvature, ...] = ("convex", "indefinite", "cone")
QUALIFICATIONS: tuple[Qualification, ...] = ("mfcq", "crcq", "none")


class Shape(NamedTuple):
    """The arguments of `degenerate_problem` that bear on each other, the simplest first."""

    qualification: Qualification
    deficiency: int
    weak: int
    equalities: int
    dependent: int
    strong: int
    curvature: Curvature
    critical: bool

    @property
    def independent(self) -> int:
        """The rank of the equalities' gradients."""
        return self.equalities - self.dependent

    @property
    def rank(self) -> int:
        """What the strongly active gradients add to that."""
        return self.strong - self.deficiency

    @property
    def fixed(self) -> int:
        """The number of coordinates that are zero on the critical cone."""
        return self.independent + self.rank

    @property
    def is_opposed(self) -> bool:
        """Whether the last strongly active gradient is minus a positive sum of the first ones."""
        return self.qualification != "mfcq" and self.deficiency > 0

    @property
    def least_variables(self) -> int:
        free = 2 if self.curvature == "cone" else min(self.weak, 1)
        has_room_for_more_rank = free or self.critical or self.qualification != "none"
        return max(self.fixed + free + self.critical + (not has_room_for_more_rank), 1)

    def masks(self, inactive: int) -> tuple[Mask, Mask, Mask, Mask]:
        """The rows are the equalities, and the strongly, the weakly and the not active ones."""
        kinds = np.repeat(np.arange(4), (self.equalities, self.strong, self.weak, inactive))
        return kinds == 0, kinds == 1, kinds == 2, kinds == 3

    @property
    def fault(self) -> str | None:
        """Why no problem is like this."""
        has_many_multipliers = self.deficiency or self.dependent
        if self.rank < min(self.strong, 1):
            return "deficiency must be less than strong, or both must be 0"
        if self.curvature == "cone" and self.weak < 2:
            return "curvature='cone' needs weak ≥ 2"
        if self.dependent > self.equalities:
            return "dependent must be at most equalities"
        if self.dependent and self.qualification == "mfcq":
            return "dependent equalities break MFCQ; ask for qualification='crcq' or 'none'"
        if self.qualification != "mfcq" and not has_many_multipliers:
            return "for MFCQ to fail, deficiency or dependent must be at least 1"
        if self.qualification == "crcq" and self.dependent and not self.independent:
            return "under constant rank, dependent must be less than equalities"
        if self.critical and self.qualification == "crcq":
            return (
                "under constant rank all multipliers have the same curvature, so none is critical"
            )
        if self.critical and not has_many_multipliers:
            return "for critical=True, deficiency or dependent must be at least 1"
        return None
