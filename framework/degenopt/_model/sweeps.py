"""The sparse Jacobian of an expression, in few sweeps of algorithmic differentiation.

One forward sweep finds all columns that share no row, and one reverse sweep all rows that share no
column. CasADi uses one kind for a whole matrix, so a full row with a full column costs it n sweeps,
and its colouring of a dense Hessian takes time n⁴. Here the long rows are found in reverse and the
others forward (after Coleman and Verma, 1998).
"""

from typing import Any

import casadi as ca
import numpy as np

from degenopt._arrays import Indices, Mask

_FEW_SWEEPS = 100  # with no more rows or columns than this, any choice of sweeps is quick
_SAMPLED_COLUMNS = 64  # CasADi finds the pattern of so many in one sweep
_FULL_COLUMNS = 2  # so many in a sample may be chance: parameters that every row depends on


def jacobian(expression: Any, x: Any, is_upper: bool = False) -> tuple[Any, Indices, Indices]:
    """The entries that are not always zero, with their rows and their columns.

    They are the stored entries of the first result. With `is_upper`, only that triangle's.
    """
    if min(expression.numel(), x.numel()) <= _FEW_SWEEPS:
        matrix = ca.jacobian(expression, x)
        matrix = ca.triu(matrix) if is_upper else matrix
        return matrix, *_places(matrix.sparsity())
    pattern = ca.jacobian_sparsity(expression, x)
    rows, columns = _places(pattern)
    is_long = _long_rows(rows, columns, expression.numel())
    parts, order = [type(x)(0, 1)], [np.zeros(0, np.intp)]
    for is_reverse in (False, True):
        chosen = (is_long[rows] == is_reverse).nonzero()[0]
        is_wanted = (rows[chosen] <= columns[chosen]) | (not is_upper)
        if is_wanted.any():
            found, places = _swept(expression, x, rows[chosen], columns[chosen], is_reverse)
            parts.append(found[places[is_wanted].tolist()])
            order.append(chosen[is_wanted])
    chosen = np.concatenate(order)
    return ca.vcat(parts), rows[chosen], columns[chosen]


def estimated_entries(expression: Any, x: Any) -> float:
    """About how many entries the Jacobian has, from the pattern of a sample of its columns."""
    n = x.numel()
    sample = np.random.default_rng(0).choice(n, min(n, _SAMPLED_COLUMNS), replace=False)
    moves = type(x).sym("moves", sample.size)
    spread = ca.DM(ca.Sparsity.triplet(n, sample.size, sample.tolist(), range(sample.size)), 1.0)
    moved = ca.substitute(expression, x, x + ca.mtimes(spread, moves))
    counts = np.sort(np.diff(ca.jacobian_sparsity(moved, moves).colind()))
    return float(n * counts[: -_FULL_COLUMNS or None].mean()) if n > _FULL_COLUMNS else float(n * n)


def _places(pattern: Any) -> tuple[Indices, Indices]:
    starts = np.array(pattern.colind(), np.intp)
    return np.array(pattern.row(), np.intp), np.arange(starts.size - 1).repeat(np.diff(starts))


def _long_rows(rows: Indices, columns: Indices, count: int) -> Mask:
    """The rows for reverse sweeps: those over the length at which the fewest sweeps may suffice."""
    lengths = np.bincount(rows, minlength=count)

    def least_sweeps(limit: int) -> int:
        forward = lengths[lengths <= limit].max(initial=0)
        return int(forward + np.bincount(columns[lengths[rows] > limit]).max(initial=0))

    longest = int(lengths.max())
    limits = [longest >> halvings for halvings in range(longest.bit_length() + 1)]
    return np.asarray(lengths > min(limits, key=least_sweeps))


def _swept(
    expression: Any, x: Any, rows: Indices, columns: Indices, is_reverse: bool
) -> tuple[Any, Indices]:
    """The results of sweeps of one kind, and where these entries, of whole rows, are among them."""
    seeded, found = (rows, columns) if is_reverse else (columns, rows)
    shape = (x.numel(), expression.numel())[:: 1 if is_reverse else -1]
    used = np.bincount(seeded, minlength=shape[1]).nonzero()[0]
    colours = np.zeros(shape[1], np.intp)
    if 2 * np.bincount(found).max() >= used.size:  # a colouring could at best halve the sweeps
        colours[used] = np.arange(used.size)
    else:
        pattern = ca.Sparsity.triplet(*shape, found.tolist(), seeded.tolist())
        members, groups = _places(pattern.uni_coloring())
        colours[members] = groups
    sweeps = int(colours[used].max()) + 1
    seeds = ca.DM(ca.Sparsity.triplet(shape[1], sweeps, used.tolist(), colours[used].tolist()), 1.0)
    compressed = ca.densify(ca.jtimes(expression, x, type(x)(seeds), is_reverse))
    return ca.vec(compressed), colours[seeded] * shape[0] + found
