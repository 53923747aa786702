"""How Pyomo's factories of solvers give ours for Ipopt's names."""

import copy
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any

from degenopt._ipopt.scope import replaced

_OLDER_NAMES = {"ipopt": "degenopt", "ipopt-watertap": "degenopt", "ipopt_v2": "degenopt_v2"}
_NEWER_NAMES = {"ipopt": "degenopt"}


@contextmanager
def in_pyomo() -> Iterator[None]:
    """There are three: the older one, that of `pyomo.contrib.solver`, and APPSI's."""
    older = import_module("pyomo.environ").SolverFactory
    from degenopt_pyomo import appsi

    # The newer factory moved in Pyomo 6.9.2.
    places = (f"pyomo.contrib.solver.{it}" for it in ("common.factory", "factory"))
    newer = next((sys.modules[it].SolverFactory for it in places if it in sys.modules), None)
    persistent = import_module("pyomo.contrib.appsi")
    with ExitStack() as stack:
        stack.enter_context(replaced(persistent.solvers, Ipopt=appsi.Degenopt))
        for factory, names, others in (
            (older, _OLDER_NAMES, {"appsi_ipopt": appsi.Legacy}),
            (newer, _NEWER_NAMES, {}),
            (persistent.base.SolverFactory, {}, {"ipopt": appsi.Degenopt}),
        ):
            if factory is not None:
                ours = {name: _without_executable(factory._cls[it]) for name, it in names.items()}
                stack.enter_context(_in_factory(factory, ours | others))
        yield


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
def _in_factory(factory: Any, stand_ins: dict[str, Any]) -> Iterator[None]:
    solvers = factory._cls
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
