"""Pyomo models, by way of a .nl file."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from degenopt._errors import InputError, import_extra
from degenopt._model.problem import Problem
from degenopt._nl.reader import read_nl


def is_pyomo_object(candidate: object) -> bool:
    return any(kind.__module__.startswith("pyomo.") for kind in type(candidate).__mro__)


def from_pyomo(model: Any, *, parameters: Iterable[Any] | None = None) -> Problem:
    """A Pyomo model's problem, in its names and from its current values. The model is not changed.

    `parameters` are the mutable `Param`s and fixed variables that `sensitivity` may move, in that
    order; by default all of them.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.flow = pyo.Var(["north"], bounds=(0, 1))
    >>> model.cost = pyo.Objective(expr=model.flow["north"] ** 2)
    >>> from_pyomo(model).variable_names
    ('flow[north]',)
    """
    pyo = import_extra("pyomo.environ", "pyomo")
    from degenopt._interfaces.pyomo_pairs import with_written_pairs
    from degenopt._interfaces.pyomo_parameters import Lifting, data_of

    data = data_of(model, parameters)
    model = with_written_pairs(model)
    problem = _written(model)
    problem.parameters = np.array([pyo.value(it) for it in data], float)
    problem.parameter_names = tuple(it.name for it in data)
    problem.lifting = Lifting(model, problem, _written)
    return problem


def _written(model: Any) -> Problem:
    from pyomo.common.errors import InvalidValueError
    from pyomo.repn.plugins.nl_writer import NLWriter

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        with (
            path.open("w", encoding="utf-8") as nl,
            path.with_suffix(".row").open("w", encoding="utf-8") as rows,
            path.with_suffix(".col").open("w", encoding="utf-8") as columns,
        ):
            options = {
                "symbolic_solver_labels": True,
                "linear_presolve": False,
                "scale_model": False,
            }
            try:
                NLWriter().write(model, nl, rows, columns, **options)
            except InvalidValueError as error:
                raise InputError(
                    f"Pyomo model {model.name} has a constant without a value, as the logarithm "
                    f"of a variable fixed at 0 is, even in a branch that is not taken: {error}"
                ) from None
        try:
            return read_nl(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), f"Pyomo model {model.name}")) from None
