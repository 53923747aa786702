"""A problem that knows the user's own CasADi symbols."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Indices, Vector
from degenopt._errors import InputError
from degenopt._expressions.symbolic import SymbolicProblem
from degenopt._lazy import shallow_copy
from degenopt._model import coerce


class CasADiProblem(SymbolicProblem):
    """`symbols` are the user's x and p; and an `Opti`'s unused parameters and its multipliers.

    For an `Opti`, `limits_at` takes p to the limits, and `duals` takes y to its multipliers.
    """

    symbols: tuple[Any, ...] = ()
    limits_at: Any = None
    duals: Any = None
    unused_values: Vector = np.zeros(0)
    order = "F"  # of a matrix's entries
    bound_multipliers: Vector | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Symbols mean nothing in another process."""
        return vars(self) | {"symbols": ()}

    def __copy__(self) -> "CasADiProblem":
        return shallow_copy(self)

    def _set_parameters(self, values: Any) -> None:
        """All of them, or a mapping from some of their symbols to values."""
        if isinstance(values, dict):
            changes = [ca.DM(it) + ca.DM.zeros(symbol.shape) for symbol, it in values.items()]
            kind = type(self.symbols[1])
            data = ca.veccat(*self.symbols[1:3])
            [changed] = ca.substitute([data], list(values), list(map(kind, changes)))
            numbers = np.ravel(self.value(changed, self.x0))
            values, self.unused_values = np.split(numbers, [self.parameters.size])
        earlier = self.parameters
        if not self.unused_values.size:
            self.require_parameters()
        self.parameters = coerce.flat("parameters", values, self.parameters.size)
        if self.limits_at is not None:  # a limit that they do not move may have been updated itself
            before, after = (
                np.array(self.limits_at(it))[..., 0] for it in (earlier, self.parameters)
            )
            limits = np.array([self.constraint_lower, self.constraint_upper])
            np.copyto(limits[:, : after.shape[1]], after, where=before != after)
            low, high = coerce.limits("constraint_", limits[0], limits[1], self.m)
            self.constraint_lower, self.constraint_upper = low, high

    def _moving_limits(self, p: Any) -> tuple[Any, Indices | None]:
        if self.limits_at is None:
            return super()._moving_limits(p)
        limits = ca.vertcat(*self.limits_at(p))
        moving = np.flatnonzero(ca.which_depends(limits, p, 1, True))
        sides, entries = np.divmod(moving, limits.numel() // 2 or 1)
        rows = np.full((2, self.m + self.n), -1)
        rows[sides, entries] = self.m + np.arange(moving.size)
        return limits[moving.tolist(), 0], rows

    def places(self, symbol: Any, names: Sequence[str]) -> Indices | None:
        """Where some of the user's symbols are among the variables or the parameters, as named."""
        whole = {id(self.variable_names): 0, id(self.parameter_names): 1}.get(id(names))
        if whole is None or not self.symbols or not isinstance(symbol, type(self.symbols[whole])):
            return None
        try:
            function = ca.Function("places", [self.symbols[whole]], [ca.vec(symbol)])
        except RuntimeError:
            return None
        numbers = np.sqrt(2.0 + np.arange(len(names)))  # which no arithmetic is likely to return
        found = function(ca.reshape(ca.DM(numbers), self.symbols[whole].shape)).full().ravel()
        return numbers.searchsorted(found) if np.isin(found, numbers).all() else None

    def value(self, expression: Any, solution: Any) -> Any:
        """An expression in the user's symbols at a `Result` or a point, as `Opti` would give it."""
        x = coerce.flat("the solution", getattr(solution, "x", solution), self.n)
        y = getattr(solution, "constraint_multipliers", np.full(self.m, np.nan))
        try:
            function = ca.Function("value", self.symbols, [getattr(expression, "cat", expression)])
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"the expression must be in this problem's x and p: {error}") from None
        of_opti = (
            ()
            if self.duals is None
            else (self.unused_values, self.duals @ y[: self.duals.shape[1]])
        )
        arguments = zip(self.symbols, (x, self.parameters, *of_opti), strict=True)
        found = function(*(ca.reshape(ca.DM(it), symbol.shape) for symbol, it in arguments)).full()
        return found.item() if found.size == 1 else found.squeeze()
