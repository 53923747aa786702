"""The first and second derivatives of a CasADi function by its first input, as lists of entries."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import casadi as ca
import numpy as np

from degenopt._arrays import Mask, Vector
from degenopt._errors import InputError
from degenopt._expressions import sweeps
from degenopt._expressions.compiled import Compiled
from degenopt._expressions.gates import gated
from degenopt._expressions.graphs import Stages, dense_vector, finished, fresh_symbols, simplifying
from degenopt._expressions.vectorized import Vectorized

_FEW_APPLICATIONS = 150  # up to so many, CasADi's loop is faster than NumPy's arrays
_BYTES_PER_ENTRY = 200  # of a Hessian, at the peak of a solve, with its copies and its factors
_ASSUMED_MEMORY = 16e9  # in bytes, where the system does not tell


def runner(function: Any, applications: int) -> Callable[..., Vector]:
    """What evaluates so many applications of a function, with arguments in their `order`."""
    if order(applications) == "C":
        return Vectorized(function, applications)
    return Compiled(function.map(applications) if applications > 1 else function)


def order(applications: int) -> Literal["C", "F"]:
    """How an array with a column for each application is flattened."""
    return "C" if applications > _FEW_APPLICATIONS else "F"


class SparseDerivative:
    """The Jacobian; or one triangle of the Hessian of the results' sum, with weights as last input.

    Attributes
    ----------
    rows, columns
        The place of each entry of one application.
    entries
        The function that gives them for all applications. Its next call may overwrite them.
    """

    def __init__(self, function: Any, degree: int, applications: int) -> None:
        self._function, self._degree, self._applications = function, degree, applications

    def formed(self, is_weight_fixed: Mask | None) -> Stages[Mask]:
        """Form it, inside `simplifying`. Returns which entries depend on no input but such weights.

        With None, no constant entries are looked for.
        """
        inputs = fresh_symbols(self._function)
        result = self._function(*inputs)
        yield
        inputs, entries, self.rows, self.columns = yield from self._differentiated(result, inputs)
        yield
        self.entries = runner(self._as_function(inputs, entries), self._applications)
        if is_weight_fixed is None or not (isinstance(entries, ca.SX) and self.rows.size):
            return np.zeros(self.rows.size, bool)
        yield
        if self._degree == 2:
            inputs = [*inputs[:-1], inputs[-1][(~is_weight_fixed).nonzero()[0].tolist(), 0]]
        varies = ca.which_depends(ca.vec(entries.nz[:]), ca.vcat(inputs), 1, True)
        return ~np.array(varies, bool)

    def mended(self, found: Vector, *arguments: Vector) -> Vector:
        """The entries, with those that came out NaN or infinite formed again through gates."""
        if np.isfinite(found).all() or self._gated is None:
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
            (x, *inputs), values, rows, columns = finished(
                self._differentiated(result, [x, *frozen])
            )
            values = ca.vertcat(ca.vec(ca.substitute(values, x, inputs[0]).nz[:]), 0)
            places = {
                it: at for at, it in enumerate(zip(rows.tolist(), columns.tolist(), strict=True))
            }
            wanted = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
            values = values[[places.get(it, rows.size) for it in wanted]]
            return runner(self._as_function(inputs, values), self._applications)

    def _differentiated(self, result: Any, inputs: list[Any]) -> Stages[sweeps.Entries]:
        x, is_looped = inputs[0], self._applications == 1 and isinstance(result, ca.SX)
        size = self._function.n_instructions() if is_looped else 0
        if self._degree == 1:
            return (yield from sweeps.jacobian(result, inputs, size))
        weights = type(x).sym("weights", result.numel())
        gradient = dense_vector(ca.gradient(ca.dot(weights, result), x))
        yield
        _require_room(gradient, x, self._applications)
        yield
        return (yield from sweeps.jacobian(gradient, [*inputs, weights], size, is_upper=True))

    def _as_function(self, inputs: list[Any], entries: Any) -> Any:
        options = [{"cse": True}] if self._applications > 1 else []
        return ca.Function("derivative", inputs, [entries], *options)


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
