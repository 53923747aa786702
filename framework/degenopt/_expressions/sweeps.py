"""The sparse Jacobian of an expression, in few sweeps of algorithmic differentiation.

One forward sweep finds all columns that share no row, and one reverse sweep all rows that share no
column. CasADi uses one kind for a whole matrix, so a full row with a full column costs it n sweeps,
and its colouring of a dense Hessian takes time n⁴. Here the long rows are found in reverse and the
others forward (after Coleman and Verma, 1998).
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from degenopt._arrays import Indices, Mask, distinct
from degenopt._expressions.graphs import Stages

_FEW_SWEEPS = 100  # with no more rows or columns than this, any choice of sweeps is quick
# Sweeps are written out as one graph, which skips their zeros. But that takes about a second and
# 100 MB for each million operations. So many sweeps of a large graph are run one after another.
_MANY_SWEEPS = 16
_MOST_OPERATIONS = 500_000  # in all sweeps together
_SAMPLED_COLUMNS = 64  # CasADi finds the pattern of so many in one sweep
_FULL_COLUMNS = 2  # so many in a sample may be chance: parameters that every row depends on


class Entries(NamedTuple):
    """The entries that are not always zero: an expression in the `inputs` that stores them."""

    inputs: list[Any]
    values: Any
    rows: Indices
    columns: Indices


def jacobian(
    expression: Any, inputs: list[Any], size: int, is_upper: bool = False
) -> Stages[Entries]:
    """By the first of the `inputs`; with `is_upper`, only that triangle.

    `size` counts the expression's operations, or is 0 if the result must be written out.
    """
    x = inputs[0]

    def are_too_many(sweeps: int) -> bool:
        return sweeps > _MANY_SWEEPS and sweeps * size > _MOST_OPERATIONS

    if (fewer := min(expression.numel(), x.numel())) <= _FEW_SWEEPS and not are_too_many(fewer):
        matrix = ca.jacobian(expression, x)
        matrix = ca.triu(matrix) if is_upper else matrix
        return Entries(inputs, matrix, *_places(matrix.sparsity()))

    rows, columns = _places(_pattern(expression, x))
    yield
    is_long, plans = _long_rows(rows, columns, expression.numel()), []
    for is_reverse in (False, True):
        chosen = (is_long[rows] == is_reverse).nonzero()[0]
        if (is_wanted := (rows[chosen] <= columns[chosen]) | (not is_upper)).any():
            own, own_rows = distinct(rows[chosen])  # a sweep then passes only their operations
            seeded, found = (own_rows, columns[chosen])[:: 1 if is_reverse else -1]
            shape = (x.numel(), own.size) if is_reverse else (own.size, x.numel())
            seeds, places = _seeds(found, seeded, shape)
            plans.append(
                (is_reverse, expression[own.tolist()], seeds, places[is_wanted], chosen[is_wanted])
            )

    yield
    is_looped = are_too_many(sum(seeds.size2() for _, _, seeds, _, _ in plans))
    outer = [ca.MX.sym("in", it.numel()) for it in inputs] if is_looped else inputs
    parts = [type(outer[0])(0, 1)]
    for is_reverse, part, seeds, places, _ in plans:
        if is_looped:
            seed = type(x).sym("seed", seeds.size1())
            product = ca.densify(ca.jtimes(part, x, seed, is_reverse))
            sweep = ca.Function("sweep", [*inputs, seed], [product])
            sweeps = sweep.map("sweeps", "serial", seeds.size2(), range(len(inputs)), [])
            results = sweeps(*outer, seeds)
        else:
            results = ca.densify(ca.jtimes(part, x, type(x)(seeds), is_reverse))
        yield
        parts.append(ca.vec(results)[places.tolist()])
    order = np.concatenate([np.zeros(0, np.intp), *(chosen for *_, chosen in plans)])
    return Entries(outer, ca.vcat(parts), rows[order], columns[order])


def estimated_entries(expression: Any, x: Any) -> float:
    """About how many entries the Jacobian has, from the pattern of a sample of its columns."""
    n = x.numel()
    sample = np.random.default_rng(0).choice(n, min(n, _SAMPLED_COLUMNS), replace=False)
    spread = ca.DM(ca.Sparsity.triplet(n, sample.size, sample.tolist(), range(sample.size)), 1.0)
    counts = np.sort(np.diff(_pattern(expression, x, spread).colind()))
    return float(n * counts[:-_FULL_COLUMNS].mean()) if n > _FULL_COLUMNS else float(n * n)


def _pattern(expression: Any, x: Any, directions: Any = None) -> Any:
    """That of the Jacobian, or of its product with a matrix.

    It is read off one sweep. In the expression itself, a variable that only decides a sign or a
    branch would count as having a derivative.
    """
    moves = type(x).sym("moves", x.numel() if directions is None else directions.size2())
    seed = moves if directions is None else ca.densify(ca.mtimes(directions, moves))
    return ca.jacobian_sparsity(ca.densify(ca.jtimes(expression, x, seed)), moves)


def _places(pattern: Any) -> tuple[Indices, Indices]:
    starts = np.array(pattern.colind(), np.intp)
    columns = np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])
    return np.array(pattern.row(), np.intp), columns


def _long_rows(rows: Indices, columns: Indices, count: int) -> Mask:
    """The rows for reverse sweeps: those over the length at which the fewest sweeps may suffice."""
    lengths = np.bincount(rows, minlength=count)

    def least_sweeps(limit: int) -> int:
        forward = lengths[lengths <= limit].max(initial=0)
        return int(forward + np.bincount(columns[lengths[rows] > limit]).max(initial=0))

    longest = int(lengths.max(initial=0))
    limits = [longest >> halvings for halvings in range(longest.bit_length() + 1)]
    return np.asarray(lengths > min(limits, key=least_sweeps))


def _seeds(found: Indices, seeded: Indices, shape: tuple[int, int]) -> tuple[Any, Indices]:
    """A column for each sweep, and where among the sweeps' results each of these entries is."""
    used = np.bincount(seeded, minlength=shape[1]).nonzero()[0]
    colours = np.zeros(shape[1], np.intp)
    if 2 * np.bincount(found).max() >= used.size:  # a colouring could at best halve the sweeps
        colours[used] = np.arange(used.size)
    else:
        pattern = ca.Sparsity.triplet(*shape, found.tolist(), seeded.tolist())
        members, groups = _places(pattern.uni_coloring())
        colours[members] = groups
    sweeps = int(colours[used].max()) + 1
    seeds = ca.Sparsity.triplet(shape[1], sweeps, used.tolist(), colours[used].tolist())
    return ca.DM(seeds, 1.0), colours[seeded] * shape[0] + found
