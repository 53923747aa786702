"""A function F that is complementary to the bounds, as rows of a problem.

Fⱼ(x) may be positive only where xⱼ is at its lower bound, and negative only at its upper one. A
finite bound makes that the product (xⱼ − bound)·Fⱼ ≤ 0, and an infinite one a limit of Fⱼ.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._model.pairs import Pairs


class Equilibrium:
    """Its rows are every Fⱼ, then the products of the lower bounds, and those of the upper."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self._lower, self._upper, self._n = lower, upper, lower.size
        bounds = np.array([lower, upper])
        self.has_product = np.isfinite(bounds) & (lower < upper)
        self._sides, self._columns = self.has_product.nonzero()
        self._bounds = bounds[self.has_product]
        self.size = self._n + self._columns.size

    def rows(self, x: Any, values: Any, concatenate: Callable[[Sequence[Any]], Any]) -> Any:
        """From x and F(x), as numbers or as any library's symbols."""
        if values.shape[0] != self._n:
            raise InputError(
                f"equilibrium must give one value for each of the {self._n} variables, "
                f"got {values.shape[0]}"
            )
        products = [
            (x[columns] - bounds[columns]) * values[columns]
            for bounds, mask in zip((self._lower, self._upper), self.has_product, strict=True)
            if (columns := mask.nonzero()[0]).size
        ]
        return concatenate((values, *products))

    @property
    def limits(self) -> tuple[Vector, Vector]:
        products = np.zeros(self._columns.size)
        lower = np.where(self._upper == np.inf, 0.0, -np.inf)
        upper = np.where(self._lower == -np.inf, 0.0, np.inf)
        return np.concatenate((lower, products - np.inf)), np.concatenate((upper, products))

    def names(self, variables: Sequence[str]) -> tuple[str, ...]:
        own = tuple(f"F[{name}]" for name in variables)
        places = zip(self._columns.tolist(), self._sides.tolist(), strict=True)
        return own + tuple(own[j] + (".upper" if side else ".lower") for j, side in places)

    def after(self, pairs: Pairs, m: int) -> Pairs:
        """These pairs and its own, in a problem of m rows whose last ones are its own."""
        first, count = m - self.size, self._columns.size
        own = (
            np.array([m + self._columns, first + self._columns]),
            np.tile(1.0 - 2 * self._sides, (2, 1)),
            np.array([self._bounds, np.zeros(count)]),
            m - count + np.arange(count),
        )
        others = pairs.entries, pairs.factors, pairs.zeros, pairs.products
        return Pairs(*(np.concatenate(it, axis=-1) for it in zip(others, own, strict=True)))
