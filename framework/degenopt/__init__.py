"""A framework and solver for degenerate nonlinear programs.

`degenopt.protocols` has what a component is written against, `degenopt.testing` checks one, and
`degenopt.plots` draws the figures.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import degenopt_watcher  # noqa: F401  (where no .pth file is read, as in a zip or a frozen program)
from degenopt._check import check_optimality
from degenopt._errors import ComponentWarning, InputError
from degenopt._interfaces.casadi import from_casadi
from degenopt._interfaces.cutest import from_cutest
from degenopt._interfaces.jax import from_jax
from degenopt._interfaces.numpy import from_numpy
from degenopt._interfaces.pyomo import from_pyomo
from degenopt._interfaces.scipy import minimize
from degenopt._ipopt.as_ipopt import as_ipopt
from degenopt._ipopt.casadi.nlpsol import nlpsol
from degenopt._method.method import Method
from degenopt._method.registry import plugins
from degenopt._method.usage import Usage
from degenopt._model.derivative_check import check_derivatives
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling
from degenopt._nl.reader import read_nl
from degenopt._polish import polish
from degenopt._run.result import Record, Result, Status
from degenopt._solve import solve
from degenopt._verdict.verdict import Verdict

if TYPE_CHECKING:
    from degenopt._comparison.compare import compare
    from degenopt._comparison.summary import Comparison
    from degenopt._diagnosis.diagnose import diagnose
    from degenopt._diagnosis.report import Diagnosis
    from degenopt._sensitivity.jax_function import jax_solution
    from degenopt._sensitivity.sensitivity import Derivative, Sensitivity, sensitivity

__all__ = [
    "Comparison",
    "ComponentWarning",
    "Derivative",
    "Diagnosis",
    "InputError",
    "Method",
    "Problem",
    "Record",
    "Result",
    "Scaling",
    "Sensitivity",
    "Status",
    "Usage",
    "Verdict",
    "as_ipopt",
    "check_derivatives",
    "check_optimality",
    "compare",
    "diagnose",
    "from_casadi",
    "from_cutest",
    "from_jax",
    "from_numpy",
    "from_pyomo",
    "jax_solution",
    "minimize",
    "nlpsol",
    "plugins",
    "polish",
    "read_nl",
    "sensitivity",
    "solve",
]

_ON_DEMAND = {  # so that a plain solve does not wait for their imports
    "compare": "_comparison.compare",
    "Comparison": "_comparison.summary",
    "diagnose": "_diagnosis.diagnose",
    "Diagnosis": "_diagnosis.report",
    "sensitivity": "_sensitivity.sensitivity",
    "Sensitivity": "_sensitivity.sensitivity",
    "Derivative": "_sensitivity.sensitivity",
    "jax_solution": "_sensitivity.jax_function",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'degenopt' has no attribute {name!r}")
    return getattr(import_module(f"degenopt.{_ON_DEMAND[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_DEMAND})
