"""`as_ipopt`: for a while, answer to Ipopt's name in Pyomo, CasADi and cyipopt."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from degenopt._ipopt.casadi.nlpsol import nlpsol
from degenopt._ipopt.cyipopt.module import in_cyipopt
from degenopt._ipopt.pyomo_factories import in_pyomo
from degenopt._ipopt.scope import Scope, replaced


@contextmanager
def as_ipopt() -> Iterator[None]:
    """Inside, whatever asks Pyomo, CasADi or cyipopt for Ipopt gets degenopt.

    That is Pyomo's "ipopt", "ipopt_v2" and "appsi_ipopt", and WaterTAP's "ipopt-watertap"; CasADi's
    `nlpsol` and `opti.solver` with "ipopt"; and cyipopt's `Problem` and `minimize_ipopt`, which
    need not be installed. It holds for all threads, and leaving restores everything. A solver that
    was made or chosen inside stays degenopt, and one from before stays Ipopt.

    Examples
    --------
    Ipopt refuses more equations than variables:

    >>> import casadi
    >>> x = casadi.SX.sym("x")
    >>> nlp = {"x": x, "g": casadi.vertcat(x - 2, x**2 - 4)}
    >>> with as_ipopt():
    ...     solver = casadi.nlpsol("both", "ipopt", nlp, {"ipopt.print_level": 0})
    >>> solver(lbg=0, ubg=0)["x"]
    DM(2)
    """
    with Scope.lock:
        if not Scope.depth:
            with ExitStack() as stack:
                stack.enter_context(_in_casadi())
                stack.enter_context(in_cyipopt())
                if find_spec("pyomo"):
                    stack.enter_context(in_pyomo())
                Scope.replacements = stack.pop_all()
        Scope.depth += 1
    try:
        yield
    finally:
        with Scope.lock:
            Scope.depth -= 1
            if not Scope.depth:
                Scope.replacements.close()


@contextmanager
def _in_casadi() -> Iterator[None]:
    """Libraries hold their own references to `casadi.nlpsol`, but all call its compiled module."""
    from degenopt._ipopt.casadi.opti import in_opti

    compiled = import_module("casadi._casadi")
    original = compiled.nlpsol

    def replacement(name: str, plugin: str, *arguments: Any) -> Any:
        return (nlpsol if plugin == "ipopt" else original)(name, plugin, *arguments)

    with replaced(compiled, nlpsol=replacement), in_opti():
        yield
