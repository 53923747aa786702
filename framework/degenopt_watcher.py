"""Has "degenopt" registered with Pyomo's solver factories once `pyomo.environ` is imported.

Pyomo loads no entry point for solvers, so `degenopt_pyomo.pth` imports this module whenever Python
starts. It therefore imports nothing heavy, and never raises: most programs do not call degenopt.
"""

import sys
from _thread import get_ident

TYPE_CHECKING = False  # importing `typing` would slow down every start of Python
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

_WATCHED = "pyomo.environ"


def _register() -> None:
    try:
        __import__("degenopt_pyomo.solvers")
    except Exception as error:  # degenopt has been moved, or Pyomo has changed
        import logging  # since a warning may be set to raise

        logging.getLogger("degenopt").warning("degenopt could not register with Pyomo: %r", error)


class _Loader:
    """Stands for the module's own loader until the module runs, and registers afterwards."""

    def __init__(self, loader: "Any") -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(object.__getattribute__(self, "_loader"), name)

    def exec_module(self, module: "ModuleType") -> None:
        if module.__spec__ is not None and module.__spec__.loader is self:  # type: ignore[comparison-overlap]
            module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register()


class _Watcher:
    """Asks the other finders for the watched module. Some of them ask all the others in turn."""

    def __init__(self) -> None:
        self._asking: set[int] = set()  # the threads that are inside `find_spec`

    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "ModuleSpec | None":
        if name != _WATCHED or get_ident() in self._asking:
            return None
        self._asking.add(get_ident())
        try:
            others = [it for it in sys.meta_path if hasattr(it, "find_spec")]
            spec = next(filter(None, (it.find_spec(name, path, target) for it in others)), None)
        except Exception:  # Python now asks them itself, and reports what they raise
            return None
        finally:
            self._asking.discard(get_ident())
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


if _WATCHED in sys.modules:
    _register()
else:
    sys.meta_path.insert(0, _Watcher())
