"""`as_ipopt`: for a while, answer to Ipopt's name in Pyomo's factories and in CasADi."""

import copy
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from degenopt._ipopt.nlpsol import nlpsol
from degenopt._ipopt.scope import Scope

_OLDER_NAMES = {"ipopt": "degenopt", "ipopt-watertap": "degenopt", "ipopt_v2": "degenopt_v2"}
_NEWER_NAMES = {"ipopt": "degenopt"}


@contextmanager
def as_ipopt() -> Iterator[None]:
    """Inside, Pyomo's "ipopt" and CasADi's `nlpsol(..., "ipopt", ...)` are degenopt.

    So are Pyomo's "ipopt_v2" and WaterTAP's "ipopt-watertap". This is for libraries that ask for
    Ipopt themselves. It holds for all threads, and leaving restores everything. A solver that was
    made inside stays degenopt, and one that was made before stays Ipopt.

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
                if find_spec("pyomo"):
                    for factory, names in _factories():
                        stack.enter_context(_in_factory(factory, names))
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
    import casadi

    compiled = import_module("casadi._casadi")
    original, choose_solver = compiled.nlpsol, casadi.Opti.solver

    def replacement(name: str, plugin: str, *arguments: Any) -> Any:
        return (nlpsol if plugin == "ipopt" else original)(name, plugin, *arguments)

    def solver(opti: Any, plugin: str, *arguments: Any) -> Any:
        if plugin == "ipopt":
            advice = "an Opti calls Ipopt from compiled code, also here; use degenopt.from_casadi"
            warnings.warn(advice, stacklevel=2)
        return choose_solver(opti, plugin, *arguments)

    vars(compiled)["nlpsol"], casadi.Opti.solver = replacement, solver
    try:
        yield
    finally:
        vars(compiled)["nlpsol"], casadi.Opti.solver = original, choose_solver


def _factories() -> Iterator[tuple[Any, dict[str, str]]]:
    yield import_module("pyomo.environ").SolverFactory, _OLDER_NAMES
    for place in ("common.factory", "factory"):  # the latter before Pyomo 6.9.2
        if module := sys.modules.get(f"pyomo.contrib.solver.{place}"):
            yield module.SolverFactory, _NEWER_NAMES
            return


class _Registry(dict[str, Any]):
    """A factory's solvers, in which some names find a stand-in, whenever they were registered."""

    def __init__(self, solvers: dict[str, Any], stand_ins: dict[str, Any]) -> None:
        super().__init__(solvers)
        self._stand_ins = stand_ins

    def __getitem__(self, name: str) -> Any:
        entry = super().__getitem__(name)
        if name not in self._stand_ins:
            return entry
        if not _is_wrapper(entry):
            return self._stand_ins[name]
        entry = copy.copy(entry)
        entry.solver = self._stand_ins[name]
        return entry


@contextmanager
def _in_factory(factory: Any, names: dict[str, str]) -> Iterator[None]:
    solvers = factory._cls
    stand_ins = {name: _without_executable(solvers[it]) for name, it in names.items()}
    factory._cls = registry = _Registry(solvers, stand_ins)
    try:
        yield
    finally:
        for name, entry in registry.items():  # IDAES, imported inside, has wrapped a stand-in
            if name in solvers and _is_wrapper(entry) and entry.solver is stand_ins.get(name):
                entry.solver = solvers[name]
        solvers.clear()
        solvers.update(registry.items())
        factory._cls = solvers


def _is_wrapper(entry: Any) -> bool:
    """IDAES registers each solver anew, inside an object that adds its default options."""
    return type(entry).__name__ == "SolverWrapper"


def _without_executable(make: Callable[..., Any]) -> Callable[..., Any]:
    """A path that the library gives is Ipopt's."""
    return lambda executable=None, **keywords: make(**keywords)
