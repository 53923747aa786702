"""A .nl file's body as a table of records, which is the same for text and binary files."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen

from degenopt._arrays import Indices, Mask, Vector
from degenopt._errors import InputError

UNTAGGED, MALFORMED = 0, -1  # the tag of a record that begins with a number; its count if it is bad
_WORDS = {"i": "an integer", "d": "a number", "s": "a name"}


@frozen(eq=False)
class Records:
    """Each record has a tag and some numbers, which all lie in one array.

    A last record without either stands for the end of the file.

    Attributes
    ----------
    offsets, counts
        Where each record's numbers begin, and how many they are.
    names
        The word that ends each S record.
    place, text
        For a record: its file and line, or byte; and how it is written, without the tag.
    """

    tags: Vector
    offsets: Indices
    counts: Indices
    numbers: Vector
    names: dict[int, bytes]
    place: Callable[[int], str]
    text: Callable[[int], str]

    @property
    def end(self) -> int:
        return int(self.tags.size - 1)

    def error(self, at: Any, cause: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.place(int(at))}: {cause}")

    def refuse(self, is_bad: Mask, at: Indices, cause: Callable[[int], str]) -> None:
        """Raise an error for the first of these records that is bad, given its place among them."""
        if is_bad.size and is_bad[is_bad.argmax()]:  # much faster than any() when short
            raise self.error(at[first := int(is_bad.argmax())], cause(first))

    def first_character(self, at: int) -> str:
        return chr(self.tags[at]) if self.tags[at] else self.text(at)[:1]

    def fields(self, at: Indices, format: str, is_tagged: bool = True) -> list[Vector]:
        """A column for each letter of the format: i(nteger) or d(ouble). s(tring) has none."""
        kinds, offsets = format.rstrip("s"), self.offsets[at]
        is_bad = self.counts[at] != len(kinds)
        if not is_tagged:
            is_bad |= self.tags[at] != UNTAGGED
        columns = []
        for k, kind in enumerate(kinds):
            column = self.numbers.take(offsets + k if k else offsets, mode="clip")
            if kind == "i":
                column, numbers = column.astype(np.intp), column
                is_bad |= column != numbers
            columns.append(column)
        self.refuse(is_bad, at, lambda k: self._expected(int(at[k]), format, is_tagged))
        return columns

    def _expected(self, at: int, format: str, is_tagged: bool) -> str:
        if at == self.end:
            return "the file is cut off"
        wanted = " and ".join(_WORDS[kind] for kind in format) or "nothing more"
        tag = chr(self.tags[at]) if self.tags[at] and not is_tagged else ""
        return f"expected {wanted}, found {(tag + self.text(at))[:40]!r}"


def spans(starts: Indices, counts: Indices) -> Indices:
    """The ranges that begin at `starts`, one after another."""
    ends = counts.cumsum()
    return np.asarray(
        (starts - ends + counts).repeat(counts) + np.arange(ends[-1] if ends.size else 0)
    )
