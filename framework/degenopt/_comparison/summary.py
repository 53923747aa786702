"""What a comparison's rows add up to."""

import math
import os
from collections import defaultdict
from pathlib import Path
from typing import Self

import numpy as np
from attrs import frozen

from degenopt._arrays import Vector
from degenopt._comparison.store import Row, read_rows
from degenopt._comparison.trial import FALSE, SHARP, SOLVED
from degenopt._comparison.usage import factorizations
from degenopt._errors import InputError, unknown

_MEASURES = ("seconds", "iterations", "whole", "calls", "factorizations")
_NOT_MEASURED = {
    "whole": "rows of format 1 have no time for reading",
    "calls": "they are counted only with derivatives='first' or 'none'",
    "factorizations": "peers do not report them, nor do rows of format 1",
}


@frozen(repr=False)
class Comparison:
    """One row for each problem, method and start; `pandas.DataFrame` takes them."""

    rows: list[Row]

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> Self:
        """All the rows stored in a comparison's folder."""
        return cls(read_rows(Path(folder, "rows.csv")))

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(row["method"] for row in self.rows))

    def _solved(self) -> dict[tuple[str, int], dict[str, Row]]:
        """For each problem and start, the rows of the methods that solved it."""
        cases: dict[tuple[str, int], dict[str, Row]] = defaultdict(dict)
        for row in self.rows:
            solvers = cases[row["problem"], row["start"]]
            if row["error"] <= SOLVED:
                solvers[row["method"]] = row
        return cases

    def summary(self) -> list[Row]:
        """Counts for each set of problems and method.

        `solved` means a KKT error within 1e-6; `sharp` one within 1e-9, with complementarity as
        min(multiplier, slack), in that run or in one at a tighter tolerance; `best` an
        objective within 1e-3 of the best that any method found; `false` a claim of success at
        an error over 1e-4. `iterations` and `time` are geometric means of the ratio to Ipopt, or
        else to the first method, where both solved the problem. So are `whole`, which adds the
        time for reading, and `calls` where they were counted.
        """
        cases, groups = self._solved(), defaultdict(list)
        for row in self.rows:
            groups[row["problem"].rpartition("/")[0], row["method"]].append(row)
        reference = "ipopt" if "ipopt" in self.methods else next(iter(self.methods), "")
        lines, columns = [], {"iterations": "iterations", "time": "seconds", "whole": "whole"}
        if any(row.get("calls") for row in self.rows):
            columns["calls"] = "calls"
        for (group, method), rows in groups.items():
            solved = [
                (it, cases[it["problem"], it["start"]]) for it in rows if it["error"] <= SOLVED
            ]
            pairs = [(row, rivals[reference]) for row, rivals in solved if reference in rivals]
            lines.append(
                {
                    "set": group,
                    "method": method,
                    "of": len(rows),
                    "solved": len(solved),
                    "sharp": sum(row["sharp_error"] <= SHARP for row in rows),
                    "best": sum(_is_best(row, rivals) for row, rivals in solved),
                    "false": sum(row["claimed"] and row["error"] > FALSE for row in rows),
                    **{name: _mean_ratio(pairs, measure) for name, measure in columns.items()},
                }
            )
        return lines

    def performance_ratios(self, measure: str = "seconds") -> dict[str, Vector]:
        """Each method's cost on each problem over the least cost there; infinite if unsolved.

        The measure is "seconds", "whole", "iterations", "calls" or "factorizations". One that was
        not measured for some method is an error.
        """
        if measure not in _MEASURES:
            raise unknown("measure", measure, _MEASURES)
        if lacking := methods_without(self.rows, measure):
            raise InputError(
                f"{measure} was not measured for {', '.join(lacking)}: {_NOT_MEASURED[measure]}"
            )
        ratios: dict[str, list[float]] = {method: [] for method in self.methods}
        for solvers in self._solved().values():
            costs = {method: _cost(row, measure) for method, row in solvers.items()}
            for method, found in ratios.items():
                found.append(costs[method] / min(costs.values()) if method in costs else math.inf)
        return {method: np.array(found) for method, found in ratios.items()}

    def __repr__(self) -> str:
        if not (lines := self.summary()):
            return "no rows"
        table = [list(lines[0]), *([str(cell) for cell in line.values()] for line in lines)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        sides = "<<" + ">" * len(widths)
        return "\n".join(
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(row, sides, widths, strict=False)
            )
            for row in table
        )


def methods_without(rows: list[Row], measure: str) -> list[str]:
    """Those that have an answer whose cost in this measure is unknown."""

    def is_measured(row: Row) -> bool:
        if measure == "factorizations":
            return factorizations(row) is not None
        return (
            measure not in _NOT_MEASURED
            or row.get({"whole": "reading"}.get(measure, measure), 0) > 0
        )

    answered = (row for row in rows if row["error"] < math.inf)
    return list(dict.fromkeys(row["method"] for row in answered if not is_measured(row)))


def _cost(row: Row, measure: str) -> float:
    if measure == "factorizations":
        return max(factorizations(row) or 0, 1)
    if measure == "whole":
        return _cost(row, "seconds") + float(row.get("reading", 0.0))
    return float(row[measure] + 1 if measure == "iterations" else max(row[measure], 1e-9))


def _mean_ratio(pairs: list[tuple[Row, Row]], measure: str) -> float:
    logarithms = [math.log(_cost(a, measure) / _cost(b, measure)) for a, b in pairs]
    return round(math.exp(sum(logarithms) / len(pairs)), 2) if pairs else math.nan


def _is_best(row: Row, rivals: dict[str, Row]) -> bool:
    sign = -1.0 if row["maximize"] else 1.0
    least = min(sign * rival["objective"] for rival in rivals.values())
    return bool(sign * row["objective"] <= least + 1e-3 * max(1.0, abs(least)))
