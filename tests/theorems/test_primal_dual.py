"""Vicente and Wright's theorem, and the paper's extension of it to any starting multiplier."""

import pytest
from hypothesis import given

import claims
from claims import TAU, rejected
from degenopt.protocols import Context
from degenopt.testing import EXAMPLES, assert_order, degenerate_problem, degenerate_problems
from degenopt_plugins.algorithm.primal_dual import VicenteWright
from support import fewer

strictly_complementary = degenerate_problems(weak=0)
VERTEX = EXAMPLES["degenerate-vertex"], [0, 0, 1]  # the one positive row leaves z₂ undetermined


def theorem(known, at="interior", order=2):
    assert_order(lambda it: VicenteWright().step(it, Context()), known, order, at)


def extension(known, at="vertex", **components):
    """The adjustment turns δ into δ^τ, and leaves λ where the theorem holds."""
    step = claims.first_move("vicente-wright", **components)
    assert_order(step, known, 2 * TAU, at, smallest=1e-9)
    theorem(known, known.project(step(known.start(1e-9, at)).multipliers))


@given(strictly_complementary)
def test_the_order_is_two_near_a_multiplier_that_is_positive_on_the_active_rows(known):
    theorem(known)


@pytest.mark.parametrize(
    "claim",
    [(degenerate_problem(weak=0), "interior", 2.1), (degenerate_problem(weak=1),), VERTEX],
    ids=["a higher order", "without strict complementarity", "without a positive multiplier"],
)
def test_false_neighbours(claim):
    with rejected("the order is"):
        theorem(*claim)


@fewer
@given(strictly_complementary)
def test_identification_and_adjustment_let_it_start_from_any_multiplier(known):
    extension(known)


def test_the_extension_needs_its_adjustment():
    extension(*VERTEX)
    with rejected("the order is"):
        extension(*VERTEX, adjuster="none")
