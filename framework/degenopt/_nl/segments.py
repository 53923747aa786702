"""The segments after the header, read a kind at a time and checked against each other."""

from typing import NamedTuple

import numpy as np

from degenopt._arrays import Indices, Vector
from degenopt._errors import CrossedLimitsError, InputError
from degenopt._nl.expressions import Expressions, not_a_segment, require_known
from degenopt._nl.header import Header
from degenopt._nl.records import UNTAGGED, Records, spans

_SOS_SUFFIXES = (b"sosno", b"sos", b"sosref")
_IS_HEAD = ~np.isin(np.arange(256), [UNTAGGED, *b"ovnls"])
_TAGS = b"COVJGSbrxdk"
# For each kind of limit: its fields, and which of them are the lower and the upper limit.
_LIMITS = ("dd", 0, 1), ("d", None, 0), ("d", 0, None), ("", None, None), ("d", 0, 0)
_COMPLEMENT = 5  # the code, in the r segment, of a complementarity condition
_BOTH_BOUNDS = 3  # its flag has a bit for each bound of the variable


class IndexedValues(NamedTuple):
    """Pairs of an index and a value, each with the number of its segment."""

    rows: Indices
    columns: Indices
    values: Vector


_NO_ENTRIES = IndexedValues(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


class Segments:
    """All that a .nl file says, known to be complete and consistent.

    Attributes
    ----------
    expressions, kinds, numbers
        The expressions in the file's order, with the tag and the number of each one's segment.
    definitions
        The linear parts of the defined variables.
    complements
        For each complementarity row, its variable, and a flag for the bounds that it complements:
        1 for the lower, 2 for the upper, 3 for both.
    """

    def __init__(self, header: Header, records: Records) -> None:
        self.header, self._records = header, records
        heads = _IS_HEAD[records.tags].nonzero()[0]
        if records.end and not (heads.size and heads[0] == 0):
            raise records.error(0, not_a_segment(records, 0))
        self._heads, self._stops = heads, np.append(heads[1:], records.end)[: heads.size]
        self._tags = records.tags[heads]
        present = set(np.bincount(self._tags).nonzero()[0].tolist())
        for tag in present.difference(_TAGS):
            at = heads[self._tags == tag][0]
            raise records.error(at, not_a_segment(records, at))
        self._present = present

        n, m = header.variables, header.constraints
        self._read_expressions()
        self.jacobian, self.gradients = self._linear("J", m), self._linear("G", header.objectives)
        self.x0 = self._values("x", n)
        duals = self._values("d", m)
        self.duals: Vector | None = duals if duals.any() else None
        self.complements: dict[int, tuple[int, int]] = {}
        self.bounds, self.ranges = self._limits("b", n), self._limits("r", m)
        self.scaling_factors = [np.full(it, np.nan) for it in (n, m, max(header.objectives, 1))]
        for head, stop in zip(*self._segments("S"), strict=True):
            self._suffix(np.array([head]), np.array([stop]))
        self._check_complete(self._column_ends())

    def _segments(self, tag: str) -> tuple[Indices, Indices]:
        """The first record of each segment with this tag, and the first one after it."""
        chosen = (self._tags == ord(tag)).nonzero()[0]
        if tag in "brxdk" and chosen.size > 1:
            raise self._records.error(self._heads[chosen[1]], f"segment {tag} appears twice")
        return self._heads[chosen], self._stops[chosen]

    def _claim(self, tag: str, at: Indices, numbers: Indices, start: int, stop: int) -> None:
        is_beyond = (numbers < start) | (numbers >= stop)
        self._records.refuse(
            is_beyond, at, lambda k: f"segment {tag}{numbers[k]} is beyond the header's counts"
        )
        self._records.refuse(
            _is_repeat(numbers), at, lambda k: f"segment {tag}{numbers[k]} appears twice"
        )

    def _body(
        self, heads: Indices, counts: Indices, stops: Indices | None, format: str
    ) -> tuple[Indices, list[Vector]]:
        """The records that follow each head, and their fields. With `stops`, no more may follow."""
        records = self._records
        at = spans(heads + 1, np.minimum(counts, records.end - heads))
        fields = records.fields(at, format, is_tagged=False)
        if stops is not None:
            ends = heads + 1 + counts
            records.refuse(ends < stops, ends, lambda k: not_a_segment(records, ends[k]))
        return at, fields

    def _pairs(
        self, heads: Indices, counts: Indices, stops: Indices | None, size: int, format: str = "id"
    ) -> tuple[Indices, IndexedValues]:
        """Records of an index below `size`, distinct within its segment, and a finite value."""
        records = self._records
        records.refuse(
            (counts < 0) | (counts > size),
            heads,
            lambda k: f"a segment cannot hold {counts[k]} of {size} entries",
        )
        at, (indices, values) = self._body(heads, counts, stops, format)
        owners = np.arange(heads.size).repeat(counts)
        is_bad = (indices < 0) | (indices >= size) | _is_repeat(owners * size + indices)
        records.refuse(is_bad, at, lambda k: f"index {indices[k]} is repeated or not below {size}")
        records.refuse(
            ~np.isfinite(values), at, lambda k: f"expected a finite number, found {values[k]}"
        )
        return at, IndexedValues(owners, indices, values)

    def _read_expressions(self) -> None:
        records, header, tags = self._records, self.header, self._tags
        n, size = header.variables, header.variables + header.defined_variables
        starts, numbers = self._heads + 1, np.zeros(tags.size, np.intp)
        known_from = np.zeros(size + 1, np.intp)
        known_from[n:] = records.end + 1

        is_row, is_objective, is_definition = (tags == ord(tag) for tag in "COV")
        [numbers[is_row]] = records.fields(at := self._heads[is_row], "i")
        self._claim("C", at, numbers[is_row], 0, header.constraints)
        numbers[is_objective], senses = records.fields(at := self._heads[is_objective], "ii")
        self._claim("O", at, numbers[is_objective], 0, header.objectives)
        records.refuse(
            (senses < 0) | (senses > 1),
            at,
            lambda k: f"an objective's sense must be 0 or 1, found {senses[k]}",
        )
        self.maximized = set(numbers[is_objective][senses == 1].tolist())
        self.definitions = _NO_ENTRIES
        if ord("V") in self._present:
            defined, counts, _ = records.fields(at := self._heads[is_definition], "iii")
            self._claim("V", at, defined, n, size)
            numbers[is_definition], known_from[defined] = defined, self._stops[is_definition]
            where, entries = self._pairs(at, counts, None, size)
            require_known(records, where, entries.columns, known_from)
            self.definitions = entries._replace(rows=defined[entries.rows])
            starts[is_definition] += counts

        chosen = is_row | is_objective | is_definition
        self.kinds, self.numbers = tags[chosen], numbers[chosen]
        self.expressions = Expressions(records, starts[chosen], self._stops[chosen], known_from)

    def _linear(self, tag: str, rows: int) -> IndexedValues:
        if ord(tag) not in self._present:
            return _NO_ENTRIES
        heads, stops = self._segments(tag)
        numbers, counts = self._records.fields(heads, "ii")
        self._claim(tag, heads, numbers, 0, rows)
        _, entries = self._pairs(heads, counts, stops, self.header.variables)
        return entries._replace(rows=numbers[entries.rows])

    def _values(self, tag: str, size: int) -> Vector:
        values = np.zeros(size)
        if ord(tag) in self._present:
            heads, stops = self._segments(tag)
            _, entries = self._pairs(heads, self._records.fields(heads, "i")[0], stops, size)
            values[entries.columns] = entries.values
        return values

    def _suffix(self, head: Indices, stop: Indices) -> None:
        records = self._records
        [kind], count = records.fields(head, "iis")
        name = records.names.get(int(head[0]))
        if name in _SOS_SUFFIXES:
            raise records.error(head[0], "special ordered sets are not supported")
        format, target = "id" if kind & 4 else "ii", kind & 3
        if name != b"scaling_factor" or target >= len(self.scaling_factors):
            self._body(head, np.maximum(count, 0), stop, format)
            return
        factors = self.scaling_factors[target]
        at, (_, indices, values) = self._pairs(head, count, stop, factors.size, format)
        records.refuse(
            values < 0, at, lambda k: f"a scaling_factor cannot be negative, found {values[k]}"
        )
        factors[indices] = np.where(values, values, np.nan)  # to AMPL, 0 is a suffix not set

    def _column_ends(self) -> Vector | None:
        heads, stops = self._segments("k")
        if not heads.size:
            return None
        [count], wanted = self._records.fields(heads, "i"), self.header.variables - 1
        if count[0] != wanted:
            raise self._records.error(heads[0], f"segment k must have {wanted} entries")
        return self._body(heads, count, stops, "i")[1][0]

    def _limits(self, segment: str, count: int) -> Vector:
        records, (heads, stops) = self._records, self._segments(segment)
        if not heads.size:
            return np.zeros((2, 0))
        records.fields(heads, "")
        at = np.arange(heads[0] + 1, min(heads[0] + count, records.end) + 1)
        kinds = np.where(records.tags[at] == UNTAGGED, records.numbers[records.offsets[at]], -1)
        limits, is_left = np.empty((2, at.size)), np.ones(at.size, bool)
        limits[0], limits[1] = -np.inf, np.inf
        kinds[at >= records.end] = -1
        for kind, (format, *places) in enumerate(_LIMITS):
            if (chosen := (kinds == kind).nonzero()[0]).size:
                is_left[chosen], (_, *fields) = False, records.fields(at[chosen], f"i{format}")
                for side, place in enumerate(places):
                    if place is not None:
                        limits[side, chosen] = fields[place]
        if segment == "r" and (chosen := (kinds == _COMPLEMENT).nonzero()[0]).size:
            is_left[chosen] = False
            self._complements(at[chosen], chosen)

        def unexpected(k: int) -> str:
            if at[k] == records.end:
                return f"the file is cut off in segment {segment}"
            return f"expected a kind of limit, found {records.first_character(at[k])!r}"

        records.refuse(is_left, at, unexpected)
        if (end := heads[0] + count + 1) < stops[0]:
            raise records.error(end, not_a_segment(records, end))
        low, high = limits
        for k in (~(low <= high) | (low == np.inf) | (high == -np.inf)).nonzero()[0][:1]:
            cause = f"no value lies between lower limit {low[k]} and upper {high[k]}"
            is_damaged = np.isnan(limits[:, k]).any()
            raise records.error(at[k], cause, InputError if is_damaged else CrossedLimitsError)
        return limits

    def _complements(self, at: Indices, rows: Indices) -> None:
        _, flags, variables = self._records.fields(at, "iii")
        self._records.refuse(
            (flags < 0) | (flags > _BOTH_BOUNDS),
            at,
            lambda k: f"a complementarity row has the flag {flags[k]}, not one of 0 to 3",
        )
        self._records.refuse(
            (variables < 1) | (variables > self.header.variables),
            at,
            lambda k: f"a row complements variable {variables[k]}, which is absent",
        )
        complemented = zip((variables - 1).tolist(), flags.tolist(), strict=True)
        self.complements = dict(zip(rows.tolist(), complemented, strict=True))

    def _check_complete(self, column_ends: Vector | None) -> None:
        header, records = self.header, self._records
        for what, found, promised in (
            ("constraints", np.count_nonzero(self.kinds == ord("C")), header.constraints),
            ("objectives", np.count_nonzero(self.kinds == ord("O")), header.objectives),
            ("constraint limits", self.ranges.shape[1], header.constraints),
            ("variable bounds", self.bounds.shape[1], header.variables),
            ("Jacobian entries", self.jacobian.values.size, header.jacobian_entries),
            ("gradient entries", self.gradients.values.size, header.gradient_entries),
        ):
            if found != promised:
                raise records.error(
                    records.end,
                    f"the file is cut off or inconsistent: it has {found} {what}, "
                    f"and its header promises {promised}",
                )
        counts = np.bincount(self.jacobian.columns, minlength=header.variables)
        if column_ends is not None and (column_ends != counts.cumsum()[:-1]).any():
            message = "the file is inconsistent: segment k contradicts segments J"
            raise records.error(records.end, message)


def _is_repeat(keys: Indices) -> Vector:
    """Which keys have come before. Writers mostly sort them, which is quick to see."""
    is_repeat = np.zeros(keys.size, bool)
    if keys.size > 1 and (keys[1:] <= keys[:-1]).nonzero()[0].size:
        order = keys.argsort(kind="stable")
        is_repeat[order[1:]] = keys[order[1:]] == keys[order[:-1]]
    return is_repeat
