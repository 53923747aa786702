"""`nlpsol` and `as_ipopt` beside CasADi's own Ipopt, and what a host program may rely on."""

import copy
import gc
import os
import pickle
import shutil
import subprocess
import sys
import threading
import types
import weakref
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import optimize

import degenopt
from degenopt import InputError
from degenopt_pyomo._run import solve_logged
from support import HS71_X, ROOT, WORKSHOP, pyomo_hs71
from support import QUIET_IPOPT as QUIET
from support import casadi_hs71 as hs71

CALL = {"x0": [1, 5, 5, 1], "p": 25, "lbx": 1, "ubx": 5, "lbg": [0, 40], "ubg": [np.inf, 40]}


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


def test_the_newer_solver_pickles_and_takes_a_path_to_ipopt():
    pickle.loads(pickle.dumps(pyo.SolverFactory("degenopt_v2"))).solve(pyomo_hs71())
    with degenopt.as_ipopt():
        SolverFactory("ipopt").solve(model := pyomo_hs71(), executable="/nowhere/ipopt")
    assert [it.value for it in model.x.values()] == pytest.approx(HS71_X, abs=1e-6)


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


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyo.SolverFactory("ipopt"),
        lambda: pyo.SolverFactory("ipopt", executable="/nowhere/ipopt"),
        lambda: pyo.SolverFactory("ipopt_v2"),
        lambda: SolverFactory("ipopt"),
    ],
)
def test_each_of_pyomos_names_for_ipopt(make):
    with degenopt.as_ipopt():
        make().solve(model := pyomo_hs71())
    assert [it.value for it in model.x.values()] == pytest.approx(HS71_X, abs=1e-6)


def test_leaving_restores_everything_also_after_an_error_and_for_later_imports(monkeypatch):
    def state():
        classes = [it.get_class("ipopt") for it in (pyo.SolverFactory, SolverFactory)]
        compiled = sys.modules["casadi._casadi"]
        return *classes, compiled.nlpsol, compiled.Opti_solve, sys.modules.get("cyipopt")

    gc.collect()
    with degenopt.as_ipopt():  # its end also restores what an Opti of another test had kept
        pass
    before, library = state(), types.ModuleType("library")
    monkeypatch.setitem(sys.modules, "library", library)
    with pytest.raises(ZeroDivisionError), degenopt.as_ipopt():
        with degenopt.as_ipopt():
            exec("from casadi import *", vars(library))
        assert hasattr(library.nlpsol("s", "ipopt", hs71()), "problem")
        assert not hasattr(library.nlpsol("s", "sqpmethod", hs71(), {"qpsol": "qrqp"}), "problem")
        raise ZeroDivisionError
    assert state() == before
    assert not hasattr(library.nlpsol("s", "ipopt", hs71()), "problem")


def python(code, *flags, **keywords):
    return subprocess.run(
        [sys.executable, *flags, "-c", code], capture_output=True, text=True, **keywords
    )


IDAES_INSIDE = """
import degenopt, pyomo.environ as pyo
with degenopt.as_ipopt():
    from idaes.core.solvers import get_solver, use_idaes_solver_configuration_defaults
    use_idaes_solver_configuration_defaults()
    pyo.SolverFactory.register("ipopt-watertap")(lambda: "theirs")
    inside = get_solver(), pyo.SolverFactory("ipopt"), pyo.SolverFactory("ipopt-watertap")
    assert inside[1].options["max_iter"] == 200
print(*(type(it).__name__ for it in (*inside, get_solver(), pyo.SolverFactory("ipopt"))))
print(pyo.SolverFactory.get_class("ipopt-watertap")())
"""


def test_libraries_that_register_solvers_while_inside():
    run = python(IDAES_INSIDE)
    assert run.stdout.split()[-6:] == ["Degenopt"] * 3 + ["IPOPT"] * 2 + ["theirs"], run.stderr


def test_under_ipopts_name_its_options_file_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("max_iter 2\n")
    for options, count in ((QUIET, 2), (QUIET | {"ipopt.max_iter": 1}, 1)):
        theirs = ca.nlpsol("s", "ipopt", hs71(), options)
        with degenopt.as_ipopt():
            ours = ca.nlpsol("s", "ipopt", hs71(), options)
        for solver in (theirs, ours):
            solver(**CALL)
            assert solver.stats()["iter_count"] == count
    assert pyo.check_optimal_termination(pyo.SolverFactory("degenopt").solve(pyomo_hs71()))


def test_a_working_directory_keeps_its_files(tmp_path):
    own = [
        tmp_path / f"{stem}.{it}" for stem in ("model", "unknown") for it in ("nl", "sol", "row")
    ]
    for path in own:
        path.write_text("mine")
    SolverFactory("degenopt").solve(pyomo_hs71(), working_dir=tmp_path)
    assert {it.read_text() for it in own} == {"mine"}


