"""Other solvers, for comparison only. No method of degenopt calls them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from degenopt._arrays import Vector, dense
from degenopt._errors import import_extra
from degenopt._model.problem import Problem


class Answer(NamedTuple):
    """What any solver returns. The multipliers are those of minimizing ±f + y·c."""

    x: Vector
    multipliers: Vector
    claimed: bool
    status: str
    iterations: int
    phases: str = ""
    usage: str = ""


class Limits(NamedTuple):
    """Those of one solve. None leaves a solver its own number of iterations."""

    seconds: float
    iterations: int | None = None

    def for_ipopt(self) -> dict[str, Any]:
        most = {} if self.iterations is None else {"max_iter": self.iterations}
        return {"max_wall_time": self.seconds, **most}


Prepared = Callable[[], Answer]
_SLSQP_ITERATIONS = 1000  # its own 100 would cut many runs short


def ipopt(problem: Problem, x0: Vector, tol: float, limits: Limits) -> Prepared:
    """CasADi's build of Ipopt, with MUMPS. Below 1e-10 it neither relaxes nor stops early."""
    import casadi as ca

    options: dict[str, Any] = {
        "print_level": 0,
        "sb": "yes",
        "tol": tol,
        **limits.for_ipopt(),
    }
    if tol < 1e-10:
        options |= {
            "tol": tol / 10,
            "compl_inf_tol": 1e-19,
            "mu_min": 1e-20,
            "bound_relax_factor": 0,
        }
    sign, keep_alive = -1.0 if problem.maximize else 1.0, []
    if expressions := getattr(problem, "expressions", None):
        x = (ca.SX if expressions.is_a("SXFunction") else ca.MX).sym("x", problem.n)
        (f, c), derivatives = expressions(x), {}
    else:
        x, f, c, derivatives, keep_alive = _through_callbacks(ca, problem, sign)
    settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False, **derivatives}
    solver = ca.nlpsol("peer", "ipopt", {"x": x, "f": sign * f, "g": c}, settings)
    of_rows = {"lbg": problem.constraint_lower, "ubg": problem.constraint_upper}

    def run(_: object = keep_alive) -> Answer:
        found = solver(x0=x0, lbx=problem.lower, ubx=problem.upper, **of_rows)
        stats = solver.stats()
        x, y = found["x"].full().ravel(), found["lam_g"].full().ravel()
        return Answer(x, y, stats["success"], stats["return_status"], stats["iter_count"])

    return run


def _through_callbacks(ca: Any, problem: Problem, sign: float) -> tuple[Any, ...]:
    """A problem's Python functions as CasADi expressions, with dense derivatives."""
    n, m = problem.n, problem.m

    class Wrapped(ca.Callback):  # type: ignore[misc]
        def __init__(self, function: Callable[..., Any], inputs: list[int], shape: Any) -> None:
            super().__init__()
            self.function, self.inputs, self.shape = function, inputs, shape
            self.construct("wrapped", {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_sparsity_in(self, index: int) -> Any:
            return ca.Sparsity.dense(self.inputs[index], 1)

        def get_sparsity_out(self, _: int) -> Any:
            return ca.Sparsity.dense(*self.shape)

        def eval(self, arguments: list[Any]) -> list[Any]:
            value = self.function(*(argument.full().ravel() for argument in arguments))
            return [ca.DM(np.reshape(value, self.shape))]

    def hessian(x: Vector, weight: Vector, y: Vector) -> Vector:
        of_objective = (sign * weight[0] - 1) * dense(problem.hessian(x, 0 * y))
        return np.asarray(dense(problem.hessian(x, y)) + of_objective)

    f, c, gradient, jacobian, curvature = callbacks = [
        Wrapped(problem.objective, [n], (1, 1)),
        Wrapped(problem.constraints, [n], (m, 1)),
        Wrapped(problem.gradient, [n], (n, 1)),
        Wrapped(lambda x: dense(problem.jacobian(x)), [n], (m, n)),
        Wrapped(hessian, [n, 1, m], (n, n)),
    ]
    x, p, weight, y = (
        ca.MX.sym(name, size) for name, size in zip("xpwy", (n, 0, 1, m), strict=True)
    )
    derivatives = {
        "grad_f": ca.Function("gradient", [x, p], [sign * f(x), sign * gradient(x)]),
        "jac_g": ca.Function("jacobian", [x, p], [c(x), jacobian(x)]),
        "hess_lag": ca.Function("hessian", [x, p, weight, y], [ca.triu(curvature(x, weight, y))]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
    }
    return x, f(x), c(x), derivatives, callbacks


def slsqp(problem: Problem, x0: Vector, tol: float, limits: Limits) -> Prepared:
    """SciPy's SLSQP, whose tolerance is on the objective and so is set 10⁴ times tighter."""
    from scipy import optimize

    from degenopt._form.standard import StandardForm

    form, sign = StandardForm(problem), -1.0 if problem.maximize else 1.0
    is_plain = problem.accuracy.differenced_gradient  # then SLSQP takes its own differences

    def block(kind: str, rows: slice) -> dict[str, Any]:
        source, factor, limit = form.source[rows], -form.factor[rows], form.limit[rows]
        return {
            "type": kind,
            "fun": lambda x: factor * (problem.constraints(x)[source] - limit),
            "jac": None
            if is_plain
            else lambda x: factor[:, None] * dense(problem.jacobian(x))[source],
        }

    most = _SLSQP_ITERATIONS if limits.iterations is None else limits.iterations
    parts = ("eq", slice(0, form.equalities)), ("ineq", slice(form.equalities, form.general))

    def run() -> Answer:
        found = optimize.minimize(
            lambda x: sign * problem.objective(x),
            x0,
            jac=None if is_plain else lambda x: sign * problem.gradient(x),
            method="SLSQP",
            bounds=optimize.Bounds(problem.lower, problem.upper),
            constraints=[block(kind, rows) for kind, rows in parts if rows.stop > rows.start],
            options={"maxiter": most, "ftol": 1e-4 * tol},
        )
        multipliers = np.zeros(form.rows)
        multipliers[: form.general] = found.get("multipliers", 0.0)
        y = form.to_user(multipliers)[: problem.m]
        return Answer(found.x, y, bool(found.success), found.message, found.get("nit", 0))

    return run


def pounce(path: Path, x0: Vector, tol: float, limits: Limits) -> Prepared:
    """POUNCE, which reads the file itself. Below 1e-10 it does not relax, and crosses over."""
    package = import_extra("pounce", "pounce")
    model, options = package.read_nl(str(path)), {"tol": tol, **limits.for_ipopt()}
    sharp = {"crossover": "yes", "bound_relax_factor": 0.0} if tol < 1e-10 else {}

    def run() -> Answer:
        [(x, info)] = package.solve_nlp_batch(
            [model], [x0], options=options | sharp, parallel=False
        )
        y, claimed = np.array(info["mult_g"]), info["status"] in (0, 1)
        return Answer(np.array(x), y, claimed, info["status_msg"], info["iter_count"])

    return run


PEERS = {"ipopt": ipopt, "slsqp": slsqp}
PEER_NAMES = (*PEERS, "pounce")
