"""The seams of the hooks' parts, and steps that published ideas are built from."""

import numpy as np
import pytest

from degenopt import (
    InputError,
    from_numpy,
    solve,
)
from degenopt.protocols import Context, Iterate
from degenopt_plugins.globalization.barrier import Barrier
from degenopt_plugins.globalization.line_search import FilterSearch, MeritSearch
from degenopt_plugins.globalization.multipliers import MethodOfMultipliers
from degenopt_plugins.globalization.parts import (
    LEAST_WEIGHT,
    Armijo,
    BarrierStep,
    Filter,
    InteriorPoint,
    Monotone,
    Penalty,
)
from degenopt_plugins.subproblem.ssqp import StabilizedSQP
from support import HS71_F, hs71


def test_the_barrier_takes_its_mu_from_the_subproblem():
    def weights(subproblem):
        history = solve(hs71(), "interior-point", subproblem=subproblem).history
        return [it.stabilization for it in history if it.phase == "barrier"]

    assert max(weights(StabilizedSQP(cap=1e-7))) <= 1e-7 < max(weights(StabilizedSQP()))


@pytest.mark.parametrize(
    ("hook", "part", "base"),
    [
        *((Barrier, *it) for it in (("acceptance", Filter), ("step", BarrierStep))),
        *((it, "penalty", Penalty) for it in (Barrier, FilterSearch, MethodOfMultipliers)),
        *((it, "acceptance", Filter) for it in (FilterSearch, MethodOfMultipliers)),
    ],
)
def test_each_part_of_a_hook_can_be_replaced(hook, part, base):
    made = []

    def make(*arguments):
        made.append(base(*arguments))
        return made[-1]

    result = solve(hs71(), "interior-point", globalization=hook(**{part: make}))
    assert result.objective == pytest.approx(HS71_F)
    assert made


def test_the_rule_for_tau_is_followed():
    """With τ held at 0.01, min z over z ≥ 0 ends on the central path at z = τ."""

    class Fixed:
        def update(self, point, barrier):
            return 0.01

    problem = from_numpy(np.sum, [1.0], lower=0)
    result = solve(problem, algorithm="hook-only", globalization=Barrier(rule=Fixed()))
    assert result.history[-1].x == pytest.approx([0.01])


def test_a_trust_region_bounds_the_steps_and_doubles():
    problem = from_numpy(lambda x: (x[0] - 10) ** 2, [0.0])
    result = solve(problem, "ssqp", globalization="trust-region")
    assert [record.x[0] for record in result.history] == pytest.approx([1, 3, 7, 10])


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
