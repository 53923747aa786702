"""`nlpsol`, beside CasADi's own with Ipopt."""

import copy
import gc
import weakref

import casadi as ca
import numpy as np
import pytest

import degenopt
from degenopt import InputError
from support import CALL
from support import QUIET_IPOPT as QUIET
from support import casadi_hs71 as hs71


def as_function(nlp):
    return ca.Function("nlp", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]], ["x", "p"], ["f", "g"])


@pytest.mark.parametrize("nlp", [hs71(), hs71(ca.MX), as_function(hs71())], ids=type)
def test_nlpsol_returns_what_ipopt_does(nlp, capfd):
    ours, theirs = (it.nlpsol("s", "ipopt", nlp, QUIET) for it in (degenopt, ca))
    found, expected = ours(**CALL), theirs(**CALL)
    assert (ours.name_in(), ours.name_out()) == (theirs.name_in(), theirs.name_out())
    for name, value in expected.items():
        assert found[name].full() == pytest.approx(value.full(), abs=1e-6)
    for name in ("success", "return_status", "unified_return_status"):
        assert ours.stats()[name] == theirs.stats()[name]
    assert degenopt.diagnose(ours.problem, ours.result).licq
    assert capfd.readouterr().out == ""


def test_nlpsol_is_called_in_order_with_defaults_and_inside_a_graph():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    solver = degenopt.nlpsol("s", "ssqpa", {"x": x, "p": p, "f": (x - p) ** 2}, QUIET)
    assert float(solver([], 3, -9, 9, [], [], [], [])[0]) == pytest.approx(3)
    outer = ca.Function("outer", [q := ca.MX.sym("q")], [2 * solver(p=q, ubx=4)["x"]])
    assert [float(outer(it)) for it in (-3, 5)] == pytest.approx([-6, 8])


def test_nlpsol_keeps_its_defaults_where_casadi_calls_it():
    x, p, targets = ca.SX.sym("x", 2), ca.SX.sym("p", 2), np.arange(6.0).reshape(2, 3)
    solver = degenopt.nlpsol("s", "ipopt", {"x": x, "p": p, "f": ca.sumsqr(x - p)}, QUIET)
    for function in (solver.map(3), solver, copy.deepcopy(solver)):
        assert function(p=targets)["x"].full() == pytest.approx(targets, abs=1e-7)


@pytest.mark.parametrize("radius", [1e-3, 1e-6])
def test_dual_inf_tol_holds_for_the_multipliers_returned(radius):
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": (x[0] + 2 * x[1]) / radius, "g": ca.sumsqr(x / radius)}
    options = {"ipopt.dual_inf_tol": 1e-5, "ipopt.hessian_approximation": "limited-memory"}
    solver = degenopt.nlpsol("s", "ipopt", nlp, QUIET | options)
    found = solver(x0=[radius, 0], lbx=-2 * radius, ubx=2 * radius, lbg=1, ubg=1)
    slope = ca.DM([1, 2]) / radius + 2 * found["lam_g"] * found["x"] / radius**2 + found["lam_x"]
    assert solver.stats()["return_status"] == "Solve_Succeeded"
    assert float(ca.norm_inf(slope)) <= 1e-5


def test_nlpsol_reports_failures_as_ipopt_does():
    for call, options in (({"lbg": [0, 400], "ubg": 400}, {}), ({}, {"ipopt": {"max_iter": 1}})):
        solvers = [it.nlpsol("s", "ipopt", hs71(), QUIET | options) for it in (degenopt, ca)]
        for solver in solvers:
            solver(**CALL | call)
        assert len({(it.stats()["success"], it.stats()["return_status"]) for it in solvers}) == 1
        strict = degenopt.nlpsol("s", "ipopt", hs71(), QUIET | options | {"error_on_fail": True})
        with pytest.raises(RuntimeError, match="failed"):
            strict(**CALL | call)


def test_an_iteration_callback_stops_nlpsol():
    """It is first called at the start, where f = 16."""
    inputs = [ca.SX.sym("in", size) for size in (4, 1, 2, 4, 2, 1)]
    stop = ca.Function("stop", inputs, [inputs[1] != 16])
    solver = degenopt.nlpsol("s", "ipopt", hs71(), QUIET | {"iteration_callback": stop})
    solver(**CALL)
    stats = solver.stats()
    assert (stats["return_status"], stats["iter_count"]) == ("User_Requested_Stop", 1)


