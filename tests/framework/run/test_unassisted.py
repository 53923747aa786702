"""A run of the named method and nothing else; and a method's name with its changes."""

import json

import numpy as np
import pytest

from degenopt import ComponentWarning, from_numpy, read_nl, solve
from degenopt._cli import main
from degenopt.protocols import Context, Iterate, Move, Stabilization
from degenopt.testing import EXAMPLES, FAMILIES
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import WORKSHOP, hs71

SADDLE = from_numpy(lambda z: z[0] ** 2 + (z[1] ** 2 - 1) ** 2, [1, 0])


class Counted:
    """The hook's moves, with a record of each run and each move."""

    def __init__(self):
        self.starts, self.points = [], []

    def run(self, iterate, context):
        self.starts.append(iterate)
        for move in context.globalization.moves(iterate, context):
            self.points.append(move.iterate.user_point.tolist())
            yield Move(move.iterate, "mine", 0.0)


@pytest.mark.parametrize(
    "problem", [SADDLE, hs71(), EXAMPLES["square"].problem, FAMILIES["scaled"](1).problem]
)
def test_an_unassisted_history_is_one_run_of_the_algorithm(problem):
    result = solve(problem, "ssqp", algorithm=(mine := Counted()), assisted=False)
    assert len(mine.starts) == 1
    assert not mine.starts[0].multipliers.any()
    assert [it.x.tolist() for it in result.history] == mine.points


def test_only_the_driver_leaves_a_saddle_and_without_it_none_is_called_optimal():
    assert solve(SADDLE, "ssqp", algorithm=(mine := Counted())).objective == pytest.approx(0)
    assert len(mine.starts) > 1
    alone = solve(SADDLE, "ssqp", assisted=False)
    assert (alone.status, alone.objective) == ("stalled", pytest.approx(1))


def test_restarts_makes_one_attempt():
    class Stuck:
        calls = 0

        def moves(self, iterate, context):
            self.calls += 1
            yield from ()

    with pytest.warns(ComponentWarning):
        result = solve(hs71(), "ssqp", globalization=(hook := Stuck()), assisted=False)
        assert result.status == "stalled"
    assert hook.calls == 1


@pytest.mark.parametrize("multiplier", [-3, -1.5, 2])
def test_the_unshifted_step_is_the_textbooks(multiplier):
    """For min z² with z² = 0: 2(1 + λ)Δz + 2zΔλ = −2z(1 + λ), and 2zΔz − μΔλ = −z²."""
    z, mu, context = 0.01, 0.04, Context(subproblem=StabilizedSQP(convexify=False))
    start = Iterate.at(EXAMPLES["square"].problem, [z], [multiplier])
    step = context.subproblem.step(start, Stabilization(mu, start.multipliers), context)
    matrix = [[2 * (1 + multiplier), 2 * z], [2 * z, -mu]]
    expected = np.linalg.solve(matrix, [-2 * z * (1 + multiplier), -(z**2)])
    assert [*step.direction, *(step.multipliers - multiplier)] == pytest.approx(expected)


@pytest.mark.parametrize(("multiplier", "expected"), [(0.0, 0.0), (2.0, 1.0)])
def test_of_two_stationary_points_the_nearest_is_taken(multiplier, expected):
    """−z²/2 with z ≤ 1 is stationary at (z, λ) = (0, 0) and, up to μ, at (1, 1)."""
    problem = from_numpy(lambda z: -(z[0] ** 2) / 2, [0.5], constraints=lambda z: z - 1)
    start, context = Iterate.at(problem, None, [multiplier]), Context()
    step = StabilizedSQP(convexify=False).step(
        start, Stabilization(1e-9, start.multipliers), context
    )
    assert [*step.take(start).x, *step.multipliers] == pytest.approx([expected] * 2, abs=1e-7)


def test_the_command_has_both_switches(capsys):
    words = ["--method", "ssqp+subproblem.sigma=1", "--unassisted", "--no-convexify", "--json"]
    main(["solve", str(WORKSHOP), *words])
    printed = json.loads(capsys.readouterr().out)
    subproblem = StabilizedSQP(1, convexify=False)
    expected = solve(read_nl(WORKSHOP), "ssqp", subproblem=subproblem, assisted=False)
    assert (printed["x"], printed["iterations"]) == (expected.x.tolist(), expected.iterations)
