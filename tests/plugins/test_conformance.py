"""Every registered component passes its check, and plausible wrong ones do not."""

import attrs
import numpy as np
import pytest
from hypothesis import settings

from degenopt import InputError, plugins, testing
from degenopt.protocols import ActiveSets, LPSolution, Move, Stabilization, Step
from degenopt.testing import degenerate_problem  # noqa: F401  (failures print as calls of it)
from degenopt_plugins._band import Band
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.error_bound.natural import NaturalResidual
from degenopt_plugins.linear_solver.lapack import Lapack
from degenopt_plugins.lp.highs import Highs
from degenopt_plugins.qp.factorization import FactorizationQP
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

OURS = [plugin for plugin in plugins() if plugin.package == "degenopt"]


def check(role, component, **options):
    return getattr(testing, f"check_{role}")(component, **options)


@pytest.mark.parametrize("plugin", OURS, ids=lambda it: f"{it.role}-{it.name}")
def test_registered_components_conform(plugin):
    examples = settings().max_examples // 2  # each takes whole ladders, or whole runs
    outcomes = check(plugin.role, plugin.name, examples=examples, wide=True)
    lacking = {name for name, outcome in outcomes.items() if outcome == "declared lacking"}
    assert lacking == set(getattr(plugin.component, "lacks", ()))


class Pretending:
    """A component that no longer admits one of its lacks."""

    def __init__(self, component, name):
        self.component, self.lacks = component, set(component.lacks) - {name}

    def __getattr__(self, name):
        return getattr(self.component, name)


@pytest.mark.parametrize(
    ("plugin", "name"),
    [
        pytest.param(it, name, id=f"{it.name}-{name}")
        for it in OURS
        for name in getattr(it.component, "lacks", ())
    ],
)
def test_each_declared_lack_is_real(plugin, name):
    with pytest.raises(testing.ConformanceError, match=name):
        check(plugin.role, Pretending(plugin.component, name))


class WithoutComplementarity:
    def measure(self, iterate):
        return np.linalg.norm(iterate.lagrangian_gradient)


class WithoutStationarity:
    def measure(self, iterate):
        return np.linalg.norm(iterate.complementarity)


@attrs.frozen
class PowerOfEta:
    power: float

    def measure(self, iterate):
        return NaturalResidual().measure(iterate) ** self.power


@attrs.frozen
class FixedThreshold:
    threshold: float

    def estimate(self, iterate, context):
        active = iterate.form.is_equality | (iterate.values >= -self.threshold)
        weak = active & ID0().estimate(iterate, context).weak
        return ActiveSets(active & ~weak, weak)


class WithoutTheLoop:
    def estimate(self, iterate, context):
        return FFK().estimate(iterate, context)


class OneLPOnly:
    def estimate(self, iterate, context):
        first = FFK().estimate(iterate, context)
        if not first.weak.any():
            return first
        band = Band(iterate, first.active, context.threshold(iterate, 0.7))
        found = Highs().load(band.program(), np.inf)(-1.0 * first.weak[band.rows])
        weak = first.weak & (band.multipliers(found.x) < context.threshold(iterate, 0.35))
        return ActiveSets(first.active & ~weak, weak)


class ExchangedExponents(ID0):
    def __attrs_post_init__(self):
        pass


class ReturnsAVertex:
    def adjust(self, iterate, active, context):
        if not active.strong.any():
            return None
        band = Band(iterate, active.strong, context.threshold(iterate, 0.7))
        cost = np.arange(1.0, band.rows.size + 1)
        return band.multipliers(Highs().load(band.program(), np.inf)(cost).x)


class LiftsToAConstant:
    def adjust(self, iterate, active, context):
        signed = active.strong & ~iterate.form.is_equality
        return np.where(signed, np.maximum(iterate.multipliers, 0.1), iterate.multipliers)


class ConstantMu(StabilizedSQP):
    def stabilization(self, eta):
        return 1e-6


class WrongSign(StabilizedSQP):
    def step(self, iterate, stabilization, context):
        right = super().step(iterate, stabilization, context)
        rows = iterate.form.is_equality | (right.multipliers > 0)
        jacobian, n = iterate.jacobian[rows], iterate.x.size
        matrix = np.block(
            [[iterate.hessian, jacobian.T], [jacobian, stabilization.weight * np.eye(rows.sum())]]
        )
        held = iterate.multipliers * rows
        found = np.linalg.solve(
            matrix, -np.r_[iterate.gradient + held @ iterate.jacobian, iterate.values[rows]]
        )
        held[rows] += found[n:]
        return Step(found[:n], held)


