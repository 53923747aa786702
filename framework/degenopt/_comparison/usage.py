"""A run's usage as the text of one cell, and what all the cells say of a chosen component."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

from degenopt._comparison.store import Row
from degenopt._errors import ComponentWarning
from degenopt._method.chosen import complaint
from degenopt._method.usage import Usage, label_of


def usage_text(usage: dict[str, Usage]) -> str:
    """ROLE.COMPONENT=CALLS/FAILURES for each component, separated by spaces."""
    return " ".join(
        f"{role}.{name}={it.calls}/{it.failures}"
        for role, total in usage.items()
        for name, it in total.components.items()
    )


def factorizations(row: Row) -> int | None:
    """Those that the method made, without the verdict's; None for a peer."""
    counts = re.findall(r"\blinear_solver\.\S+=(\d+)/", row.get("usage", ""))
    return sum(map(int, counts)) if counts else None


def warn_of_idle(method: str, chosen: dict[str, Any], rows: Iterable[Row]) -> None:
    """Warn of a component that had no effect on any problem, since the rows would mislead."""
    text = " ".join(row["usage"] for row in rows if row["method"] == method)
    for role, choice in chosen.items():
        label = label_of(choice)
        cells = re.findall(rf"\b{role}\.{re.escape(label)}=(\d+)/(\d+)", text)
        total = Usage(sum(int(it[0]) for it in cells), sum(int(it[1]) for it in cells))
        if cells and (fault := complaint(role, label, total)):
            warnings.warn(f"in {method}, {fault}", ComponentWarning, stacklevel=3)
