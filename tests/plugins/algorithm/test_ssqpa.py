"""Algorithm sSQPa, as the paper states it."""

import numpy as np
import pytest

from degenopt import from_numpy
from degenopt.protocols import Context, Iterate, Move, Step
from degenopt_plugins.algorithm.ssqpa import SSQPa
from degenopt_plugins.subproblem.ssqp import StabilizedSQP


def test_ssqpa_leaves_a_far_start_to_the_hook_and_takes_over_at_the_handover():
    problem = from_numpy(lambda z: z[0] ** 2 + z[0] ** 4, [2.0])
    context = Context(tol=1e-12)
    eta, phases = np.inf, []
    for move in SSQPa(handover=0.05).run(Iterate.at(problem), context):
        phases.append((move.phase, eta <= 0.05))
        if (eta := context.eta(move.iterate)) <= 1e-12:
            break
    assert set(phases) == {("filter", False), ("ssqp", True)}


def test_ssqpa_starts_its_hook_anew_from_a_point_that_it_has_improved():
    starts = []

    class Noting:
        def moves(self, iterate, context):
            starts.append(iterate.x.item())
            yield Move(iterate, "noting", 0.0)

    class OnlyOnce(StabilizedSQP):
        def step(self, iterate, stabilization, context):
            return Step(-0.999 * iterate.x, iterate.multipliers) if iterate.x > 5e-4 else None

    context = Context(globalization=Noting(), subproblem=OnlyOnce())
    list(context.algorithm.run(Iterate.at(from_numpy(lambda x: x @ x, [1e-3])), context))
    assert starts == pytest.approx([1e-6])
