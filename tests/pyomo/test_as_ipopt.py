"""Pyomo's solvers under Ipopt's names: where the options come from, and APPSI."""

from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib import appsi

import degenopt
from support import HS71_X, pyomo_hs71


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
