"""Complementarity pairs 0 ≤ G ⟂ H ≥ 0, as rows of a problem."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from attrs import frozen

from degenopt._arrays import Indices, Mask, Vector
from degenopt._errors import InputError
from degenopt._model import coerce


@frozen(eq=False)
class Pairs:
    """Where a problem's complementarity pairs are among its constraints and variables.

    Each side is a distance from a limit, factor·(v[entry] − zero), where v is c(x) followed by
    x. Limits of the problem keep the sides nonnegative, and a row of c holds G·H ≤ 0. So a method
    that knows nothing of pairs still sees the whole problem. A variable with two bounds, in a file,
    makes two pairs whose H has no sign: each says that G = 0 or H ≤ 0.

    Attributes
    ----------
    entries, factors, zeros
        Arrays with a row for G, a row for H, and a column for each pair.
    products
        The row of each pair's product. The pair goes by that row's name.
    """

    entries: Indices
    factors: Vector
    zeros: Vector
    products: Indices

    @classmethod
    def after(cls, rows: int, count: int) -> Self:
        """So many pairs behind so many other rows: every G, every H, and then the products."""
        places = rows + np.arange(3 * count).reshape(3, count)
        return cls(places[:2], np.ones((2, count)), np.zeros((2, count)), places[2])

    def __len__(self) -> int:
        return self.products.size

    def chosen(self, which: Mask) -> "Pairs":
        parts = (it[..., which] for it in (self.entries, self.factors, self.zeros, self.products))
        return Pairs(*parts)

    def sides(self, values: Vector) -> Vector:
        """G and H, from c(x) followed by x."""
        return np.asarray(self.factors * (values[self.entries] - self.zeros))

    def least_sides(self, lower: Vector, upper: Vector) -> Vector:
        """The least value of each side that these limits of (c, x) allow."""
        return np.minimum(self.sides(lower), self.sides(upper))

    def closed(self, lower: Vector, upper: Vector, held: Mask) -> tuple[Vector, Vector]:
        """These limits of (c, x), with the `held` sides at most zero and the products free."""
        lower, upper = lower.copy(), upper.copy()
        above, below = held & (self.factors > 0), held & (self.factors < 0)
        np.minimum.at(upper, self.entries[above], self.zeros[above])
        np.maximum.at(lower, self.entries[below], self.zeros[below])
        upper[self.products] = np.inf
        return lower, np.maximum(lower, upper)

    def spread(self, multipliers: Vector, values: Vector) -> Vector:
        """The multipliers of (c, x) with each product's passed on to its sides, by its gradient."""
        result, shares = multipliers.copy(), multipliers[self.products] * self.sides(values)[::-1]
        np.add.at(result, self.entries, self.factors * shares)
        result[self.products] = 0.0
        return result

    def gathered(self, multipliers: Vector, values: Vector, least: Vector | float = 0.0) -> Vector:
        """The reverse, where a side's multiplier holds it down, as only the product can.

        That takes the other side to be above `least`. At a biactive pair the multiplier stays.
        """
        result, sides = multipliers.copy(), self.sides(values)
        downward, others = multipliers[self.entries] / self.factors, sides[::-1]
        is_passed = (downward > 0) & (others > least) & (others > sides)
        added = np.where(is_passed, downward / np.where(is_passed, others, 1.0), 0.0).sum(axis=0)
        np.subtract.at(result, self.entries, self.factors * added * others)
        result[self.products] += added
        return result


NO_PAIRS = Pairs.after(0, 0)


def two_sides(given: Any) -> tuple[Any, Any]:
    if not (isinstance(given, tuple | list | np.ndarray) and len(given) == 2):
        raise InputError(f"complementarity must give two vectors (G, H), got {given!r:.60}")
    return given[0], given[1]


def require_equal_lengths(of_g: int, of_h: int) -> None:
    if of_g != of_h:
        raise InputError(f"complementarity's G and H must be equally long, got {of_g} and {of_h}")


def row_values(complementarity: Callable[[Vector], Any], x: Vector) -> Vector:
    """The three rows of each pair, from a user's function."""
    g, h = (
        coerce.vector("each side of complementarity", it) for it in two_sides(complementarity(x))
    )
    require_equal_lengths(g.size, h.size)
    return np.concatenate((g, h, g * h))


def row_names(count: int) -> tuple[str, ...]:
    return tuple(f"pair[{at}]{part}" for part in (".G", ".H", "") for at in range(count))


def row_limits(count: int) -> tuple[Vector, Vector]:
    return np.repeat([0.0, 0.0, -np.inf], count), np.repeat([np.inf, np.inf, 0.0], count)
