"""The seams of the hooks' parts, and steps that published ideas are built from."""

import numpy as np
import pytest

from degenopt import InputError, from_numpy, solve
from degenopt.protocols import Context, Iterate, Stabilization
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.globalization.line_search import MeritSearch
from degenopt_plugins.globalization.multipliers import MethodOfMultipliers
from degenopt_plugins.globalization.parts import (
    LEAST_WEIGHT,
    Armijo,
    BarrierStep,
    InteriorPoint,
    Monotone,
    Penalty,
)
from degenopt_plugins.subproblem.extrapolated import Extrapolated
from support import hs71


@pytest.mark.parametrize("hook", [Barrier, MeritSearch, MethodOfMultipliers])
def test_an_acceptance_test_never_compares_two_merit_functions(hook):
    asked = []

    class Remembering(Armijo):
        known = None

        def clear(self):
            self.known = None

        def accepts(self, here, slopes, length, trial):
            asked.append(self.known is None or here.merit in self.known)
            self.known = here.merit, trial.merit
            return super().accepts(here, slopes, length, trial)

    assert solve(hs71(), "ssqp", globalization=hook(acceptance=Remembering)).success
    assert len(asked) > 3
    assert all(asked)


def test_a_barrier_step_aims_at_the_products_that_it_is_given():
    context = Context()
    point = InteriorPoint.near(Iterate.at(hs71()), 0.1, context.system)
    step = BarrierStep(point, 1.0, Penalty(point.iterate, LEAST_WEIGHT))
    context.system.convexify(point.iterate, step.softness)
    wanted, e = np.linspace(0.1, 1, point.slacks.size), point.iterate.form.equalities
    step.solve(context.system, products=wanted)
    change = point.slacks * step.dual_step[e:] + point.iterate.multipliers[e:] * step.slack_step
    assert point.products + change == pytest.approx(wanted)


def test_a_barrier_rule_can_probe_with_the_newton_system():
    class Probing:
        """Mehrotra's rule."""

        def update(self, point, barrier, context):
            step = BarrierStep(point, 0.0, Penalty(point.iterate, LEAST_WEIGHT))
            context.system.convexify(point.iterate, step.softness)
            step.solve(context.system)
            return max((1 - step.longest) ** 3, 0.01) * point.products.mean()

    result = solve(hs71(), globalization=Barrier(rule=Probing()))
    assert result.objective == pytest.approx(17.0140173)


def test_the_doubled_step_lands_on_a_double_root():
    """For min z² with z² = 0 and λ = −1, Newton's step is −z/2."""
    problem = from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0)
    iterate, context = Iterate.at(problem, [1e-2], [-1.0]), Context()
    step = Extrapolated("sqp").step(iterate, Stabilization(0.0, iterate.multipliers), context)
    assert step.direction == pytest.approx([-1e-2])
    assert context.usage["subproblem"].components["sqp"].calls == 1


def test_a_step_that_converges_fast_is_not_doubled():
    iterate = Iterate.at(from_numpy(lambda z: (z[0] - 3) ** 2, [0]))
    step = Extrapolated().step(iterate, Stabilization(1.0, iterate.multipliers), Context())
    assert step.direction == pytest.approx([3])


@pytest.mark.parametrize("multiplier", [-1.0, 0.0, 1.5])
def test_auto_is_fast_at_a_critical_multiplier(multiplier):
    problem = from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0)
    result = solve(problem, x0=[1e-2], multipliers=[multiplier], tol=1e-12)
    assert result.success
    assert result.iterations <= 5


@pytest.mark.parametrize(
    ("hook", "name", "wrong"),
    [
        (Barrier, "step", 3),
        (Barrier, "step", Penalty),
        (Barrier, "acceptance", Penalty),
        (Barrier, "rule", Monotone),
        (Barrier, "rule", "adaptive"),
        (Barrier, "acceptance", Armijo(1.0)),
        (MeritSearch, "penalty", 0.1),
        (MethodOfMultipliers, "acceptance", "filter"),
    ],
)
def test_a_part_of_the_wrong_kind_is_named_at_once(hook, name, wrong):
    with pytest.raises(InputError, match=f"{hook.__name__}: {name} must be"):
        hook(**{name: wrong})
