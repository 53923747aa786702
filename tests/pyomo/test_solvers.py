"""The solver in Pyomo's two factories, and under IDAES."""

import os
import pickle
import shutil
import subprocess
import sys
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.mpec import Complementarity, complements

import degenopt
from degenopt import solve
from degenopt._comparison.peers import Limits, ipopt
from degenopt_pyomo._run import solve_logged
from support import HS71_F, HS71_X, WORKSHOP, hs71, hs71_objective, pyomo_hs71


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_pyomo_loads_values_and_duals_that_are_sensitivities(sense):
    model = pyomo_hs71(sense)
    model.dual, model.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    assert pyo.check_optimal_termination(
        pyo.SolverFactory("degenopt").solve(model, options={"tol": 1e-10})
    )
    assert [x.value for x in model.x.values()] == pytest.approx(HS71_X, abs=1e-6)

    def sensitivity(**moved):
        ends = (ipopt(it, it.x0, 1e-11, Limits(10))().x for it in (hs71(**moved), hs71()))
        return int(sense) * np.subtract(*map(hs71_objective, ends)) / 1e-4

    assert model.dual[model.product] == pytest.approx(
        sensitivity(constraint_lower=[25.0001, 40]), rel=1e-3
    )
    assert model.ipopt_zL_out[model.x[0]] == pytest.approx(
        sensitivity(lower=[1.0001, 1, 1, 1]), rel=1e-3
    )


@pytest.mark.parametrize(
    ("change", "options", "condition"),
    [
        (lambda model: model.x.setub(1.5), {}, "infeasible"),
        (lambda model: None, {"max_iter": 1}, "maxIterations"),
        (
            lambda model: (
                model.x.setlb(None),
                model.x.setub(None),
                model.product.deactivate(),
                model.sphere.deactivate(),
            ),
            {},
            "unbounded",
        ),
    ],
)
def test_pyomo_gets_the_status(change, options, condition):
    change(model := pyomo_hs71())
    found = pyo.SolverFactory("degenopt").solve(model, options=options, load_solutions=False)
    assert found.solver.termination_condition == condition


def test_pyomo_complementarity():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=0.5)
    model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + (model.y - 1) ** 2)
    model.either = Complementarity(expr=complements(model.x >= 0, model.y >= 0))
    # The local solutions are (2, 0) and (0, 1).
    assert round(solve(degenopt.from_pyomo(model)).objective, 6) in (1, 4)
    pyo.SolverFactory("degenopt").solve(model)
    assert (round(model.x.value, 6), round(model.y.value, 6)) in ((2, 0), (0, 1))


UNAIDED = """
import sys
import pyomo.environ as pyo
solver = pyo.SolverFactory("degenopt")
assert solver.available() and "degenopt" not in sys.modules
model = pyo.ConcreteModel()
model.x = pyo.Var()
model.cost = pyo.Objective(expr=(model.x - 3) ** 2)
solver.solve(model)
print(round(model.x.value, 6), "degenopt" in sys.modules)
"""


def values(model):
    return [x.value for x in model.x.values()]


def test_one_changed_line_needs_no_import_and_no_executable():
    command, environment = [sys.executable, "-c", UNAIDED], os.environ | {"PATH": ""}
    assert subprocess.check_output(command, env=environment, text=True).split() == ["3.0", "True"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyo.SolverFactory("degenopt"),
        lambda: pyo.SolverFactory("degenopt", executable="degenopt"),
        lambda: pyo.SolverFactory("degenopt_v2"),
        lambda: SolverFactory("degenopt"),
    ],
)
@pytest.mark.parametrize("tee", [False, True])
def test_each_way_loads_the_solution_and_prints_only_if_asked(make, tee, capfd):
    make().solve(model := pyomo_hs71(), tee=tee)
    assert values(model) == pytest.approx(HS71_X, abs=1e-6)
    assert ("optimal" in capfd.readouterr().out) == tee


def test_options_may_be_replaced_whole_and_a_wrong_one_is_named(caplog):
    solver = pyo.SolverFactory("degenopt")
    solver.options = {"max_iter": 1, "linear_solver": "ma57"}
    assert solver.solve(pyomo_hs71()).solver.termination_condition == "maxIterations"
    with pytest.raises(ApplicationError):
        solver.solve(pyomo_hs71(), options={"mu_stratgy": "adaptive"})
    assert "did you mean 'mu_strategy'" in caplog.text


