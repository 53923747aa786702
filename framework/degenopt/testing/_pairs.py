"""Problems with complementarity pairs whose only local solution is known.

Each block has two variables u ⟂ v of its own, and the blocks' objectives add up, so the truth of
each carries over. A random affine change of the variables then mixes them. With a, b > 0:

- a·u + (u² + (v − b)²)/2 is least at (0, b).
- a·u + b·v + (u² + v²)/2 is least at (0, 0), which is strongly stationary.
- a·u + b·v − w, with w ≤ 2(a + b)·u and w ≤ 2(a + b)·v, is least at 0, which is only B-stationary.
  This is Scholtes's example: w ≤ 0 on both branches, but u = v would let it rise.
"""

from numbers import Integral

import numpy as np
from attrs import field, frozen

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._model.problem import Problem


@frozen(eq=False, repr=False)
class KnownPairs:
    """A problem with its solution, the `stationarity` there, and each pair's `zero` side."""

    problem: Problem
    solution: Vector
    stationarity: str
    zero: dict[str, str]
    _code: str = field(alias="code")

    def __repr__(self) -> str:
        return self._code


def complementarity_problem(
    seed: int = 0, *, simple: int = 3, biactive: int = 1, without_multipliers: int = 0
) -> KnownPairs:
    """A problem with so many pairs of each kind, and one local solution.

    Parameters
    ----------
    simple
        Pairs with one side zero. The origin of each is a corner from which one branch leads down.
    biactive, without_multipliers
        Pairs with both sides zero, where the products have multipliers and where they have none.
        MPCC-LICQ holds unless there is one of the latter.

    Examples
    --------
    >>> known = complementarity_problem(3, simple=0, biactive=1, without_multipliers=1)
    >>> known.stationarity, known.zero
    ('B', {'pair[0]': 'both', 'pair[1]': 'both'})
    """
    import casadi as ca

    from degenopt._expressions.symbolic import SymbolicProblem

    counts = {"simple": simple, "biactive": biactive, "without_multipliers": without_multipliers}
    for name, count in (counts | {"seed": seed}).items():
        if not (isinstance(count, Integral) and count >= 0):
            raise InputError(f"{name} must be a whole number ≥ 0, got {count!r}")
    if not (pairs := sum(counts.values())):
        raise InputError("there must be at least one pair")
    rng, n = np.random.default_rng(seed), 2 * pairs + without_multipliers
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
    origin, (a, b) = rng.uniform(-1, 1, n), rng.uniform(0.5, 2, (2, pairs))
    x = ca.SX.sym("x", n)
    plain = ca.mtimes(ca.DM(mixing), x - origin)

    f, rows, sides, zero, solution = ca.SX(0), [ca.SX(0, 1)], [], {}, np.zeros(n)
    for at in range(pairs):
        u, v = plain[at], plain[pairs + at]
        if at < simple:
            f += a[at] * u + (u**2 + (v - b[at]) ** 2) / 2
            solution[pairs + at] = b[at]
        elif at < simple + biactive:
            f += a[at] * u + b[at] * v + (u**2 + v**2) / 2
        else:
            w = plain[n - pairs + at]
            f += a[at] * u + b[at] * v - w
            rows += [w - 2 * (a[at] + b[at]) * it for it in (u, v)]
        is_swapped = bool(rng.integers(2))
        sides.append((v, u) if is_swapped else (u, v))
        zero[f"pair[{at}]"] = "both" if at >= simple else "GH"[is_swapped]
    g, h = (ca.vcat(list(it)) for it in zip(*sides, strict=True))
    start = origin + rng.uniform(-2, 2, n)
    problem = SymbolicProblem(x, f, ca.vcat(rows), start, complementarity=(g, h))
    code = f"complementarity_problem({seed}, {', '.join(f'{k}={v}' for k, v in counts.items())})"
    stationarity = "B" if without_multipliers else "strong"
    return KnownPairs(problem, origin + np.linalg.solve(mixing, solution), stationarity, zero, code)
