"""Problems with known answers, and a KKT check that shares no code with the solver's."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from scipy import sparse

import degenopt
import degenopt_plugins
from degenopt import Problem, from_casadi, from_numpy, read_nl, sensitivity, solve
from degenopt.protocols import Iterate, Move

fewer = settings(max_examples=settings().max_examples // 4)  # for a property that takes many steps
ROOT = Path(__file__).parent.parent
WORKSHOP = ROOT / "docs/examples/workshop.nl"
QUIET_IPOPT = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
GLOBAL_METHODS = ("auto", "ssqpa", "ssqp", "sqp", "interior-point", "augmented-lagrangian")

# Problem 71 of Hock and Schittkowski (1981), with the solution that they list.
HS71_X, HS71_F = [1.0, 4.7429994, 3.8211503, 1.3794082], 17.0140173


def hs71_objective(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71(**changes):
    """From NumPy, with any of its arguments changed."""
    arguments = {
        "constraints": lambda x: [np.prod(x), x @ x],
        "constraint_lower": [25, 40],
        "constraint_upper": [np.inf, 40],
        "lower": 1,
        "upper": 5,
    }
    return from_numpy(hs71_objective, [1, 5, 5, 1], **arguments | changes)


def pyomo_hs71(sense=pyo.minimize):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(expr=int(sense) * hs71_objective(model.x), sense=sense)
    model.product = pyo.Constraint(expr=pyo.prod(model.x.values()) >= 25)
    model.sphere = pyo.Constraint(expr=sum(x**2 for x in model.x.values()) == 40)
    return model


def casadi_hs71(kind=ca.SX):
    """With the product's limit as the parameter."""
    x, p = kind.sym("x", 4), kind.sym("p")
    rows = ca.vertcat(x[0] * x[1] * x[2] * x[3] - p, ca.sumsqr(x))
    return {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + x[2], "g": rows}


def chain(n):
    """Minimize Σ(xᵢ − 2)² with xᵢ ≤ 1 stated twice and xᵢ + xᵢ₊₁ ≤ 3: all xᵢ = 1, f = n."""
    x = ca.SX.sym("x", n)
    rows = ca.vertcat(x - 1, ca.exp(x - 1) - 1, x[:-1] + x[1:] - 3)
    return from_casadi({"x": x, "f": ca.sumsqr(x - 2), "g": rows}, ubg=0)


def nl_objective(words, n, folder):
    """The problem of a .nl file with this objective, in n free variables."""
    header = f"g3 1 1 0\n{n} 0 1 0 0\n0 1\n0 0\n0 {n} 0\n0 0 0 1\n0 0 0 0 0\n0 0\n0 0\n0 0 0 0 0"
    (path := folder / "model.nl").write_text(
        "\n".join([header, "O0 0", *words.split(), "b", *"3" * n, ""])
    )
    return read_nl(path)


def kkt_error(problem, result):
    """The largest relative error in stationarity, feasibility and min(multiplier, slack)."""
    x, y, z = result.x, result.constraint_multipliers, result.bound_multipliers
    gradient = problem.gradient(x) * (-1 if problem.maximize else 1)
    scale = max(1, abs(gradient).max())
    errors = list(abs(gradient + problem.jacobian(x).T @ y + z) / scale)
    values = [*problem.constraints(x), *x]
    lows, highs = (
        [*problem.constraint_lower, *problem.lower],
        [*problem.constraint_upper, *problem.upper],
    )
    for value, low, high, multiplier in zip(values, lows, highs, [*y, *z], strict=True):
        slack = high - value if multiplier > 0 else value - low
        errors += [max(low - value, value - high) / max(1, abs(value))]
        errors += [min(abs(multiplier) / scale, slack / max(1, abs(value)))]
    return max(errors)