class ShiftedHessian(StabilizedSQP):
    def step(self, iterate, stabilization, context):
        return super().step(iterate, attrs.evolve(stabilization, damping=0.1), context)


class SixDigitQP:
    def solve(self, program, context):
        step = FactorizationQP().solve(program, context)
        return Step(step.direction.round(6), step.multipliers.round(6))


class SixDigitLP:
    def load(self, program, time_limit):
        def minimize(cost):
            found = Highs().load(program, time_limit)(cost)
            return found if found.x is None else LPSolution("optimal", found.x.round(6))

        return minimize


class BlindSteps:
    def moves(self, iterate, context):
        while True:
            step = context.subproblem.step(
                iterate, Stabilization(1e-3, iterate.multipliers), context
            )
            iterate = step.take(iterate)
            yield Move(iterate, "blind", 1e-3)


class AssumesQuasiDefinite:
    def factorize(self, upper, primal, previous):
        factors = Lapack().factorize(upper, primal, previous)
        factors.negatives = upper.shape[0] - primal
        return factors


WRONG = [
    ("error_bound", WithoutComplementarity(), "is_proportional_to_distance"),
    ("error_bound", WithoutStationarity(), "is_proportional_to_distance"),
    ("error_bound", PowerOfEta(2), "is_proportional_to_distance"),
    ("error_bound", PowerOfEta(0.85), "is_proportional_to_distance|vanishes_at_solutions"),
    ("active_set", FixedThreshold(1e-4), "resolves_a_narrow_gap"),
    ("active_set", FixedThreshold(1e-6), "finds_the_active_set|resolves_a_narrow_gap"),
    ("active_set", FixedThreshold(1e-8), "finds_the_active_set"),
    ("active_set", WithoutTheLoop(), "splits_at_a_vertex"),
    ("active_set", OneLPOnly(), "splits_at_a_vertex"),
    ("active_set", ExchangedExponents(ID0().tau_hat, ID0().tau), "resolves_a_narrow_gap|splits_at"),
    ("adjuster", ReturnsAVertex(), "leaves_the_boundary"),
    ("adjuster", LiftsToAConstant(), "stays_near_the_multiplier_set"),
    ("subproblem", ConstantMu(), "stabilization_vanishes"),
    ("subproblem", WrongSign(), "solves_its_constraints|honours_the_stabilization"),
    ("subproblem", ShiftedHessian(), "converges_superlinearly"),
    ("qp", SixDigitQP(), "is_accurate_at_every_scale"),
    ("lp", SixDigitLP(), "minimizes_one_cost_after_another"),
    ("globalization", BlindSteps(), "yields_usable_iterates"),
    ("linear_solver", AssumesQuasiDefinite(), "solves_and_counts_negative_eigenvalues"),
]


@pytest.mark.parametrize(
    ("role", "component", "broken"), WRONG, ids=[type(it[1]).__name__ for it in WRONG]
)
def test_wrong_components_are_rejected_with_the_property_and_the_problem(role, component, broken):
    with pytest.raises(testing.ConformanceError, match=f"breaks ({broken})") as caught:
        check(role, component)
    assert "it raised" not in str(caught.value)
    pasted = eval(str(caught.value).rpartition("problem:")[2].strip())
    assert (pasted.solution == caught.value.problem.solution).all()


def test_exchanged_exponents_also_get_the_split_wrong():
    class Excused(ExchangedExponents):
        lacks = ("finds_the_active_set", "resolves_a_narrow_gap")

    wrong = Excused(ID0().tau_hat, ID0().tau)
    with pytest.raises(testing.ConformanceError, match="splits_at"):
        testing.check_active_set(wrong)


def test_an_exception_in_a_component_is_reported_with_its_cause():
    class Broken:
        def measure(self, iterate):
            return {}["eta"]

    with pytest.raises(testing.ConformanceError, match="raised KeyError") as caught:
        testing.check_error_bound(Broken())
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_misspelt_lack_is_an_error():
    component = WithoutTheLoop()
    component.lacks = ("splits_at_vertex",)
    with pytest.raises(InputError, match="did you mean 'splits_at_a_vertex'"):
        testing.check_active_set(component)
