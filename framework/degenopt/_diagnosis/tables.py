"""Sections of a report, and how a long list of names is folded to fit one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from attrs import frozen

Row = tuple[str, ...]

SHOWN = 6  # names in a sentence
_MOST_LINES = 12  # of a table, before it is folded
_MOST_TABLES = 3  # of a section in an abridged report


@frozen
class Table:
    """Rows that begin with a name, the most telling first."""

    header: Row
    rows: Sequence[Row]

    def lines(self, everything: bool) -> tuple[list[Row], int]:
        """The rows to show, and how many names they leave out.

        A family is folded into one row, which has the cells of its first member.
        """
        if everything or len(self.rows) <= _MOST_LINES:
            return list(self.rows), 0
        families: dict[str, list[Row]] = defaultdict(list)
        for row in self.rows[1:]:
            families[family(row[0])].append(row)
        shown, hidden = [self.rows[0]], 0
        for name, rows in families.items():
            if len(shown) == _MOST_LINES:
                hidden += len(rows)
            elif len(rows) == 1:
                shown.append(rows[0])
            else:
                shown.append((f"{name} ({len(rows)})", *rows[0][1:]))
        return shown, hidden


@frozen
class Section:
    """A part of the report. `headline` is what the opening says of it, if it is a fault."""

    title: str
    parts: Sequence[str | Table]
    headline: str = ""

    def shown(self, everything: bool) -> Sequence[str | Table]:
        """The parts, with no more than a few of many tables."""
        tables = [at for at, part in enumerate(self.parts) if isinstance(part, Table)]
        if everything or len(tables) <= _MOST_TABLES:
            return self.parts
        rest = [part for part in self.parts[tables[_MOST_TABLES] :] if isinstance(part, str)]
        return [
            *self.parts[: tables[_MOST_TABLES]],
            more(counted(len(tables) - _MOST_TABLES, "more set")),
            *rest,
        ]


def more(what: str) -> str:
    return f"and {what}; --all, or report(everything=True), shows everything"


def names_table(header: str, names: Iterable[str]) -> Table:
    return Table((header,), [(name,) for name in names])


def family(name: str) -> str:
    """The name with a star for each index."""
    return re.sub(r"\[[^\]]*\]", "[*]", name)


class Suspicion:
    """A key that sorts first the constraint that its author most likely added by hand.

    That is one near the top of the model's hierarchy, in no large family, and stated late.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._places = {name: at for at, name in enumerate(names)}
        self._sizes = Counter(map(family, names))

    def __call__(self, name: str) -> tuple[int, int, int]:
        return family(name).count("."), self._sizes[family(name)], -self._places.get(name, 0)

    def stands_out(self, names: Sequence[str]) -> bool:
        """Whether the first of these sorted names leads by more than its place in the model."""
        return len(names) == 1 or self(names[0])[:2] < self(names[1])[:2]


def shortened(items: Sequence[str], total: int | None = None, most: int = SHOWN) -> str:
    hidden = (len(items) if total is None else total) - min(most, len(items))
    return ", ".join(items[:most]) + (f" and {hidden} more" if hidden else "")


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count} {noun if count == 1 else plural}"
