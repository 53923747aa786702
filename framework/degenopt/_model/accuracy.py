"""How far a problem's derivatives can be trusted, and what accuracy is asked in its units."""

from collections.abc import Callable
from typing import NamedTuple

from attrs import frozen

from degenopt._arrays import EPSILON, Matrix, Vector


@frozen
class Accuracy:
    """The rounding unit of the functions' results, and which first derivatives are differenced."""

    precision: float = EPSILON
    differenced_gradient: bool = False
    differenced_jacobian: bool = False

    @property
    def is_differenced(self) -> bool:
        return self.differenced_gradient or self.differenced_jacobian

    @property
    def is_exact(self) -> bool:
        return self.precision == EPSILON and not self.is_differenced


@frozen(eq=False)
class MeasuredDifferences:
    """First derivatives that were differenced with care at one point.

    Attributes
    ----------
    noise
        That of each constraint, and last of the objective; 0 where rounding explains all.
    errors
        From y, the error in each entry of the gradient of f + y·c.
    relative_error
        From y, the largest error of a function's slopes, or of the Lagrangian's, beside the
        function's slopes and their change over x's size.
    lengths
        For each variable, about the move over which the functions bend.
    given_steps
        The user's own, which say how finely x is to be placed; 0 if there are none.
    """

    gradient: Vector
    jacobian: Matrix
    noise: Vector
    errors: Callable[[Vector], Vector]
    relative_error: Callable[[Vector], float]
    lengths: Vector
    given_steps: Vector


class Thresholds(NamedTuple):
    """Absolute limits on the three KKT residuals, with nothing allowed for rounding or size."""

    violation: float
    stationarity: float
    complementarity: float

    def over(self, thresholds: "Thresholds") -> list[float]:
        """Residuals of the same three kinds, each as a multiple of its threshold."""
        return [it / most for it, most in zip(self, thresholds, strict=True)]
