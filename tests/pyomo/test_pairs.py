"""Complementarity through Pyomo's files, and what a solve leaves of the user's model."""

import builtins
import locale

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

NAMES = pytest.mark.parametrize("name", ["degenopt", "degenopt_v2"])


def nearest(a, b, **of_x):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(**of_x), pyo.Var()
    model.distance = pyo.Objective(expr=(model.x - a) ** 2 + (model.y - b) ** 2)
    model.pair = Complementarity(expr=complements(model.y >= 0, model.x >= 0))
    return model


def test_a_rows_flag_says_which_of_its_variables_bounds_are_in_the_pair():
    """x ≤ 1.5 is only a bound, so it does not let y fall below 0."""
    model = nearest(2, -1, bounds=(0, 1.5))
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    pyo.SolverFactory("degenopt").solve(model)
    assert (model.x.value, model.y.value) == pytest.approx((1.5, 0), abs=1e-7)


def test_the_dual_of_a_pairs_row_is_the_objectives_slope():
    """At (2, 0), raising y's limit changes (y − 1)² at the rate −2."""
    model = nearest(2, 1)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("degenopt").solve(model)
    assert model.dual[model.pair.c] == pytest.approx(-2)


@NAMES
def test_a_solve_leaves_the_bounds_as_they_were_stated(name):
    model = nearest(2, 1, within=pyo.NonNegativeReals)
    model.least = pyo.Param(initialize=1, mutable=True)
    model.other = pyo.Var(within=pyo.NonNegativeReals, bounds=(model.least, None))
    before = str(model.other.lower)
    pyo.SolverFactory(name).solve(model)
    model.x.domain = pyo.Reals
    assert (str(model.other.lower), model.x.lb) == (before, None)


@NAMES
def test_a_side_that_is_elsewhere_only_with_the_factor_zero(name):
    model = nearest(2, 1)
    model.z, model.off = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    model.cap = pyo.Constraint(expr=model.x + model.off * model.z <= 9)
    model.second = Complementarity(expr=complements(model.y >= 0, model.z >= 0))
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(model))


def test_names_that_pyomo_writes_in_the_locales_encoding(monkeypatch):
    plain = builtins.open

    def as_on_windows(file, mode="r", *more, **named):
        is_decided = "b" in mode or len(more) > 1
        return plain(file, mode, *more, **(named if is_decided else {"encoding": "cp1252"} | named))

    model = pyo.ConcreteModel()
    model.x = pyo.Var(["Zürich"])
    model.cost = pyo.Objective(expr=(model.x["Zürich"] - 1) ** 2)
    monkeypatch.setattr(builtins, "open", as_on_windows)
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1252")
    pyo.SolverFactory("degenopt").solve(model, symbolic_solver_labels=True)
    assert model.x["Zürich"].value == pytest.approx(1)
