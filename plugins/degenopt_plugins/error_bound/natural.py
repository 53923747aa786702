"""The paper's error bound."""

import math

from attrs import frozen

from degenopt.protocols import Iterate
from degenopt_plugins._vectors import inner


@frozen
class NaturalResidual:
    """The natural residual η = ‖(L_z, min(λ, −g))‖₂."""

    def measure(self, iterate: Iterate) -> float:
        gradient, complementarity = iterate.lagrangian_gradient, iterate.complementarity
        return math.sqrt(inner(gradient, gradient) + inner(complementarity, complementarity))