def rescaled(problem, units, rows, objective):
    """The same problem in the variables units·x, with its functions multiplied by factors."""

    def hessian(x, y):
        matrix = objective * problem.hessian(x / units, y * rows / objective)
        return matrix / np.outer(units, units)

    return Problem(
        lambda x: objective * problem.objective(x / units),
        units * problem.x0,
        gradient=lambda x: objective * problem.gradient(x / units) / units,
        constraints=lambda x: rows * problem.constraints(x / units),
        jacobian=lambda x: problem.jacobian(x / units) * np.outer(rows, 1 / units),
        hessian=hessian,
        constraint_lower=rows * problem.constraint_lower,
        constraint_upper=rows * problem.constraint_upper,
        lower=units * problem.lower,
        upper=units * problem.upper,
    )


class Scripted:
    """An algorithm that visits the given points, and then raises `then` if there is one."""

    def __init__(self, *points, then=None):
        self.points, self.then = points, then

    def run(self, iterate, context):
        for point in self.points:
            x = np.array(point, float, ndmin=1) / iterate.form.units
            yield Move(iterate.moved(x, iterate.multipliers), "scripted", 0.0)
        if self.then:
            raise self.then


DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


class Logged:
    """A function that keeps the points of its calls."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.function(x)

    @property
    def repeats(self):
        return max(Counter(it.tobytes() for it in self.points).values()) - 1


OURS = tuple(str(Path(it.__file__).parent) for it in (degenopt, degenopt_plugins))


def entered(call):
    """Each Python function that is entered, with the one that called it."""
    frames = []
    sys.setprofile(lambda it, event, _: event == "call" and frames.append((it.f_code, it.f_back)))
    try:
        call()
    finally:
        sys.setprofile(None)
    return frames


def our_calls(call):
    """How often each of our own functions is entered, by its qualified name."""
    return Counter(it.co_qualname for it, _ in entered(call) if it.co_filename.startswith(OURS))


FORMATS = [np.asarray, sparse.csr_array]


def blocks(n, m, seed=0):
    """An indefinite H, rows A of which the last repeats the first, and their softness."""
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n)
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < 2 / n) + np.eye(m, n)
    rows[-1] = rows[0]
    return hessian + hessian.T, rows, 10.0 ** rng.uniform(-4, 1, m)


def corner(x):
    """Its branches' minima are (2, 0) and (0, 0), from which the first branch leads down."""
    return (x[0] - 2) ** 2 + (x[1] + 1) ** 2


def both(x):
    """The pair 0 ≤ x₀ ⟂ x₁ ≥ 0."""
    return x[:1], x[1:2]


def scholtes4():
    """From MacMPEC. Its solution, 0, is B-stationary but not strongly stationary."""
    return from_numpy(
        lambda z: z[0] + z[1] - z[2],
        [0, 1, 0],
        constraints=lambda z: [z[2] - 4 * z[0], z[2] - 4 * z[1]],
        complementarity=both,
    )


def near(values):
    return pytest.approx(np.array(values, float), abs=1e-6, nan_ok=True)


def at_solution(*arguments, **keywords):
    """The sensitivity of the problem that `from_numpy` makes of these."""
    problem = from_numpy(*arguments, **keywords)
    return sensitivity(problem, solve(problem))


CALL = {"x0": [1, 5, 5, 1], "p": 25, "lbx": 1, "ubx": 5, "lbg": [0, 40], "ubg": [np.inf, 40]}


def python(code, *flags, **keywords):
    """Run it in a fresh interpreter."""
    return subprocess.run(
        [sys.executable, *flags, "-c", code], capture_output=True, text=True, **keywords
    )


def powers_of_ten(count, most):
    """A strategy for so many, with exponents from −most to most."""
    exponents = st.lists(st.integers(-most, most), min_size=count, max_size=count)
    return exponents.map(lambda it: 10.0 ** np.array(it))


class Fixed:
    """An error bound whose value is given."""

    def __init__(self, eta):
        self.eta = eta

    def measure(self, iterate):
        return self.eta


def repeated(slacks, multipliers, slope=1.0):
    """min slope·z with −z ≤ slack for each of the slacks, at z = 0."""
    rows = {"constraints": lambda z: -z[0] - np.array(slacks, float)}
    return Iterate.at(from_numpy(lambda z: slope * z[0], [0.0], **rows), None, multipliers)
