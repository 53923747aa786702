"""Rates, and choices of variables, as users give them: in order, by name, or as objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from degenopt._arrays import Indices, Vector
from degenopt._errors import InputError, unknown
from degenopt._interfaces.pyomo import is_pyomo_object
from degenopt._model import coerce
from degenopt._model.problem import Problem


def rates_of(argument: str, given: Any, names: Sequence[str], problem: Problem) -> Vector:
    """One number for all, one for each, or a mapping or a list of pairs for some."""
    if given is None:
        return np.zeros(len(names))
    is_pairs = isinstance(given, list | tuple) and any(isinstance(it, tuple) for it in given)
    if not (isinstance(given, Mapping) or is_pairs):
        values = coerce.real_array(argument, given).ravel(getattr(problem, "order", "C"))
        values = np.full(len(names), values[0]) if values.size == 1 else values
        return coerce.finite_vector(argument, values, len(names))
    rates = np.zeros(len(names))
    for key, value in given if is_pairs else given.items():
        places = places_of(f"name in {argument}", key, names, problem)
        rates[places] = coerce.finite_vector(argument, coerce.flat(argument, value, places.size))
    return rates


def places_of(kind: str, key: Any, names: Sequence[str], problem: Problem) -> Indices:
    """Of a name, a Pyomo component, a CasADi symbol, or a list of such."""
    if isinstance(key, list | tuple):
        parts = [places_of(kind, it, names, problem) for it in key]
        return np.concatenate([[], *parts]).astype(int)
    if is_pyomo_object(key):
        members = list(key.values()) if key.is_indexed() else [key]
        return places_of(kind, [it.name for it in members], names, problem)
    if isinstance(key, str):
        if key not in names:
            raise unknown(kind, key, names)
        return np.array([names.index(key)])
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return np.array([key])
    if hasattr(problem, "places") and (found := problem.places(key, names)) is not None:
        return np.asarray(found)
    raise InputError(f"{key!r:.60} is no {kind}")
