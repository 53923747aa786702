"""The options and the misuse of the conformance checks."""

import numpy as np
import pytest

from degenopt import InputError, from_numpy
from degenopt.protocols import ActiveSets
from degenopt.testing import (
    EXAMPLES,
    ConformanceError,
    KnownProblem,
    check_active_set,
    check_adjuster,
    check_algorithm,
    check_error_bound,
    check_subproblem,
    degenerate_problem,
    degenerate_problems,
)
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.subproblem.ssqp import StabilizedSQP


@pytest.mark.parametrize("weight", [1e-3, 1e-5])
def test_the_check_rejects_a_constant_mu(weight):
    class Constant(StabilizedSQP):
        lacks = ("stabilization_vanishes",)

        def stabilization(self, eta):
            return weight

    with pytest.raises(ConformanceError, match="converges_superlinearly"):
        check_subproblem(Constant(), examples=10)


def test_a_component_is_judged_on_the_problems_given():
    """One multiplier splits the active set rightly where it is the only one."""

    estimator = type("Unexcused", (FFK,), {"lacks": ()})()
    found = check_active_set(estimator, examples=10, problems=degenerate_problems(deficiency=0))
    assert found["splits_at_a_vertex"] == "holds"
    with pytest.raises(ConformanceError, match=r"(?s)at_a_vertex.*degenerate_problem\(4\)"):
        check_active_set(estimator, problems=[degenerate_problem(4)])


@pytest.mark.parametrize("problems", [[], [3], 3])
def test_a_check_without_problems_is_an_error(problems):
    with pytest.raises(InputError, match="problems"):
        check_active_set("id0", problems=problems)


def test_the_driver_does_not_rescue_an_algorithm_that_does_nothing():
    class Idle:
        def run(self, iterate, context):
            yield from ()

    with pytest.raises(ConformanceError, match="reaches_full_accuracy"):
        check_algorithm(Idle(), examples=5)


class Bound:
    def __init__(self, *parts):
        self.measure = lambda it: sum(np.linalg.norm(part(it)) for part in parts)


def slopes(iterate):
    return iterate.lagrangian_gradient


def natural(iterate):
    return np.linalg.norm([*slopes(iterate), *iterate.complementarity])


@pytest.mark.parametrize(
    "parts",
    [
        (slopes, lambda it: it.complementarity[~it.form.is_equality]),
        (slopes, lambda it: it.violation, lambda it: it.multipliers * it.values),
        (lambda it: slopes(it)[0], lambda it: it.complementarity),
        (lambda it: natural(it) ** 0.9,),
    ],
    ids=["no equalities", "products", "one slope", "a power"],
)
def test_classic_wrong_error_bounds_are_rejected(parts):
    with pytest.raises(ConformanceError, match="is_proportional_to_distance"):
        check_error_bound(Bound(*parts))


def test_an_error_bound_may_have_any_factor_but_needs_the_curvature():
    assert set(check_error_bound(Bound(lambda it: 1e4 * natural(it)), examples=20).values()) == {
        "holds"
    }
    with pytest.raises(ConformanceError, match="flat ray"):
        check_error_bound("natural", problems=[EXAMPLES["hs26"]])


def test_rounding_within_the_multiplier_set_is_not_held_against_a_step():
    rows = {"constraints": lambda z: [z[0] + 2 * z[1] - 1, 3 * z[0] + 6 * z[1] - 3]}
    known = KnownProblem.at(
        from_numpy(lambda z: z @ z, [1, 1], constraint_lower=0, **rows), [0.2, 0.4]
    )
    assert check_subproblem("ssqp", problems=known)["converges_superlinearly"] == "holds"


def test_given_problems_make_no_property_hold_for_want_of_a_case():
    class FixedThreshold:
        def estimate(self, iterate, context):
            return ActiveSets.unsplit(-iterate.values <= 1e-2)

    with pytest.raises(ConformanceError, match="resolves_a_narrow_gap"):
        check_active_set(FixedThreshold(), problems=degenerate_problem(inactive=1))
    outcomes = check_adjuster("interior", problems=EXAMPLES["square"])
    assert outcomes["leaves_the_boundary"] == "not applicable"
