"""All of a file's expressions as one array of nodes in prefix order, checked without recursion."""

from typing import Any

import numpy as np

from degenopt._arrays import Indices, Vector
from degenopt._nl.operators import COUNTED, OPERATORS, UNSUPPORTED
from degenopt._nl.records import UNTAGGED, Records, spans

MAX_DEPTH = 1_000_000  # nested operators, beyond which a file is taken to be damaged
VARIABLE, CONSTANT = -1, -2  # the codes of leaves; an operator has its own

_ARITIES = np.array([OPERATORS.get(code, (0,))[0] for code in range(max(OPERATORS) + 2)])
_IS_CONSTANT = np.isin(np.arange(256), list(b"nls"))


class Expressions:
    """The expressions that fill the records from each start to its stop.

    Attributes
    ----------
    codes, arities, values
        For each node: what it is; its number of operands; a variable's index or a constant.
    ends
        For each node, the first one after all its operands.
    roots
        The first node of each expression.
    """

    def __init__(self, records: Records, starts: Indices, stops: Indices, known_from: Indices):
        """`known_from` has, for each variable and defined variable, the record that may use it."""
        self._records = records
        at = spans(starts, stops - starts)
        self._at = at = at[records.tags[at] != UNTAGGED]
        tags = records.tags[at]
        is_constant, is_variable = _IS_CONSTANT[tags], tags == ord("v")
        self.codes, self.arities = np.where(is_constant, CONSTANT, VARIABLE), np.zeros_like(at)
        self.values: Vector = np.zeros(at.size)

        [constants] = records.fields(where := at[is_constant], "d")
        records.refuse(np.isnan(constants), where, lambda _: "a constant is NaN")
        self.values[is_constant] = constants
        [indices] = records.fields(where := at[is_variable], "i")
        require_known(records, where, indices, known_from)
        self.values[is_variable] = indices
        is_operator = ~(is_constant | is_variable)
        counted = self._read_operators(is_operator.nonzero()[0])

        self.roots: Indices = at.searchsorted(starts)
        self.ends = _subtree_ends(self.arities)
        self._require_whole(starts, stops, counted)
        if at.size > MAX_DEPTH:
            depths = covering(is_operator.nonzero()[0], self.ends[is_operator], at.size)
            message = f"an expression is nested over {MAX_DEPTH:,} levels deep"
            records.refuse(depths > MAX_DEPTH, at, lambda _: message)

    def _read_operators(self, nodes: Indices) -> Indices:
        """Returns the records that hold a number of operands."""
        records, at = self._records, self._at[nodes]
        [codes] = records.fields(at, "i")
        arities = _ARITIES[codes.clip(-1, _ARITIES.size - 1)]

        def unsupported(k: int) -> str:
            name = f" ({UNSUPPORTED[codes[k]]})" if codes[k] in UNSUPPORTED else ""
            return f"operator o{codes[k]}{name} is not supported"

        records.refuse(arities == 0, at, unsupported)
        is_counted = arities == COUNTED
        [counts] = records.fields(counted := at[is_counted] + 1, "i", is_tagged=False)
        records.refuse(
            counts < 1,
            counted,
            lambda k: f"operator o{codes[is_counted][k]} cannot have {counts[k]} operands",
        )
        arities[is_counted] = np.minimum(counts, records.end)
        self.codes[nodes], self.arities[nodes] = codes, arities
        return np.asarray(counted)

    def _require_whole(self, starts: Indices, stops: Indices, counted: Indices) -> None:
        """Each expression must end where the next segment begins, and have no stray number."""
        records, limits = self._records, np.append(self.roots[1:], self._at.size)
        ends = np.append(self.ends, self._at.size + 1)[self.roots]
        is_short = (ends > limits) | (self.roots == limits)

        def expected_node(at: int) -> str:
            if at == records.end:
                return "the file is cut off in an expression"
            return (
                f"expected an operator, variable or number, found {records.first_character(at)!r}"
            )

        if (stops - starts).sum() > self._at.size + counted.size:
            stray = np.setdiff1d(spans(starts, stops - starts), np.r_[self._at, counted])[0]
            raise records.error(stray, expected_node(stray))
        records.refuse(is_short, stops, lambda k: expected_node(stops[k]))
        if (ends < limits).any():
            surplus = self._at[ends[(ends < limits).argmax()]]
            raise records.error(surplus, not_a_segment(records, surplus))


def build(codes: list[int], arities: list[int], leaves: list[Any]) -> list[Any]:
    """The CasADi expressions for a run of whole expressions' nodes. It uses up the leaves."""
    stack: list[Any] = []
    for code, count in zip(reversed(codes), reversed(arities), strict=True):
        if count:
            stack[-count:] = [OPERATORS[code][1](*stack[: -count - 1 : -1])]
        else:
            stack.append(leaves.pop())
    return stack[::-1]


def require_known(records: Records, at: Indices, indices: Indices, known_from: Indices) -> None:
    """The last entry of `known_from` is for the indices that do not exist."""
    is_unknown = known_from[indices.clip(-1, known_from.size - 1)] > at
    records.refuse(
        is_unknown, at, lambda k: f"variable {indices[k]} does not exist or is not yet defined"
    )


def not_a_segment(records: Records, at: int) -> str:
    return f"expected the start of a segment, found {records.first_character(at)!r}"


def covering(starts: Indices, stops: Indices, size: int) -> Indices:
    """For each index below `size`, in how many of these ranges it lies."""
    changes = np.bincount(starts, minlength=size + 2) - np.bincount(stops, minlength=size + 2)
    return np.asarray(changes[:size].cumsum())


def _subtree_ends(arities: Indices) -> Indices:
    """A subtree ends where the count of operands still owed first falls below that at its root.

    One that never ends gets an end beyond all nodes.
    """
    size = arities.size + 1
    owed = np.zeros(size, np.intp)
    (arities - 1).cumsum(out=owed[1:])
    ends, operators = np.arange(1, size), arities.nonzero()[0]
    keys = owed * size + np.arange(size)
    wanted, keys = keys[operators] - size, np.sort(keys)
    found = keys[keys.searchsorted(wanted)] - wanted + operators
    ends[operators] = np.minimum(found, size)
    return ends
