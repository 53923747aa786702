"""Problems read from CasADi's `Opti`."""

import sys
from pathlib import Path

import casadi as ca
import pytest

import degenopt
from degenopt import InputError, diagnose, from_casadi, solve


def test_an_opti_agrees_with_ipopt_and_keeps_its_names():
    opti = ca.Opti()
    path = opti.variable(2, 2)
    speed = opti.variable()
    limit, aim = opti.parameter(), opti.parameter(2)
    opti.minimize(ca.sumsqr(path - ca.repmat(aim, 1, 2)) + (speed - 4) ** 2)
    opti.subject_to(cap := speed <= limit)
    opti.update_user_dict(cap, {"name": "cap"})
    opti.subject_to(opti.bounded(0, path[0, :], limit * speed))
    opti.set_initial(speed, 1)
    with pytest.raises(InputError, match="set_value"):
        from_casadi(opti)
    opti.set_value(limit, 1)
    opti.set_value(aim, [3, 7])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})

    first = from_casadi(opti)
    assert first.variable_names == ("path[0,0]", "path[1,0]", "path[0,1]", "path[1,1]", "speed")
    assert first.constraint_names[1].startswith("test_opti.py:")
    assert first.x0.tolist() == [0, 0, 0, 0, 1]
    for value, problem in (1, first), (2, first.updated(parameters={limit: 2})):
        opti.set_value(limit, value)
        ours, theirs = solve(problem), opti.solve()
        for expression in (path, speed * aim, opti.dual(cap)):
            assert problem.value(expression, ours) == pytest.approx(
                theirs.value(expression), abs=1e-6
            )
        assert "cap" in diagnose(problem, ours).strongly_active


def test_an_opti_with_integers_is_refused():
    opti = ca.Opti()
    opti.set_domain(count := opti.variable(), "integer")
    opti.minimize(count**2)
    with pytest.raises(InputError, match="integer"):
        from_casadi(opti)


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
