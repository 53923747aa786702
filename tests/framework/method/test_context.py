"""`Context.run_on`: an algorithm on another problem, as a part of the same run."""

import pickle
from itertools import islice

import numpy as np
import pytest
from attrs import evolve

from degenopt import (
    from_numpy,
    solve,
)
from degenopt.protocols import Context, Iterate
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import hs71

UNITS = np.array([1e6, 1e-5])


def far_from_one(**more):
    """The nearest point to (2, 2) with u + v ≤ 2, in units that the run has to find."""
    return from_numpy(
        lambda x: 1e7 * np.sum((x / UNITS - 2) ** 2),
        0.5 * UNITS,
        constraints=lambda x: [1e-6 * (np.sum(x / UNITS) - 2)],
        **more,
    )


class Recording:
    def __init__(self, modify):
        self.modify, self.seen = modify, []

    def run(self, iterate, context):
        for move in islice(
            context.run_on(self.modify(iterate), iterate, "endgame", warm=False), 30
        ):
            self.seen.append((iterate, move))
            yield move


@pytest.mark.parametrize("source", ["original", "problem"])
def test_the_scaling_the_limits_and_the_counts_carry_over(source):
    algorithm = Recording(lambda it: getattr(it.form, source).updated(constraint_upper=-1e-6))
    result = solve(far_from_one(), "ssqp", algorithm=algorithm, max_iterations=25)
    start, last = algorithm.seen[-1]
    assert last.modified.user_point / UNITS == pytest.approx([0.5, 0.5])
    assert last.modified.form.original.constraint_upper == -1e-6
    assert last.iterate.form is start.form
    assert (last.modified.form.units == start.form.units).all()
    assert start.form.units.max() > 1e3
    assert (last.modified.form.factor == start.form.factor).all()
    assert last.modified.form.objective_scale == start.form.objective_scale
    assert last.iterate.user_multipliers[0] == pytest.approx([3e13])
    assert result.status == "iteration_limit"
    assert result.usage["algorithm"].components["endgame"].calls == 1
    assert result.usage["subproblem"].calls > 0
    assert solve(far_from_one(), "ssqp", algorithm=algorithm, max_iterations=1).iterations == 1


def test_new_variables_and_rows_are_matched_by_name():
    """An elastic variable with a price above the multiplier, 2, leaves the solution as it is."""
    problem = from_numpy(
        lambda x: x[0] ** 2,
        [3],
        constraints=lambda x: 1 - x,
        variable_names=["u"],
        constraint_names=["floor"],
    )
    elastic = from_numpy(
        lambda x: x[1] ** 2 + 10 * x[0],
        [7, 0],
        constraints=lambda x: [-x[0], 1 - x[1] - x[0]],
        variable_names=["give", "u"],
        constraint_names=["sign", "floor"],
    )
    *_, last = islice(Context().run_on(elastic, Iterate.at(problem), "endgame", warm=False), 20)
    assert last.iterate.x == pytest.approx([1])
    assert last.iterate.multipliers == pytest.approx([2])


def test_state_lasts_one_run_and_spans_its_phases():
    seen = []

    class Counting(StabilizedSQP):
        def step(self, iterate, stabilization, context):
            steps = context.state(self, list)
            seen.append(len(steps))
            steps.append(iterate)
            return super().step(iterate, stabilization, context)

    component = Counting()
    first, second = (solve(hs71(), "ssqpa", subproblem=component) for _ in range(2))
    assert len(first.phases) > 1
    assert seen == [
        *range(first.usage["subproblem"].calls),
        *range(second.usage["subproblem"].calls),
    ]


def test_a_context_shows_the_components_as_they_are():
    context = Context(subproblem=(ours := StabilizedSQP(sigma=0.5)))
    assert isinstance(context.subproblem, StabilizedSQP)
    assert context.subproblem == ours == pickle.loads(pickle.dumps(context.subproblem))
    assert evolve(context.subproblem, cap=2) == StabilizedSQP(0.5, cap=2)
