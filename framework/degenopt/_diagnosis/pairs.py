"""Complementarity pairs in their own terms.

Their products make MFCQ fail at every feasible point, which says nothing of the model. So a point
is diagnosed without the products, and with each side that is zero as an active constraint. The LICQ
of that problem is what is called MPCC-LICQ (Scheel and Scholtes, 2000).
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import evolve
from scipy import sparse

from degenopt._arrays import Indices, Vector, largest, row_sizes
from degenopt._check import check_optimality
from degenopt._diagnosis.report import Finding
from degenopt._diagnosis.tables import Section, Table, counted, shortened
from degenopt._diagnosis.undefined import undefined_functions
from degenopt._errors import UndefinedError
from degenopt._local.branches import BranchConditions
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._local.refine import RADIUS
from degenopt._model import coerce
from degenopt._model.points import nudged
from degenopt._model.problem import Problem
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
    at_the_corner, x, y, biactive
        The problem without the products, the point in it, and the biactive pairs that it leaves
        open. Where they have multipliers as inequalities, biactive sides stay so.
    without_repeats, y_without_repeats, biactive_without_repeats
        The same with a variable's bound in place of each side that only repeats it, which is no
        redundancy of the model's. The problem is None where some pair has no side that is zero.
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
        self.y, self._sides = conditions.y, pairs.sides(conditions.at.values)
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
        is_relaxed = verdict.kkt_error <= DEFAULT_TOL and conditions.is_strong
        self.at_the_corner = conditions.at_the_corner(is_relaxed)
        self.biactive = pairs.chosen(conditions.is_biactive & conditions.has_signs & is_relaxed)

        (lower, upper), standing_for = self.at_the_corner.limits, np.arange(len(everything))
        lower, upper, self.y_without_repeats = lower.copy(), upper.copy(), self.y.copy()
        for side, variable, bound in _repeated_bounds(stated, self.x, pairs.entries[is_zero]):
            if lower[side] == upper[side]:
                lower[variable] = upper[variable] = bound
            lower[side], upper[side], self.y_without_repeats[side] = -np.inf, np.inf, 0.0
            standing_for[side] = variable
            self.side_names.add(everything[variable])
        self.without_repeats = stated.within(lower, upper) if is_zero.any(axis=0).all() else None
        entries = standing_for[self.biactive.entries]
        self.biactive_without_repeats = evolve(self.biactive, entries=entries)
        self.biactive_entries = standing_for[pairs.entries[:, conditions.is_biactive]]

    def named(self, word: str) -> list[str]:
        return [name for name, it in self.zero.items() if it == word]

    def second_order(self, found: Finding, searched: int) -> Finding:
        """Where fewer than all biactive pairs were `searched`, some directions were left out."""
        if searched >= len(self.named("both")) or found.verdict is False:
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


def _repeated_bounds(
    problem: Problem, x: Vector, sides: Indices
) -> Iterator[tuple[int, int, float]]:
    """Each row among these entries of (c, x) that rises and falls with one variable at a bound.

    It may do so through an equality between two variables, such as Pyomo adds to a pair.
    That variable's entry and its bound come with it.
    """
    m, (lower, upper), identity = problem.m, problem.limits, sparse.eye_array(problem.n)
    here, there = (
        sparse.csr_array(sparse.vstack((sparse.csr_array(problem.jacobian(it)), identity)))
        for it in (x, nudged(problem, x, RADIUS))
    )
    here.eliminate_zeros()
    counts = np.diff(here.indptr) * (row_sizes(sparse.csr_array(here - there)) == 0)
    aliases: dict[int, tuple[int, float]] = {}
    for at in here.indptr[:-1][(counts == 2) & (lower == upper)].tolist():
        (j, k), ratio = here.indices[at : at + 2].tolist(), -here.data[at] * here.data[at + 1]
        aliases[j], aliases[k] = (k, ratio), (j, ratio)
    for side in sides[(sides < m) & (counts[sides] == 1)].tolist():
        column, slope = int(here.indices[at := here.indptr[side]]), here.data[at]
        slope *= 1.0 if np.isfinite(lower[side]) else -1.0
        other, ratio = aliases.get(column, (column, 1.0))
        for j, inward in ((column, slope), (other, slope * ratio)):
            bound = (lower if inward > 0 else upper)[m + j]
            is_a_range = problem.lower[j] < problem.upper[j]
            if is_a_range and abs(x[j] - bound) <= DEFAULT_TOL:
                yield side, m + j, bound
                break
