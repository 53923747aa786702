"""The asymptotic assertions reject what is false, and a misused one is an error."""

import numpy as np
import pytest

import claims
from claims import rejected
from degenopt import InputError, from_numpy, solve
from degenopt.testing import (
    KnownProblem,
    assert_bounded,
    assert_eventually,
    assert_order,
    assert_superlinear,
    degenerate_problem,
    measured_order,
)

PARABOLA = KnownProblem.at(from_numpy(lambda z: z @ z, [1]), [0])


def scripted(distance):
    """A step on PARABOLA, from δ to distance(δ)."""
    return lambda it: it.moved(distance(abs(it.x)), it.multipliers)


@pytest.mark.parametrize("order", [0.5, 1, 1.3, 1.9, 2, 2.5])
@pytest.mark.parametrize("constant", [0.01, 1, 100])
def test_the_order_of_a_power_is_its_exponent(order, constant):
    step = scripted(lambda d: constant * d**order * (1 + d))
    assert measured_order(step, PARABOLA) == pytest.approx(order, abs=0.005)


def test_rungs_at_rounding_level_are_left_out():
    step = scripted(lambda d: d**2.5 + 1e-17 * (1 + np.sin(1e12 * d)))
    assert measured_order(step, PARABOLA) == pytest.approx(2.5, abs=0.005)


def test_a_constant_that_switches_does_not_change_the_order():
    step = scripted(lambda d: d**2 * (40 if round(2 * np.log10(d[0])) % 3 else 25) * np.ones(1))
    assert measured_order(step, PARABOLA) == pytest.approx(2, abs=0.005)


def test_an_exact_step_has_no_order_and_passes_any():
    with pytest.raises(InputError, match="reaches rounding level"):
        measured_order(scripted(lambda d: 0 * d), PARABOLA)
    assert_order(scripted(lambda d: 0 * d), PARABOLA, 3)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (scripted(lambda d: d**1.9), "the order is 1.90"),
        (scripted(lambda d: d**2 + 1e-4 * d), "the order is 1.0"),
        (scripted(lambda d: d**2 + 1e-9), "the order is"),
        (scripted(lambda d: d * np.nan), "not finite"),
        (lambda it: None, "no step"),
    ],
)
def test_order_two_is_denied(step, message):
    with rejected(message):
        assert_order(step, PARABOLA, 2)


@pytest.mark.parametrize("sigma", [0.5, 0.9, 1])
def test_ssqp_has_the_order_of_hagers_bound(sigma):
    step = claims.ssqp(lambda eta: eta**sigma)
    assert measured_order(step, degenerate_problem(3)) == pytest.approx(1 + sigma, abs=0.01)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: measured_order(PARABOLA, scripted(abs)), "expected a function"),
        (lambda: measured_order(lambda it: it.x, PARABOLA), "next Iterate"),
        (lambda: measured_order(scripted(abs), PARABOLA, smallest=1), "smallest"),
        (lambda: measured_order(scripted(abs), PARABOLA, "critical"), "no known critical"),
        (lambda: assert_order(scripted(abs), PARABOLA, np.nan), "from 1 to 3"),
        (lambda: assert_bounded("r", abs, []), "three rungs"),
        (lambda: assert_bounded("r", abs, [1, 0.9, 0.8]), "three rungs"),
        (lambda: assert_bounded("r", lambda d: d < 1, [1, 0.1, 0.01]), "must be a number"),
        (lambda: assert_bounded("r", lambda d: None, [1, 0.1, 0.01]), "must be a number"),
        (lambda: assert_eventually(lambda d: d), "True or False"),
        (lambda: assert_superlinear("e", [], 1e-12), "above a floor"),
        (lambda: assert_superlinear("e", [1e-13], 1e-12), "above a floor"),
        (lambda: assert_superlinear("e", [1e-11, 1e-12], 1e-12), "one step"),
        (lambda: assert_superlinear("e", [1, -1], 1e-12), "≥ 0"),
    ],
)
def test_misuse_is_an_error(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse()


@pytest.mark.parametrize("ladder", [[1e-8, 1e-5, 1e-3], [1e-3, 1e-5, 1e-8], [1e-5, 1e-8, 1e-3]])
@pytest.mark.parametrize("ratio", [lambda d: 1 / d, lambda d: -1 / d, lambda d: np.nan])
def test_an_unbounded_ratio_fails_in_any_order(ratio, ladder):
    with rejected("is not bounded"):
        assert_bounded("r", ratio, ladder)


@pytest.mark.parametrize("claim", [lambda d: False, lambda d: d == 0, lambda d: d > 1e-6])
def test_a_false_claim_does_not_hold_eventually(claim):
    with rejected("the claim is false"):
        assert_eventually(claim)


@pytest.mark.parametrize(
    "digits",
    [
        [0.3] * 45,
        [1] * 13,
        [4] * 4,
        [5, 4, 3, 2],
        [1, 3] * 4,
        [0.1] * 5 + [2] * 7,
        [1] * 5,
        [0.3] * 29 + [5],
        [1 / it for it in range(1, 20)] + [10],
        [1, 2, 4, 8, -15],
    ],
    ids=[
        "halving",
        "tenfold",
        "fast",
        "worsening",
        "zigzag",
        "steady at last",
        "cut short",
        "one last drop",
        "sublinear",
        "rebound",
    ],
)
def test_no_steady_or_worsening_rate_is_superlinear(digits):
    with rejected():
        assert_superlinear("e", 10.0 ** -np.cumsum([0, *digits]), 1e-12)


@pytest.mark.parametrize("order", [1.2, 1.618, 2, 3])
def test_an_order_above_one_is_superlinear(order):
    assert_superlinear("e", 0.1**order ** np.arange(20), 1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_a_quasi_newton_run_is_superlinear(seed):
    known = degenerate_problem(seed)
    result = solve(known.problem, "ssqp", hessian_model="bfgs", tol=1e-12, assisted=False)
    assert_superlinear("η", [it.eta for it in result.history], 1e-11)


@pytest.mark.parametrize(
    "rate",
    [
        lambda error, step: 1e-4 + error,
        lambda error, step: 1e-3 + error**0.5,
        lambda error, step: 0.01 + 0.8 / 2**step,
        lambda error, step: (0.5, 0.3, 0.1, 0.01)[step % 4],
    ],
)
def test_a_rate_that_settles_or_cycles_is_not_superlinear(rate):
    errors = [0.1]
    while errors[-1] > 1e-14:
        errors.append(errors[-1] * rate(errors[-1], len(errors)))
    with pytest.raises(AssertionError, match="ever faster"):
        assert_superlinear("e", errors, 1e-14)


def test_a_rung_at_zero_does_not_lengthen_a_ladder():
    with pytest.raises(InputError, match="smallest positive"):
        assert_bounded("1/δ", lambda delta: delta and 1 / delta, [1e-4, 1e-5, 0])
