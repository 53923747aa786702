"""What `casadi.nlpsol`, `Opti` and `jax.grad` take, we take."""

import casadi as ca
import numpy as np
import pytest
from casadi.tools import entry, struct_symSX

import degenopt
from degenopt import InputError, diagnose, from_casadi, solve
from support import hs71_objective

QUIET = {"show_eval_warnings": False}


def test_an_integrator_that_fails_at_a_trial_point_shortens_the_step():
    """s′ = u·s² from 1 ends at 1/(1 − u), or blows up. That end is best at 50."""
    s, u, x = ca.SX.sym("s"), ca.SX.sym("u"), ca.MX.sym("x")
    options = QUIET | {"disable_internal_warnings": True, "reltol": 1e-10, "abstol": 1e-10}
    flow = ca.integrator("flow", "cvodes", {"x": s, "p": u, "ode": u * s * s}, 0, 1, options)
    end = flow(x0=1, p=x)["xf"]
    found = solve(from_casadi({"x": x, "f": 0.01 * end**2 - end}, lbx=-5, ubx=5), tol=1e-6)
    assert found.x == pytest.approx([0.98], abs=1e-5)


def test_a_rootfinder_that_fails_at_a_trial_point_shortens_the_step():
    """The root is √x, and x − 2√x is least at 1. Newton's step from 9 ends far below 0."""
    z, p, x = ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("x")
    root = ca.rootfinder(
        "root", "newton", {"x": z, "p": p, "g": z**2 - p}, QUIET | {"max_iter": 30}
    )
    found = solve(from_casadi({"x": x, "f": x - 2 * root(1, x)}, 9))
    assert (found.success, found.x) == (True, pytest.approx([1]))


class Square(ca.Callback):
    def __init__(self, has_slope):
        super().__init__()
        self.has_slope = has_slope
        self.construct("square", {})

    def eval(self, values):
        return [(values[0] - 1) ** 2]

    def has_jacobian(self):
        return self.has_slope

    def get_jacobian(self, name, *_):
        class Slope(ca.Callback):
            def get_n_in(self):
                return 2

            def eval(self, values):
                return [2 * (values[0] - 1)]

        self.slope = Slope()
        self.slope.construct(name, {})
        return self.slope


@pytest.mark.parametrize("has_slope", [True, False])
def test_a_callback_without_second_derivatives(has_slope):
    square, x = Square(has_slope), ca.MX.sym("x", 2)
    found = solve(from_casadi({"x": x, "f": square(x[0]) + x[1], "g": square(x[1])}, ubg=4))
    assert (found.success, found.x) == (True, pytest.approx([1, -1], abs=1e-6))


def test_the_multipliers_of_an_earlier_call_make_a_warm_start():
    x = ca.SX.sym("x", 2)
    nlp, limits = {"x": x, "f": ca.sumsqr(x - 1), "g": x[0]}, {"ubg": 0, "ubx": [9, -1]}
    found = solve(from_casadi(nlp, [0, -1], lam_g0=2, lam_x0=[0, 4], **limits))
    assert (found.success, found.iterations) == (True, 0)
    assert solve(from_casadi(nlp, [0, -1], lam_g0=2, lam_x0=[0, 3], **limits)).start.eta == 1


def test_structures_give_their_names_and_take_their_values():
    w, p = struct_symSX(["a", entry("b", shape=2)]), struct_symSX(["target"])
    lower = w(-np.inf)
    lower["b", 1] = 5
    nlp = {"x": w, "p": p, "f": ca.sumsqr(w.cat - p["target"])}
    problem = from_casadi(nlp, w(0), p=p(3), lbx=lower)
    found = solve(problem)
    assert problem.value(w["b"], found) == pytest.approx([3, 5])
    assert diagnose(problem, found).strongly_active == {"b[1]"}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_casadi_with_parameters(kind):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    nlp = {
        "x": x,
        "p": p,
        "f": hs71_objective(x),
        "g": ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x)) - p,
    }
    call = {
        "x0": [1, 5, 5, 1],
        "p": [25, 40],
        "lbx": 1,
        "ubx": 5,
        "lbg": 0,
        "ubg": ca.DM([np.inf, 0]),
    }
    theirs = ca.nlpsol(
        "s", "ipopt", nlp, {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    )(**call)
    ours = solve(degenopt.from_casadi(nlp, **call))
    assert ours.constraint_multipliers == pytest.approx(theirs["lam_g"].full().ravel(), abs=1e-6)
    assert ours.bound_multipliers == pytest.approx(theirs["lam_x"].full().ravel(), abs=1e-6)
    with pytest.raises(InputError, match="p must give"):
        degenopt.from_casadi(nlp)
