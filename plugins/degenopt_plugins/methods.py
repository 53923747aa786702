"""The built-in methods. Each names only what differs from `Method`'s defaults."""

import math

from attrs import evolve

from degenopt import Method
from degenopt_plugins.algorithm.endgame import Endgame
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.algorithm.ssqpa import SSQPa
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

SSQPA_LOCAL = Method(algorithm=SSQPa(handover=math.inf), globalization="full-step", lp="pulp")

SSQPA = Method(algorithm=Restarts("ssqpa"))

SSQP = Method(algorithm=Restarts("hook-only"), adjuster="none")

SQP = evolve(SSQP, subproblem="sqp")

_QUADRATIC = StabilizedSQP(sigma=1.0, factor=1e-2)

AUGMENTED_LAGRANGIAN = Method(
    algorithm="restarts", globalization="multipliers", subproblem=_QUADRATIC
)

INTERIOR_POINT = Method(
    algorithm="restarts",
    globalization="barrier",
    subproblem=_QUADRATIC,
)

AUTO = evolve(
    INTERIOR_POINT,
    algorithm=Restarts(
        Endgame(adjust=False), fallbacks=(Barrier(0.1, 1.0), "filter", "multipliers")
    ),
)
