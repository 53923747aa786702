"""`nlpsol`: a solver that is made and called as CasADi's own are."""

from collections.abc import Mapping
from typing import Any


def nlpsol(name: str, plugin: str, nlp: Any, options: Mapping[str, Any] | None = None) -> Any:
    """A `casadi.Function` that solves, with the inputs, outputs and `stats()` of Ipopt's.

    It has first derivatives by p and by the limits, which at a kink are those of one smooth piece.

    Parameters
    ----------
    plugin
        "ipopt", "degenopt", or one of our methods.
    nlp
        A dictionary with "x", "f", "g" and "p", a function from (x, p) to (f, g), or an
        `NlpBuilder`.
    options
        CasADi's; and under "ipopt" or "degenopt", Ipopt's and ours.

    Examples
    --------
    >>> import casadi
    >>> x, p = casadi.SX.sym("x"), casadi.SX.sym("p")
    >>> nlp = {"x": x, "p": p, "f": (x - p) ** 2}
    >>> solver = nlpsol("nearest", "degenopt", nlp, {"ipopt.print_level": 0})
    >>> round(float(solver(p=3, ubx=2)["lam_x"]), 6), solver.stats()["return_status"]
    (2.0, 'Solve_Succeeded')
    """
    from degenopt._ipopt.casadi.solver import Solver

    return Solver(name, plugin, nlp, options or {})
