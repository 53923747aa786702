"""The first and second derivatives of a CasADi function by its first input, as lists of entries."""

import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._expressions import sweeps
from degenopt._expressions.compiled import Compiled
from degenopt._expressions.gates import gated
from degenopt._expressions.graphs import fresh_symbols, simplifying
from degenopt._expressions.vectorized import Vectorized

_BYTES_PER_ENTRY = 200  # of a Hessian, at the peak of a solve, with its copies and its factors
_ASSUMED_MEMORY = 16e9  # in bytes, where the system does not tell


class Derivative:
    """The Jacobian; or one triangle of the Hessian of the results' sum, with weights as last input.

    With `applications`, each argument and the result have so many columns, and NumPy runs it.

    Attributes
    ----------
    rows, columns
        The place of each entry that a call returns.
    """

    def __init__(self, function: Any, order: int, applications: int | None = None) -> None:
        self._function, self._order, self._applications = function, order, applications
        with simplifying():
            inputs = fresh_symbols(function)
            entries = self._entries(function(*inputs), inputs)
            self.rows, self.columns = entries.rows, entries.columns
            self._plain = self._runner(entries.inputs, entries.values)

    def __call__(self, *arguments: Any) -> Vector:
        """The entries. The next call may overwrite them."""
        found = self._plain(*arguments)
        if math.isfinite(np.vdot(found, found)) or self._gated is None:
            return found
        return np.where(np.isfinite(found), found, self._gated(*arguments))

    @cached_property
    def _gated(self) -> Callable[..., Vector] | None:
        """Gates change only entries that would be NaN or infinite, so they wait until one is."""
        with simplifying():
            inputs = fresh_symbols(self._function)
            simplified = ca.Function("simplified", inputs, [self._function(*inputs)])
            if (graph := gated(simplified)) is None:
                return None
            result, x, frozen = graph
            (x, *inputs), values, rows, columns = self._entries(result, [x, *frozen])
            values = ca.vertcat(ca.vec(ca.substitute(values, x, inputs[0]).nz[:]), 0)
            places = {
                it: at for at, it in enumerate(zip(rows.tolist(), columns.tolist(), strict=True))
            }
            wanted = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
            return self._runner(inputs, values[[places.get(it, rows.size) for it in wanted]])

    def _entries(self, result: Any, inputs: list[Any]) -> sweeps.Entries:
        x, is_looped = inputs[0], self._applications is None and isinstance(result, ca.SX)
        size = self._function.n_instructions() if is_looped else 0
        if self._order == 1:
            return sweeps.jacobian(result, inputs, size)
        weights = type(x).sym("weights", result.numel())
        gradient = ca.densify(ca.gradient(ca.dot(weights, result), x))
        _require_room(gradient, x, self._applications or 1)
        return sweeps.jacobian(gradient, [*inputs, weights], size, is_upper=True)

    def _runner(self, inputs: list[Any], entries: Any) -> Callable[..., Vector]:
        if self._applications is None:
            return Compiled(ca.Function("derivative", inputs, [entries]))
        return Vectorized(ca.Function("derivative", inputs, [entries], {"cse": True}))


def _require_room(gradient: Any, x: Any, applications: int) -> None:
    most = _memory() / _BYTES_PER_ENTRY
    if applications * x.numel() ** 2 <= most:
        return
    if (count := applications * sweeps.estimated_entries(gradient, x)) > most:
        raise InputError(
            f"the Hessian is too dense for this machine's memory: about {count:.1g} entries would "
            f"take {count * _BYTES_PER_ENTRY / 1e9:.0f} GB. Use hessian_model='lbfgs' (Ipopt's "
            "hessian_approximation=limited-memory), or give each long sum a variable of its own"
        )


def _memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return _ASSUMED_MEMORY
