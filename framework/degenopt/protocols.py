"""The roles that components play, and the values that they pass.

A method is five answers. An `ErrorBound` says how far an iterate is from the solution set, an
`ActiveSetEstimator` which constraints are active, a `MultiplierAdjuster` which multiplier to
go on from, a `StabilizedSubproblem` what the step is, and a `GlobalizationHook` what to do far
from a solution. Classical algorithms are choices among them:

====================  ==========  ========  =============
method                subproblem  adjuster  globalization
====================  ==========  ========  =============
SQP                   sqp         none      filter
stabilized SQP        ssqp        none      filter
Wright's sSQPa        ssqp        interior  full-step
interior point        ssqp        interior  barrier
augmented Lagrangian  ssqp        interior  multipliers
====================  ==========  ========  =============

The barrier hook takes only μ from the subproblem: its step is a part of its own, and the
subproblem's steps make the finish.

An `Algorithm` says in which order they act, a `HessianModel` what stands for L_zz, and three
backends do the numerical work. Data flows one way: the problem is evaluated once at each
`Iterate`, components turn that into a `Step`, and the driver judges the `Move` that results.

A component is any object with its role's methods. Ours are frozen attrs classes whose fields
are their parameters; what changes during a run lives in `Context.state` or in a generator.
"""

from degenopt._arrays import Indices, Mask, Matrix, Vector, dense, entries, largest
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Factorization, KKTMatrix, LinearSolver
from degenopt._form.low_rank import SparsePlusLowRank
from degenopt._form.newton import DROPPED, NewtonSystem
from degenopt._form.quadratic import BOUND_SOFTNESS, QuadraticProgram
from degenopt._form.rank import nearly_dependent_rows
from degenopt._form.sparse_lu import SparseLU
from degenopt._form.standard import StandardForm
from degenopt._form.values import ActiveSets, LinearProgram, LPSolution, Move, Stabilization, Step
from degenopt._method.context import Context
from degenopt._method.parameters import parameter
from degenopt._method.registry import resolve
from degenopt._method.roles import (
    ActiveSetEstimator,
    Algorithm,
    ErrorBound,
    FeasibilityPhase,
    GlobalizationHook,
    HessianModel,
    LPBackend,
    MultiplierAdjuster,
    QPBackend,
    StabilizedSubproblem,
)
from degenopt._method.stagnation import Stagnation
from degenopt._model.pairs import Pairs
from degenopt._patterns import Pattern

__all__ = [
    "BOUND_SOFTNESS",
    "DROPPED",
    "ActiveSetEstimator",
    "ActiveSets",
    "Algorithm",
    "Context",
    "ErrorBound",
    "Factorization",
    "FeasibilityPhase",
    "GlobalizationHook",
    "HessianModel",
    "Indices",
    "Iterate",
    "KKTMatrix",
    "LPBackend",
    "LPSolution",
    "LinearProgram",
    "LinearSolver",
    "Mask",
    "Matrix",
    "Move",
    "MultiplierAdjuster",
    "NewtonSystem",
    "Pairs",
    "Pattern",
    "QPBackend",
    "QuadraticProgram",
    "SparseLU",
    "SparsePlusLowRank",
    "Stabilization",
    "StabilizedSubproblem",
    "Stagnation",
    "StandardForm",
    "Step",
    "Vector",
    "dense",
    "entries",
    "largest",
    "nearly_dependent_rows",
    "parameter",
    "resolve",
]
