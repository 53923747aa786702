"""Problems read from Pyomo models."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import degenopt
from degenopt import diagnose
from support import pyomo_hs71


def test_a_pyomo_model_is_diagnosed_in_its_names():
    diagnosis = degenopt.diagnose(pyomo_hs71())
    assert diagnosis.strongly_active == {"product", "x[0]"}
    assert diagnosis.inactive == {"x[1]", "x[2]", "x[3]"}


@pytest.mark.parametrize("name", ["degenopt", "degenopt_v2"])
@pytest.mark.parametrize(("target", "expected"), [(-3, 0), (0.4, 0.4), (3, 1)])
def test_a_variable_with_two_bounds_through_pyomo(name, target, expected):
    """0 ≤ x ≤ 1 ⟂ x − target makes x the target's projection."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0.5)
    model.pair = Complementarity(expr=complements(pyo.inequality(0, model.x, 1), model.x - target))
    model.cost = pyo.Objective(expr=model.x**2)
    assert len(degenopt.from_pyomo(model).pairs) == 2
    pyo.SolverFactory(name).solve(model)
    assert model.x.value == pytest.approx(expected, abs=1e-8)
    assert model.pair.ctype is Complementarity


@pytest.mark.parametrize("name", ["degenopt", "degenopt_v2"])
@pytest.mark.parametrize(
    ("bounds", "slope", "expected"), [((0, 3), -1, [-1, 3]), ((1, None), 1, [-1, 1])]
)
def test_a_variables_own_bounds_are_not_those_of_its_pair(name, bounds, slope, expected, caplog):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=-1), pyo.Var(bounds=bounds, initialize=2)
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x + 1 >= 0))
    model.cost = pyo.Objective(expr=(model.x + 2) ** 2 + slope * model.y)
    for _ in range(2):
        pyo.SolverFactory(name).solve(model)
        assert [model.x.value, model.y.value] == pytest.approx(expected, abs=1e-7)
    assert diagnose(model).stationarity == "strong"
    assert not caplog.records
