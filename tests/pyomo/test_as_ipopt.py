"""Pyomo's solvers under Ipopt's names: where the options come from, and APPSI."""

import gc
import sys
import types
from pathlib import Path

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory

import degenopt
from support import CALL, HS71_X, pyomo_hs71, python
from support import QUIET_IPOPT as QUIET
from support import casadi_hs71 as hs71


@pytest.mark.parametrize(
    ("variable", "given", "stored", "inside", "outside"),
    [
        ("max_iter=1", {}, "", 1, None),
        ("max_iter=1", {"max_iter": 2}, "", 2, 2),
        ("max_iter=1", {"max_iter": 2}, "max_iter 3", 3, 2),
        ("", {"max_iter": 2, "option_file_name": "ipopt.opt"}, "max_iter 3", 3, 2),
        ("", {"OF_max_iter": 1, "max_iter": 2}, "max_iter 3", 1, 2),
    ],
)
def test_the_order_of_the_sources(variable, given, stored, inside, outside, tmp_path, monkeypatch):
    """Ipopt's: its variable, then the command line, then a file. Pyomo writes one for OF_."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ipopt_options", variable)
    Path("ipopt.opt").write_text(stored)

    def limit_met(name):
        options = given | {"output_file": "log"}
        outcome = pyo.SolverFactory(name).solve(pyomo_hs71(), options=options)
        count = Path("log").read_text().partition("Iterations....:")[2].split()[0]
        return None if pyo.check_optimal_termination(outcome) else int(count)

    with degenopt.as_ipopt():
        assert limit_met("ipopt") == inside
    assert limit_met("degenopt") == outside


@pytest.mark.skipif(not appsi.cmodel.cmodel_available, reason="Pyomo lacks its compiled part")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_appsi_follows_changes_of_the_model(sense):
    """The least x² with x ≥ p is p², whose slope is 2p."""
    model = pyo.ConcreteModel()
    model.p, model.x = pyo.Param(initialize=1, mutable=True), pyo.Var()
    model.y = pyo.Var(bounds=(3, None))
    model.cost = pyo.Objective(expr=int(sense) * (model.x**2 + model.y), sense=sense)
    model.floor = pyo.Constraint(expr=model.x >= model.p)
    with degenopt.as_ipopt():
        solver, legacy = appsi.solvers.Ipopt(), pyo.SolverFactory("appsi_ipopt")
    for model.p.value in (1, 4):
        found = solver.solve(model)
        assert found.best_feasible_objective == pytest.approx(sense * (model.p.value**2 + 3))
        assert solver.get_duals()[model.floor] == pytest.approx(sense * 2 * model.p.value)
        assert solver.get_reduced_costs()[model.y] == pytest.approx(int(sense))
    assert pyo.check_optimal_termination(legacy.solve(other := pyomo_hs71(sense)))
    assert [it.value for it in other.x.values()] == pytest.approx(HS71_X, abs=1e-6)
    model.ceiling = pyo.Constraint(expr=model.x <= 0)
    with pytest.raises(RuntimeError, match="infeasible"):
        solver.solve(model)
    assert appsi.solvers.Ipopt.__name__ == "Ipopt"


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
