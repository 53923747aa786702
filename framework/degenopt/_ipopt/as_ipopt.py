"""`as_ipopt`: for a while, answer to Ipopt's name in Pyomo's factories and in CasADi."""

import copy
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

_OLDER_NAMES = {"ipopt": "degenopt", "ipopt-watertap": "degenopt", "ipopt_v2": "degenopt_v2"}
_NEWER_NAMES = {"ipopt": "degenopt"}


class _Scope:
    """The outermost `with` makes the replacements and undoes them, in whichever thread it is."""

    lock = threading.Lock()
    depth = 0
    replacements = ExitStack()


def is_standing_in() -> bool:
    return _Scope.depth > 0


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
    with _Scope.lock:
        if not _Scope.depth:
            with ExitStack() as stack:
                stack.enter_context(_in_casadi())
                if find_spec("pyomo"):
                    for factory, names in _factories():
                        stack.enter_context(_in_factory(factory, names))
                _Scope.replacements = stack.pop_all()
        _Scope.depth += 1
    try:
        yield
    finally:
        with _Scope.lock:
            _Scope.depth -= 1
            if not _Scope.depth:
                _Scope.replacements.close()


@contextmanager
def _in_casadi() -> Iterator[None]:
    """`from casadi import *` copies the function, so each module that holds it gets ours."""
    import casadi

    original, choose_solver = casadi.nlpsol, casadi.Opti.solver

    def nlpsol(name: str, plugin: str, *arguments: Any) -> Any:
        is_ours = plugin == "ipopt" and is_standing_in()
        return (import_module("degenopt").nlpsol if is_ours else original)(name, plugin, *arguments)

    def solver(opti: Any, plugin: str, *arguments: Any) -> Any:
        if plugin == "ipopt":
            advice = "an Opti calls Ipopt from compiled code, also here; use degenopt.from_casadi"
            warnings.warn(advice, stacklevel=2)
        return choose_solver(opti, plugin, *arguments)

    _rebind(original, nlpsol)
    casadi.Opti.solver = solver
    try:
        yield
    finally:
        casadi.Opti.solver = choose_solver
        _rebind(nlpsol, original)


def _rebind(old: Any, new: Any) -> None:
    for module in list(sys.modules.values()):
        try:  # some modules import what they are asked for, so only their dictionaries are read
            names = object.__getattribute__(module, "__dict__")
        except AttributeError:
            continue
        if names.get("nlpsol") is old:
            names["nlpsol"] = new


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
