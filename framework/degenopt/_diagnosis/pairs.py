"""Complementarity pairs in their own terms.

Their products make MFCQ fail at every feasible point, which says nothing of the model. So a point
is diagnosed without the products, and with each side that is zero as an active constraint. The LICQ
of that problem is what is called MPCC-LICQ (Scheel and Scholtes, 2000).
"""

from contextlib import suppress
from typing import Any

import numpy as np
from attrs import evolve

from degenopt._arrays import Indices, Vector, largest, nonzeros
from degenopt._check import check_optimality
from degenopt._diagnosis.report import Finding
from degenopt._diagnosis.tables import Section, Table, counted, shortened
from degenopt._diagnosis.undefined import undefined_functions
from degenopt._errors import UndefinedError
from degenopt._local.branches import BranchConditions
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._local.refine import RADIUS
from degenopt._model import coerce
from degenopt._model.problem import Problem, nudged
from degenopt._run.result import Result
from degenopt._solve import solve

_MOST_ITERATIONS = 100  # from another solver's answer, whose sides may both be 10⁻⁴
_WORDS = {(True, False): "G", (False, True): "H", (True, True): "both", (False, False): "neither"}
_ORDER = "neither", "both", "G", "H"
_STATIONARITY = {
    "strong": "The point is strongly stationary: the problem's rows have multipliers.",
    "B": "The point is B-stationary: no branch leads down, but the products have no multipliers, "
    "so a solver that takes them for constraints cannot converge.",
}


class Branch:
    """The pairs at a point; or at the solution that a short run finds within 1% of it.

    Attributes
    ----------
    problem, x, y
        The problem without the products, and the point in it. Where some pair has no side that is
        zero, `problem` is None.
    zero
        For each pair by name, "G", "H", "both" or "neither".
    """

    def __init__(self, stated: Problem, given: Any, multipliers: Any) -> None:
        self.given = coerce.finite_vector("x", getattr(given, "x", given), stated.n)
        verdict, self.x = check_optimality(stated, given, multipliers), self.given
        if not verdict and (
            run := _nearby_solution(stated, self.x, verdict.constraint_multipliers)
        ):
            verdict, self.x = check_optimality(stated, run), run.x
        self.verdict, pairs = verdict, stated.pairs
        conditions = BranchConditions(stated, self.x, verdict.constraint_multipliers, DEFAULT_TOL)
        self.conditions = conditions
        self.y, self._sides = conditions.y.copy(), pairs.sides(conditions.at.values)
        reach = DEFAULT_TOL + conditions.rounding[pairs.entries]
        has_sign = pairs.least_sides(*stated.limits) >= 0
        is_zero = (self._sides <= reach) & ((self._sides >= -reach) | ~has_sign)
        is_zero[1] &= ~is_zero[0] | (self._sides[1] >= -reach[1])
        names = [stated.constraint_names[row] for row in pairs.products.tolist()]
        self.zero = {
            name: _WORDS[g, h] for name, (g, h) in zip(names, is_zero.T.tolist(), strict=True)
        }
        everything = stated.constraint_names + stated.variable_names
        self.side_names = {everything[at] for at in pairs.entries[is_zero].tolist()}
        self.problem: Problem | None = None
        if is_zero.any(axis=0).all():
            # Where they have multipliers as inequalities, biactive sides stay so.
            is_open = (
                is_zero.all(axis=0) & has_sign.all(axis=0) & (verdict.stationarity == "strong")
            )
            lower, upper = pairs.closed(*stated.limits, is_zero & ~is_open)
            rows, columns = _plain_variables(
                stated, self.x, pairs.entries[pairs.entries < stated.m]
            )
            is_repeated = lower[rows] == lower[stated.m + columns]  # no redundancy of the model's
            rows, columns = rows[is_repeated], stated.m + columns[is_repeated]
            self.side_names |= {everything[at] for at in columns.tolist()}
            np.minimum.at(upper, columns, upper[rows])
            lower[rows], upper[rows], self.y[rows] = -np.inf, np.inf, 0.0
            self.problem = stated.within(lower, upper)

    def named(self, word: str) -> list[str]:
        return [name for name, it in self.zero.items() if it == word]

    def second_order(self, found: Finding) -> Finding:
        """The branches' directions are fewer than the inequalities allow, more than equalities."""
        is_decided = found.verdict is (self.verdict.stationarity == "strong")
        if is_decided or not self.named("both"):
            return found
        evidence = "Biactive pairs make the critical cone a union of faces, which was not searched."
        return evolve(found, verdict=None, evidence=evidence, advice="", weights={})

    def section(self, licq: bool | None) -> Section:
        rows = [
            (name, word, f"{g + 0.0:.4g}", f"{h + 0.0:.4g}")
            for (name, word), (g, h) in zip(self.zero.items(), self._rounded_sides(), strict=True)
        ]
        rows.sort(key=lambda row: _ORDER.index(row[1]))
        parts: list[str | Table] = [Table(("pair", "zero side", "G", "H"), rows)]
        if biactive := self.named("both"):
            parts.append(
                f"Biactive ({len(biactive)}): {shortened(biactive)}. Branches meet here, and a "
                "change in the data can move the solution to either."
            )
        if licq is not None:
            parts.append(
                f"MPCC-LICQ {'holds' if licq else 'fails'}. This and the conditions below are "
                "those of the constraints and the sides that are zero, without the products."
            )
        if self.verdict.stationarity:
            parts.append(_STATIONARITY[self.verdict.stationarity])
        violated = self.named("neither")
        headline = f"Neither side is zero in {shortened(violated, most=3)}." * bool(violated)
        return Section(f"Complementarity: {counted(len(rows), 'pair')}", parts, headline)

    def _rounded_sides(self) -> list[list[float]]:
        found: list[list[float]] = (self._sides * (np.abs(self._sides) > DEFAULT_TOL)).T.tolist()
        return found


def branch_at(stated: Problem, given: Any, multipliers: Any) -> Branch | None:
    """None without pairs, or where a function is undefined."""
    x = coerce.finite_vector("x", getattr(given, "x", given), stated.n)
    if not stated.pairs or undefined_functions(stated, x):
        return None
    return Branch(stated, given, multipliers)


def _nearby_solution(problem: Problem, x: Vector, y: Vector) -> Result | None:
    with suppress(UndefinedError):
        run = solve(problem, x0=x, multipliers=y, max_iterations=_MOST_ITERATIONS)
        if run.success and largest((run.x - x) / np.maximum(1.0, np.abs(x))) <= RADIUS:
            return run
    return None


def _plain_variables(problem: Problem, x: Vector, rows: Indices) -> tuple[Indices, Indices]:
    """Those of the rows that are just one variable, here and at a generic point; and which."""
    there = nudged(problem, x, RADIUS)
    places, columns, _ = nonzeros(problem.jacobian(there)[rows])
    is_plain = np.bincount(places)[places] == 1
    for at in (x, there):
        is_plain &= problem.constraints(at)[rows[places]] == at[columns]
    return rows[places[is_plain]], columns[is_plain]
