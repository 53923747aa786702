"""The derivatives of `nlpsol`: against differences of CasADi's Ipopt, and where that has none."""

import casadi as ca
import numpy as np
import pytest

import degenopt
from support import QUIET_IPOPT, casadi_hs71

MODES = pytest.mark.parametrize("is_reverse", [False, True])


def slopes(expression, symbol, at, is_reverse):
    seeds = ca.DM.eye((expression if is_reverse else symbol).numel())
    products = ca.jtimes(expression, symbol, seeds, is_reverse)
    return ca.Function("J", [symbol], [products.T if is_reverse else products])(at).full()


@MODES
def test_every_output_by_the_parameters_and_the_limits(is_reverse):
    data, at = ca.MX.sym("data", 4), np.array([25.0, 1.0, 40.0, 0.0])
    nlp = casadi_hs71()
    nlp["f"] += 1e-3 * nlp["p"] ** 2 * nlp["x"][1]

    def outputs(solver):
        limits = {"lbg": ca.vertcat(data[3], data[2]), "ubg": ca.vertcat(np.inf, data[2])}
        found = solver(x0=[1, 5, 5, 1], p=data[0], lbx=data[1], ubx=5, **limits)
        return ca.vcat([found[it] for it in sorted(found)])

    tight = QUIET_IPOPT | {"ipopt.tol": 1e-12, "ipopt.bound_relax_factor": 0}
    theirs = ca.Function("theirs", [data], [outputs(ca.nlpsol("s", "ipopt", nlp, tight))])
    expected = ca.hcat([theirs(at + it) - theirs(at - it) for it in 1e-5 * np.eye(4)]).full() / 2e-5
    ours = outputs(degenopt.nlpsol("s", "ipopt", nlp, QUIET_IPOPT))
    assert slopes(ours, data, at, is_reverse) == pytest.approx(expected, abs=1e-4)


@MODES
@pytest.mark.parametrize("way", ["p", "ubg"])
def test_a_limit_that_is_stated_twice(way, is_reverse):
    x, p, t = ca.SX.sym("x"), ca.SX.sym("p", 2), ca.MX.sym("t")
    solver = degenopt.nlpsol("s", "ipopt", {"x": x, "p": p, "f": -x, "g": x - p}, QUIET_IPOPT)
    found = solver(**{"p": 0, "ubg": 0, way: ca.vertcat(t, t)})
    assert slopes(ca.vertcat(found["x"], found["f"]), t, 1, is_reverse).ravel() == pytest.approx(
        [1, -1]
    )


@MODES
@pytest.mark.parametrize(("target", "expected"), [(5, [0, 1]), (-5, [1, 0])])
def test_of_a_fixed_variables_bounds_the_one_that_holds_it(target, expected, is_reverse):
    x, both = ca.SX.sym("x"), ca.MX.sym("both", 2)
    solver = degenopt.nlpsol("s", "ipopt", {"x": x, "f": (x - target) ** 2}, QUIET_IPOPT)
    found = solver(lbx=both[0], ubx=both[1])["x"]
    assert slopes(found, both, [1, 1], is_reverse).ravel() == pytest.approx(expected)


def test_a_limit_without_a_derivative_does_not_stop_that_by_p():
    x, p, t = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("t")
    nlp = {"x": x, "p": p, "f": x[0] ** 2 + (x[1] - 3 * p) ** 2, "g": x[0] ** 2}
    found = degenopt.nlpsol("s", "ipopt", nlp, QUIET_IPOPT)(p=t, ubg=0)["x"]
    assert slopes(found, t, 1, False).ravel() == pytest.approx([0, 3], abs=1e-6)


@MODES
def test_redundant_limits_that_move_along_a_curve(is_reverse):
    x, p, t = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("t")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.vertcat(x[0], x[0] ** 2)}
    limits = dict.fromkeys(("lbg", "ubg"), ca.vertcat(t, t**2))
    found = degenopt.nlpsol("s", "ipopt", nlp, QUIET_IPOPT)(x0=1, p=3, **limits)
    assert slopes(ca.vertcat(found["x"], found["f"]), t, 1, is_reverse).ravel() == pytest.approx(
        [1, 0, -4], abs=1e-7
    )


@MODES
def test_a_fixed_variable_that_an_equality_holds_too(is_reverse):
    x, p, t = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("t")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - 3), "g": x[0] - p}
    bounds = {"lbx": ca.vertcat(t, -9), "ubx": ca.vertcat(t, 9)}
    found = degenopt.nlpsol("s", "ipopt", nlp, QUIET_IPOPT)(p=t, lbg=0, ubg=0, **bounds)
    assert slopes(found["x"], t, 1.1, is_reverse).ravel() == pytest.approx([1, 0], abs=1e-7)


def test_a_limit_without_a_derivative_is_not_given_the_slope_zero():
    """x² = t makes x move like √t."""
    x, p, t = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("t")
    nlp = {"x": x, "p": p, "f": x[0] ** 2 + (x[1] - p) ** 2, "g": x[0] ** 2}
    found = degenopt.nlpsol("s", "ipopt", nlp, QUIET_IPOPT)(p=1, lbg=t, ubg=t)["x"]
    assert np.isnan(slopes(found, t, 0, is_reverse=True)).all()
    with pytest.raises(RuntimeError, match="no derivative"):
        slopes(found, t, 0, is_reverse=False)
