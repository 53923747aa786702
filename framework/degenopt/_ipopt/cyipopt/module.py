"""How `import cyipopt` finds us, without the real package being loaded or even installed."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from degenopt._ipopt.scope import is_standing_in, replaced

_MODULES = "cyipopt", "cyipopt.exceptions", "cyipopt.ipopt_wrapper", "cyipopt.scipy_interface"
_PLACES = {  # of its names, in this package
    "Problem": "problem",
    "INF": "problem",
    "minimize_ipopt": "minimize",
    "CyIpoptEvaluationError": "callbacks",
}
_OTHERS = {
    "__version__": "1.7.0",  # whose interface this is
    "IPOPT_VERSION": (3, 14, 0),  # whose options we know
    "set_logging_level": lambda level=None: None,  # of its own messages, of which there are none
}


def _ours(name: str) -> Any:
    return getattr(import_module(f"{__package__}.{_PLACES[name]}"), name)


class _StandIn(ModuleType):
    """A library that has imported it keeps it. After the scope, it leads to any real package."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "degenopt, standing in for cyipopt.")
        self.__spec__ = ModuleSpec(name, None, is_package=True)
        self.__path__, self.__all__ = [], [*_PLACES, "IPOPT_VERSION", "set_logging_level"]

    def __getattr__(self, name: str) -> Any:
        is_ours = name in _PLACES or name in _OTHERS
        if name.startswith("__") and not is_ours:
            raise AttributeError(name)
        if not is_standing_in() and find_spec("cyipopt"):
            return getattr(import_module(self.__name__), name)
        if not is_ours:
            raise AttributeError(f"degenopt stands in for cyipopt here, and has no {name}")
        return _OTHERS[name] if name in _OTHERS else _ours(name)


@contextmanager
def in_cyipopt() -> Iterator[None]:
    if real := sys.modules.get("cyipopt"):
        with replaced(real, **{it: _ours(it) for it in ("Problem", "minimize_ipopt")}):
            yield
        return
    package, *parts = modules = [_StandIn(it) for it in _MODULES]
    vars(package).update({it.__name__.partition(".")[2]: it for it in parts})
    with ExitStack() as stack:
        stack.callback(_forget_in_cvxpy)
        for module in modules:
            sys.modules[module.__name__] = module
            stack.callback(sys.modules.pop, module.__name__, None)
        if "IPOPT" not in (solvers := _cvxpys_solvers()):
            solvers.append("IPOPT")
        yield


def _cvxpys_solvers() -> list[str]:
    """CVXPY lists the installed ones once, as it is imported; that may be inside or before."""
    defines = sys.modules.get("cvxpy.reductions.solvers.defines")
    return getattr(defines, "INSTALLED_SOLVERS", [])


def _forget_in_cvxpy() -> None:
    if "IPOPT" in (solvers := _cvxpys_solvers()) and not find_spec("cyipopt"):
        solvers.remove("IPOPT")
