"""Limited-memory BFGS."""

import math
from collections import deque
from functools import lru_cache

import numpy as np
from attrs import frozen

from degenopt.protocols import (
    Context,
    Iterate,
    Matrix,
    Pattern,
    SparsePlusLowRank,
    Vector,
    parameter,
)
from degenopt_plugins.hessian_model.secants import Secants, damped

_EXTREME = 1e8  # the multiple of the identity stays within this factor of 1


@frozen
class LimitedMemoryBFGS:
    """The damped updates of the latest `memory` steps, applied to a multiple of the identity.

    It takes O(n·memory) numbers, and 2·memory further solves with each sparse factorization.
    """

    memory: int = parameter(10, "[1, inf)")

    def hessian(self, iterate: Iterate, context: Context) -> Matrix:
        def create(_: Iterate) -> deque[tuple[Vector, Vector]]:
            return deque(maxlen=int(self.memory))

        secants = context.state(self, lambda: Secants(create))
        if pair := secants.pair(iterate):
            secants.memory.append(pair)
        return _unrolled(secants.memory, _diagonal(iterate.x.size))


def _unrolled(pairs: deque[tuple[Vector, Vector]], diagonal: Pattern) -> SparsePlusLowRank:
    """Each update adds one outer product and takes away another."""
    curvatures = [step.dot(change) / step.dot(step) for step, change in pairs]
    scale = next((it for it in reversed(curvatures) if it > 0), 1.0)
    scale = min(max(scale, 1 / _EXTREME), _EXTREME)
    factors, signs = np.zeros((2 * len(pairs), diagonal.size)), np.tile([1.0, -1.0], len(pairs))
    for at, (step, change) in enumerate(pairs):
        predicted = scale * step + (signs * factors.dot(step)).dot(factors)
        if not (modelled := step.dot(predicted)) > 0:
            continue
        change = damped(step, change, predicted)
        if (measured := step.dot(change)) > 0:  # damping ensures it, but for rounding
            factors[2 * at] = change / math.sqrt(measured)
            factors[2 * at + 1] = predicted / math.sqrt(modelled)
    return SparsePlusLowRank(diagonal.matrix(np.full(diagonal.size, scale)), factors, signs)


@lru_cache(4)
def _diagonal(n: int) -> Pattern:
    return Pattern((n, n), np.arange(n + 1), np.arange(n))
