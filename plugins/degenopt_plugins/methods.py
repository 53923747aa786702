"""The built-in methods. Each names only what differs from `Method`'s defaults."""

import math

from attrs import evolve

from degenopt import Method
from degenopt_plugins.algorithm.endgame import Endgame
from degenopt_plugins.algorithm.pair_newton import PairNewton
from degenopt_plugins.algorithm.restarts import Restarts
from degenopt_plugins.algorithm.ssqpa import SSQPa
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.globalization.line_search import FilterSearch
from degenopt_plugins.globalization.newton import Newton
from degenopt_plugins.hessian_model.lbfgs import LimitedMemoryBFGS
from degenopt_plugins.qp.factorization import FactorizationQP
from degenopt_plugins.subproblem.extrapolated import Extrapolated
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

_QUADRATIC = StabilizedSQP(sigma=1.0, factor=1e-2)

SSQPA_LOCAL = Method(
    summary="Algorithm sSQPa for starts near a solution, with full steps only.",
    algorithm=SSQPa(handover=math.inf),
    globalization="full-step",
    lp="pulp",
    local=True,
)

VICENTE_WRIGHT = Method(
    summary="A primal-dual method for starts near a solution, after identification and adjustment.",
    algorithm="vicente-wright",
    local=True,
)

SSQPA = Method(summary="Algorithm sSQPa with a filter line search.", algorithm=Restarts("ssqpa"))

SSQP = Method(
    summary="A baseline: stabilized SQP without adjustment.",
    algorithm=Restarts("hook-only"),
    adjuster="none",
)

SQP = evolve(SSQP, summary="A baseline: SQP without stabilization.", subproblem="sqp")

INTERIOR_POINT = Method(
    summary="A stabilized barrier method, then identification, adjustment and sSQP.",
    algorithm=Restarts(Endgame()),
    globalization="barrier",
    subproblem=_QUADRATIC,
)

AUGMENTED_LAGRANGIAN = evolve(
    INTERIOR_POINT,
    summary="A method of multipliers, then identification, adjustment and sSQP.",
    globalization="multipliers",
)

AUTO = evolve(
    INTERIOR_POINT,
    summary="Newton's own steps where they suit; else the barrier method, then sSQP.",
    algorithm=Restarts(
        Endgame(adjust_first=False),
        (Barrier(0.1, 1.0), "filter"),
        equations=Newton(then=None),
        direct=Barrier(barrier=1e-3, stabilization=1e-11, margin=1e-8),
        nearby=FilterSearch(1e-14),
        pairs=PairNewton(),
    ),
    subproblem=Extrapolated(_QUADRATIC),
    qp=FactorizationQP(bends=5),
)

BLACK_BOX = Method(
    summary="SQP steps with few evaluations each; what `auto` is for a problem without a Hessian.",
    algorithm=Restarts(
        "hook-only",
        ("barrier",),
        patience=60,
        revisions=1,
        pairs=PairNewton(),
        measured="differences",
    ),
    globalization=FilterSearch(1e-10),
    subproblem=_QUADRATIC,
    hessian_model=LimitedMemoryBFGS(40),
)

POLISH = Method(
    summary="Identification, adjustment and sSQP from a point that is nearly a solution.",
    algorithm=Endgame(patience=5),
    local=True,
    subproblem=_QUADRATIC,
)
