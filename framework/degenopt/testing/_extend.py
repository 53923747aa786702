"""A known problem with bounds, and large enough to be sparse.

The further variables v are tied to the first one of the core, z₀. With d = z − z* and v* = 0:

- A bounded variable adds p·v + (v − d₀/2)² to the objective, and has v ≥ 0 with p > 0, v ≥ 0 with
  p = 0, or v ≥ −1 with p = 0. Its multiplier is p.
- The chain has the equalities vⱼ + vⱼ³ = vⱼ₋₁/2, starting from d₀, and adds Σ vⱼ²/2 to the
  objective. Its multipliers are 0.

What is added to the Hessian is positive semidefinite, and definite in v. Each new row has its own
variable. So the qualifications, the partition and the multiplier set carry over. So does a critical
multiplier, whose null vector the generator keeps clear of z₀.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from degenopt._arrays import Matrix, Vector
from degenopt._model.problem import Problem
from degenopt.testing._truth import KnownProblem


def extended(
    known: KnownProblem, values: Callable[[Vector], Vector], bounds: int, chain: int
) -> KnownProblem:
    """The chain's equalities become the first rows, and the bounds the last."""
    core, rng = known.problem, np.random.default_rng([known.seed, 2])
    kinds = np.arange(bounds) % 3
    prices = rng.uniform(0.5, 1.5, bounds) * (kinds == 0)
    parts = _Extension(core, values, known.solution[0], prices, chain)
    problem = Problem(
        parts.objective,
        np.r_[core.x0, rng.uniform(0, 0.3, bounds), rng.uniform(-0.03, 0.03, chain)],
        gradient=parts.gradient,
        constraints=parts.constraints,
        jacobian=parts.jacobian,
        hessian=parts.hessian,
        constraint_lower=np.r_[np.zeros(chain), core.constraint_lower],
        lower=np.r_[core.lower, -1.0 * (kinds == 2), np.full(chain, -np.inf)],
    )
    none = np.zeros(chain, bool)

    def padded(multipliers: Vector) -> Vector:
        return np.concatenate((np.zeros(chain), multipliers, prices))

    return evolve(
        known,
        problem=problem,
        solution=np.r_[known.solution, np.zeros(bounds + chain)],
        multipliers=padded(known.multipliers),
        critical=None if known.critical is None else padded(known.critical),
        values=parts.values,
        equalities=np.r_[~none, known.equalities, kinds < 0],
        strong=np.r_[none, known.strong, kinds == 0],
        weak=np.r_[none, known.weak, kinds == 1],
        inactive=np.r_[none, known.inactive, kinds == 2],
    )


@frozen(eq=False)
class _Extension:
    core: Problem
    core_values: Callable[[Vector], Vector]
    origin: float
    prices: Vector
    chain: int

    def _split(self, x: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """The core's variables, the bounded ones, those less d₀/2, and the chain's."""
        z, bounded, links = np.split(x, [self.core.n, self.core.n + self.prices.size])
        return z, bounded, bounded - (z[0] - self.origin) / 2, links

    def _stored(self, matrix: Vector) -> Matrix:
        return sparse.csr_array(matrix) if self.chain else matrix

    def values(self, x: Vector) -> Vector:
        """The objective and then the constraints."""
        z, bounded, gaps, links = self._split(x)
        core, before = self.core_values(z), np.concatenate(([z[0] - self.origin], links))[:-1]
        objective = core[0] + (self.prices @ bounded + gaps @ gaps + links @ links / 2)
        return np.concatenate(([objective], links + links**3 - before / 2, core[1:]))

    def objective(self, x: Vector) -> float:
        return float(self.values(x)[0])

    def gradient(self, x: Vector) -> Vector:
        z, _, gaps, links = self._split(x)
        gradient = np.concatenate((self.core.gradient(z), self.prices + 2 * gaps, links))
        gradient[0] -= gaps.sum()
        return gradient

    def constraints(self, x: Vector) -> Vector:
        return self.values(x)[1:]

    def jacobian(self, x: Vector) -> Matrix:
        z, _, _, links = self._split(x)
        matrix, rows = np.zeros((self.chain + self.core.m, x.size)), np.arange(self.chain)
        columns = x.size - self.chain + rows
        matrix[rows, columns], matrix[rows, np.r_[0, columns][:-1]] = 1 + 3 * links**2, -0.5
        matrix[self.chain :, : z.size] = self.core.jacobian(z)
        return self._stored(matrix)

    def hessian(self, x: Vector, y: Vector) -> Matrix:
        z, bounded, _, links = self._split(x)
        of_links = 1 + 6 * y[: self.chain] * links
        matrix = np.diag(np.r_[np.zeros(z.size), np.full(bounded.size, 2.0), of_links])
        matrix[: z.size, : z.size] = self.core.hessian(z, y[self.chain :])
        tied = slice(z.size, z.size + bounded.size)
        matrix[0, tied] = matrix[tied, 0] = -1.0
        matrix[0, 0] += bounded.size / 2
        return self._stored(matrix)