def test_the_newer_interface_has_duals_reduced_costs_and_verdicts():
    """With x + y = b and y ≥ l, the least x² + 3y is (b − l)² + 3l."""
    model, solver = pyo.ConcreteModel(), SolverFactory("degenopt")
    model.x, model.y = pyo.Var(), pyo.Var(bounds=(1, None))
    model.cost = pyo.Objective(expr=model.x**2 + 3 * model.y)
    model.total = pyo.Constraint(expr=model.x + model.y == 2)
    found = solver.solve(model, writer_config={"linear_presolve": False}, load_solutions=False)
    assert (found.incumbent_objective, model.x.value) == (pytest.approx(4), None)
    assert found.solution_loader.get_duals()[model.total] == pytest.approx(2)
    assert found.solution_loader.get_reduced_costs()[model.y] == pytest.approx(1)

    model.far = pyo.Constraint(expr=model.x**3 >= 8)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model)
    lenient = {"raise_exception_on_nonoptimal_result": False}
    assert (
        solver.solve(model, **lenient).termination_condition
        == TerminationCondition.locallyInfeasible
    )
    late = solver.solve(pyomo_hs71(), time_limit=0, **lenient)
    assert late.termination_condition == TerminationCondition.maxTimeLimit
    assert solver.solve(pyomo_hs71()).incumbent_objective == pytest.approx(HS71_F)


def benzene_and_toluene():
    """A flowsheet with an adiabatic flash."""
    from idaes.core import FlowsheetBlock
    from idaes.models.properties.activity_coeff_models import BTX_activity_coeff_VLE as properties
    from idaes.models.unit_models import Flash

    model = pyo.ConcreteModel()
    model.fs = sheet = FlowsheetBlock(dynamic=False)
    sheet.properties = properties.BTXParameterBlock(
        valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal", state_vars="FTPz"
    )
    sheet.flash = Flash(property_package=sheet.properties)
    sheet.flash.heat_duty.fix(0)
    sheet.flash.deltaP.fix(0)
    return model


def feed(port, temperature):
    port.flow_mol.fix(1)
    port.temperature.fix(temperature)
    port.pressure.fix(101325)
    port.mole_frac_comp.fix(0.5)


def assert_is_flashed_at_368_kelvin(flash):
    """The vapour flow in IDAES's own test of this flash, which Ipopt solves."""
    assert pyo.value(flash.vap_outlet.flow_mol[0]) == pytest.approx(0.396, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("has_initializer", [False, True])
def test_an_idaes_flash(has_initializer):
    from idaes.core.initialization import BlockTriangularizationInitializer
    from idaes.core.solvers import get_solver

    model = benzene_and_toluene()
    feed(model.fs.flash.inlet, 368)
    if has_initializer:
        initializer = BlockTriangularizationInitializer(block_solver="degenopt")
        initializer.initialize(model.fs.flash)
    else:
        model.fs.flash.initialize(solver="degenopt")
    options = {"nlp_scaling_method": "user-scaling", "linear_solver": "ma57", "ma57_pivtol": 1e-5}
    pyo.assert_optimal_termination(get_solver("degenopt", options).solve(model))
    assert_is_flashed_at_368_kelvin(model.fs.flash)


@pytest.mark.filterwarnings("ignore")
def test_an_idaes_flowsheet_is_initialized_solved_and_optimized():
    from idaes.core.util.initialization import propagate_state
    from idaes.models.unit_models import Heater
    from pyomo.network import Arc

    model, solver = benzene_and_toluene(), pyo.SolverFactory("degenopt")
    sheet = model.fs
    sheet.heater = Heater(property_package=sheet.properties, has_phase_equilibrium=True)
    sheet.line = Arc(source=sheet.heater.outlet, destination=sheet.flash.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(model)
    feed(sheet.heater.inlet, 350)
    sheet.heater.heat_duty.fix(10_000)
    sheet.heater.initialize(solver="degenopt")
    propagate_state(sheet.line)
    sheet.flash.initialize(solver="degenopt")
    pyo.assert_optimal_termination(solver.solve(model))

    sheet.heater.heat_duty.unfix()
    sheet.cost = pyo.Objective(expr=sheet.heater.heat_duty[0])
    sheet.warm = pyo.Constraint(expr=sheet.flash.vap_outlet.temperature[0] >= 368)
    pyo.assert_optimal_termination(solver.solve(model))
    assert_is_flashed_at_368_kelvin(sheet.flash)


def test_the_newer_solver_pickles_and_takes_a_path_to_ipopt():
    pickle.loads(pickle.dumps(pyo.SolverFactory("degenopt_v2"))).solve(pyomo_hs71())
    with degenopt.as_ipopt():
        SolverFactory("ipopt").solve(model := pyomo_hs71(), executable="/nowhere/ipopt")
    assert [it.value for it in model.x.values()] == pytest.approx(HS71_X, abs=1e-6)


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


def test_has_linear_solver_says_which_have_an_effect():
    for solver in map(pyo.SolverFactory, ("degenopt", "degenopt_v2")):
        assert [solver.has_linear_solver(it) for it in ("qdldl", "ma27")] == [True, False]