def test_a_solve_leaves_other_threads_their_output(capsys, tmp_path):
    class Listener:
        """Has another thread print whenever the solve does."""

        def write(self, text):
            thread = threading.Thread(target=print, args=["elsewhere"])
            thread.start()
            thread.join()

        def flush(self):
            pass

    log = solve_logged(shutil.copy(WORKSHOP, tmp_path), {}, [Listener()])[1]
    assert "elsewhere" not in log
    assert set(capsys.readouterr().out.split()) == {"elsewhere"}


BESIDE_PYOMOS_FINDER = """
from pyomo.common.dependencies import attempt_import
attempt_import("pyomo.environ", callback=lambda module, is_there: None)
import pyomo.environ as pyo
print("degenopt" in pyo.SolverFactory, type(pyo.__loader__).__module__)
"""
MOVED = """
import sys
sys.modules["degenopt_pyomo"] = None
import pyomo.environ as pyo
print("degenopt" in pyo.SolverFactory)
"""


def test_the_import_hook_never_breaks_pyomo():
    is_registered, loader = python(BESIDE_PYOMOS_FINDER).stdout.split()
    assert (is_registered, "degenopt" in loader) == ("True", False)
    run = python(MOVED, "-W", "error::UserWarning")
    assert (run.stdout.strip(), "could not register" in run.stderr) == ("False", True)


def test_the_pth_file_is_silent_without_its_package(tmp_path):
    (tmp_path / "left.pth").write_bytes((ROOT / "framework/degenopt_pyomo.pth").read_bytes())
    environment = {name: it for name, it in os.environ.items() if name != "PYTHONPATH"}
    run = python(f"import site; site.addsitedir({str(tmp_path)!r})", "-S", env=environment)
    assert (run.returncode, run.stderr) == (0, "")


def test_has_linear_solver_says_which_have_an_effect():
    for solver in map(pyo.SolverFactory, ("degenopt", "degenopt_v2")):
        assert [solver.has_linear_solver(it) for it in ("qdldl", "ma27")] == [True, False]


def test_what_an_opti_accepts():
    """The least x² with x ≥ 2 has the multiplier 4."""
    opti = ca.Opti()
    x, none, price = opti.variable(), opti.variable(0), opti.parameter()
    opti.set_value(price, 3)
    opti.parameter()  # which never gets a value
    opti.minimize(x**2 + ca.sumsqr(none))
    for constraint in (floor := x >= 2, x <= 7, floor):
        opti.subject_to(constraint)
    result = degenopt.solve(problem := degenopt.from_casadi(opti))
    assert problem.value(ca.vertcat(price * x, opti.dual(floor)), result) == pytest.approx([6, 4])
    assert problem.updated(parameters={price: 5}).value(price * x, result) == pytest.approx(10)


def test_empty_arguments_are_defaults():
    x = ca.SX.sym("x", 2)
    empty = {"x0": [], "lbx": ca.DM(), "ubx": np.zeros(0), "lam_g0": [], "p": []}
    problem = degenopt.from_casadi({"x": x, "p": [], "f": ca.sumsqr(x + 1), "g": []}, **empty)
    assert degenopt.solve(problem).x == pytest.approx([-1, -1])


class Declaring(ca.Opti):
    """Keeps the lines of its callers, as AeroSandbox's does."""

    def __init__(self):
        super().__init__()
        self._variable_declarations, self._constraint_declarations = {}, {}

    def variable(self, guess):
        self._variable_declarations[len(self._variable_declarations)] = self._caller()
        return guess * super().variable()

    def subject_to(self, constraint):
        self._constraint_declarations[len(self._constraint_declarations)] = self._caller()
        super().subject_to(constraint)

    def _caller(self):
        return Path(__file__), sys._getframe(2).f_lineno, "", 1


def test_names_point_past_a_library_into_the_users_code():
    opti = Declaring()
    opti.variable(1)
    span = opti.variable(abs(-2))
    opti.subject_to(span <= 4)
    line = sys._getframe().f_lineno - 1
    problem = degenopt.from_casadi(opti)
    assert problem.variable_names + problem.constraint_names == (
        "span",
        f"{Path(__file__).name}:{line}",
    )

    x = ca.MX.sym("x", 4)
    labels = {"sum": x[0] + x[1], "speed": ca.horzcat(2 * x[3], x[1])}
    names = degenopt.from_casadi({"x": x}, variable_names=labels).variable_names
    assert names == ("x[0]", "speed[1]", "x[2]", "speed[0]")


@pytest.mark.parametrize(
    "options",
    [{"maxiter": np.inf}, {"workers": np.int64(1)}, {"eps": 1e-8}, {"finite_diff_rel_step": 1e-7}],
    ids=str,
)
def test_what_scipy_accepts(options):
    assert degenopt.minimize(optimize.rosen, [0, 0], options=options).x == pytest.approx(
        1, abs=1e-4
    )


@pytest.mark.parametrize("signature", ["x, state=None", "*arguments"])
def test_trust_constr_gives_its_callback_the_state(signature):
    seen = []
    body = "state" if "state" in signature else "arguments[1]"
    callback = eval(f"lambda {signature}: seen.append({body}.nit)", {"seen": seen})
    found = degenopt.minimize(optimize.rosen, [0, 0], method="trust-constr", callback=callback)
    assert seen == list(range(1, found.nit + 1))