@pytest.mark.parametrize(
    ("plugin", "options", "cause"),
    [
        ("sqpmethod", {}, "unknown plugin"),
        ("ipopt", {"max_iter": 3}, "ipopt.max_iter"),
        ("ipopt", {"discrete": [True] * 4}, "integer"),
    ],
)
def test_nlpsol_refuses_what_it_cannot_do(plugin, options, cause):
    with pytest.raises(InputError, match=cause):
        degenopt.nlpsol("s", plugin, hs71(), options)


@pytest.mark.parametrize(
    "call",
    [
        {"lbg": [], "ubg": []},
        {"lbx": ca.DM(), "ubx": 0.5},
        {"p": np.arange(6.0).reshape(2, 3)},
        {"p": ca.DM([1, 2])},
        {"p": np.arange(12.0).reshape(2, 6), "ubx": np.full((1, 6), 4)},
        {"x0": np.nan},
        {"p": np.nan},
    ],
    ids=str,
)
def test_nlpsol_reads_its_arguments_as_casadi_does(call):
    x, p = ca.SX.sym("x", 6), ca.SX.sym("p", 2, 3)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - ca.vec(p) - 1), "g": x[0] + x[1] - 1}
    ours, theirs = (it.nlpsol("s", "ipopt", nlp, QUIET) for it in (degenopt, ca))
    found, expected = (it(**call)["x"].full() for it in (ours, theirs))
    assert ours.stats()["return_status"] == theirs.stats()["return_status"]
    if theirs.stats()["success"]:
        assert found == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match=r"p must have shape \(2, 3\), got shape \(3, 2\)"):
        ours(p=np.zeros((3, 2)))


def test_nlpsol_lives_as_long_as_a_graph_that_calls_it():
    def make(factor):
        x, p, at = ca.SX.sym("x"), ca.SX.sym("p"), ca.MX.sym("p")
        solver = degenopt.nlpsol("s", "ipopt", {"x": x, "p": p, "f": (x - factor * p) ** 2}, QUIET)
        return ca.Function("outer", [at], [solver(p=at)["x"]]), weakref.ref(solver.solving)

    (kept, _), (dropped, solving) = make(2), make(3)
    slope = kept.jacobian()
    del kept, dropped
    make(4)
    gc.collect()
    assert (float(slope(1, 2)), solving()) == (pytest.approx(2), None)


def test_a_failing_iteration_callback_can_be_ignored():
    inputs = [ca.MX.sym("in", size) for size in (4, 1, 2, 4, 2, 1)]
    failing = ca.Function("failing", inputs, [inputs[1].attachAssert(inputs[1] < 0, "no plot")])
    options = QUIET | {"iteration_callback": failing}
    with pytest.raises(RuntimeError, match="no plot"):
        degenopt.nlpsol("s", "ipopt", hs71(), options)(**CALL)
    options["iteration_callback_ignore_errors"] = True
    with pytest.warns(UserWarning, match="no plot"):
        (solver := degenopt.nlpsol("s", "ipopt", hs71(), options))(**CALL)
    stats = solver.stats()
    assert stats["success"] and stats["t_proc_total"] >= 0
    assert stats["iterations"]["inf_du"][-1] < 1e-7 < stats["iterations"]["inf_du"][0]


def test_nlpsol_names_the_options_without_effect(capsys):
    degenopt.nlpsol("s", "ipopt", hs71(), {"jit": True, "ipopt.max_soc": 0})
    assert capsys.readouterr().out.endswith("no effect: max_soc, jit\n")


def test_empty_arguments_are_defaults():
    x = ca.SX.sym("x", 2)
    empty = {"x0": [], "lbx": ca.DM(), "ubx": np.zeros(0), "lam_g0": [], "p": []}
    problem = degenopt.from_casadi({"x": x, "p": [], "f": ca.sumsqr(x + 1), "g": []}, **empty)
    assert degenopt.solve(problem).x == pytest.approx([-1, -1])
