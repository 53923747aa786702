"""The classification of a KKT point, and its part of the report."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from degenopt._diagnosis import findings
from degenopt._diagnosis.close_calls import close_calls
from degenopt._diagnosis.pairs import Branch
from degenopt._diagnosis.report import TITLES, Finding, shadow_prices
from degenopt._diagnosis.tables import (
    Section,
    Suspicion,
    Table,
    counted,
    more,
    names_table,
    shortened,
)
from degenopt._local.prices import confirmed_prices
from degenopt._local.refine import Measured
from degenopt._local.sharpened import Sharpened
from degenopt._method.context import Context

_WORDS = {True: "holds", False: "fails", None: "undecided"}
_FAILURES = {
    "licq": "the active gradients are dependent",
    "mfcq": "MFCQ fails",
    "strict_complementarity": "some constraints are only weakly active",
    "unique_multipliers": "the multipliers are not unique",
    "second_order": "the second-order condition fails",
}
_UNDECIDED_WORDING = {
    "licq": "whether the active gradients are independent",
    "mfcq": "whether MFCQ holds",
    "unique_multipliers": "whether the multipliers are unique",
    "second_order": "the second-order condition, so the solution may not be isolated",
}
_OF_CONSTRAINTS = "licq", "mfcq"  # the conditions that mean something without an objective
_ONE_LINE = 60  # characters of names that need no table
_RANGES = 4  # each takes two LPs, so an abridged report has no more
_PRICES = 6  # rows of an abridged report
_COSTLY_PRICES = 3  # among them, which take two LPs each


class Degeneracy:
    """Which inequalities are active and how, and the five conditions."""

    def __init__(
        self, point: Measured, context: Context, has_objective: bool, branch: Branch | None = None
    ) -> None:
        self.model = model = Sharpened(
            point, context, branch.biactive_without_repeats if branch else None
        )
        found = [
            findings.licq(model),
            findings.mfcq(model, has_objective),
            findings.strict_complementarity(model, has_objective),
            findings.unique_multipliers(model, has_objective),
            findings.curvature(model, has_objective),
        ]
        self._biactive = branch.named("both") if branch else []
        self._sides = branch.side_names if branch else set()
        # The branch decides the price of a row that depends on a biactive side, and of no other.
        blocks, entries = model.optimal.block_of_row, branch.biactive_entries if branch else -1
        is_branched = np.isin(blocks, blocks[np.isin(model.source, entries)])
        self.unpriced = self._sides | set(model.names[is_branched | model.without_multipliers])
        self.unpriced |= set(branch.zero if branch else ())
        if branch is not None:
            found[-1] = branch.second_order(found[-1], model.sides.shape[1])
        self.findings = {it.condition: it for it in found}
        self._relevant = [it for it in found if has_objective or it.condition in _OF_CONSTRAINTS]
        self._has_objective = has_objective
        names, form = model.names, point.iterate.form
        self.strong: set[str] = set(names[model.signed & ~model.weak])
        self.weak: set[str] = set(names[model.weak]) - self.strong
        self.inactive = set(form.names[form.equalities :]) - self.strong - self.weak
        self.dependent_sets = [set(names[it.rows]) for it in model.circuits]
        self.close_calls = list(close_calls(model))

    @property
    def verdict(self) -> str:
        failures = [_FAILURES[it.condition] for it in self._relevant if it.verdict is False]
        if self._biactive:
            failures.append(f"{counted(len(self._biactive), 'pair')} with both sides zero")
        undecided = [
            _UNDECIDED_WORDING[it.condition] for it in self._relevant if it.verdict is None
        ]
        sentences = [
            f"{word}: {'; '.join(parts)}."
            for word, parts in (("Degenerate", failures), ("Undecided", undecided))
            if parts
        ]
        return " ".join(sentences) or "No degeneracy was found."

    def ranges(self) -> dict[str, tuple[float, float]]:
        form = self.model.here.form
        inactive = dict.fromkeys((*form.problem.constraint_names, *form.names), (0.0, 0.0))
        return inactive | findings.multiplier_ranges(
            self.model, self.model.strong | self.model.weak
        )

    def unconfirmed_prices(self) -> set[str]:
        is_active = self.model.strong | self.model.weak
        return set(self.model.names[is_active & ~confirmed_prices(self.model, is_active)])

    def sections(self, suspicion: Suspicion, everything: bool) -> Iterator[Section]:
        kinds = {"Strongly active": self.strong, "Weakly active": self.weak}
        if not self._has_objective:
            kinds = {"Active": self.strong | self.weak}
        parts: list[str | Table] = []
        for kind, members in (kinds | {"Inactive": self.inactive}).items():
            title, names = f"{kind} ({len(members)})", sorted(members)
            if sum(map(len, names)) <= _ONE_LINE:
                parts.append(f"{title}: {', '.join(names) or 'none'}")
            else:
                is_listed = everything or kind != "Inactive"
                parts.append(names_table(title, names) if is_listed else title)
        yield Section("Inequalities and bounds", parts)
        if self._has_objective:
            yield from self._prices_section(everything)
        for it in self._relevant:
            is_explained = everything or it.verdict is not True
            tables = self._tables(it, suspicion, everything)
            has_advice = bool(tables) or it.condition != "unique_multipliers"  # it is on the table
            parts = [it.evidence * is_explained, *tables, it.advice * has_advice]
            title = f"{TITLES[it.condition]}: {_WORDS[it.verdict]}"
            yield Section(title, list(filter(None, parts)), self._headline(it, suspicion))
        if self.close_calls:
            yield Section("Close calls", [Table(("name", "decision"), self.close_calls)])

    def _prices_section(self, everything: bool) -> Iterator[Section]:
        """An abridged report has the inequalities first, and few that would each take LPs."""
        model = self.model
        is_listed = model.strong & np.array([it not in self.unpriced for it in model.names], bool)
        rows = np.flatnonzero(is_listed)
        rows = rows[np.argsort(~model.signed[rows], kind="stable")]
        if not everything:
            is_costly = model.optimal.involved[rows]
            rows = rows[~is_costly | (is_costly.cumsum() <= _COSTLY_PRICES)][:_PRICES]
        wanted = np.isin(np.arange(model.weak.size), rows)
        prices = shadow_prices(
            findings.multiplier_ranges(model, wanted), model.here.form.original.maximize
        )
        prices |= dict.fromkeys(
            model.names[wanted & ~confirmed_prices(model, wanted)], (math.nan,) * 2
        )
        cells = [(it, *map(_price_in_words, prices[it])) for it in dict.fromkeys(model.names[rows])]
        if cells:
            hidden = len({model.names[at] for at in np.flatnonzero(is_listed)}) - len(cells)
            table = Table(("limit of", "if raised", "if lowered"), cells)
            parts: list[str | Table] = [table, *[more(f"{hidden} more")] * bool(hidden)]
            yield Section("Shadow prices: the change in the objective for each unit", parts)

    def _with_inequalities(self, suspicion: Suspicion) -> list[list[tuple[str, float]]]:
        """The dependent sets that the equalities' own section lacks, inequalities first."""
        model, sets = self.model, []

        def blame(row: int) -> tuple[bool, tuple[int, int, int]]:
            return not model.signed[row], suspicion(model.names[row])

        for rows, weights, _ in model.circuits:
            has_a_side = any(model.names[row] in self._sides for row in rows.tolist())
            if has_a_side or rows.max() >= model.here.form.equalities:
                order = np.searchsorted(rows, sorted(rows, key=blame))
                named = findings.named_weights(model, rows[order], weights[order])
                sets.append(list(named.items()))
        return sets

    def _tables(self, finding: Finding, suspicion: Suspicion, everything: bool) -> Sequence[Table]:
        if finding.verdict is not False:
            return []
        if finding.condition == "licq":
            sets = self._with_inequalities(suspicion)
            return [
                _numbers((f"set {at + 1} of {len(sets)}", "weight"), it)
                for at, it in enumerate(sets)
            ]
        if finding.condition == "second_order":
            return [_numbers(("variable", "move"), list(finding.weights.items()))]
        if finding.condition == "unique_multipliers":
            model = self.model
            varying = np.unique(model.combinations_among(~model.weak).indices)
            if varying.size > _RANGES and self._has_objective and not everything:
                return []  # the sample of shadow prices has the ends of as many ranges
            wanted = np.isin(np.arange(model.weak.size), varying[: None if everything else _RANGES])
            ranges = findings.multiplier_ranges(model, wanted).items()
            rows = [(name, f"{low:.6g}", f"{high:.6g}") for name, (low, high) in ranges]
            return [Table(("multiplier of", "least", "greatest"), rows)]
        return []

    def _headline(self, finding: Finding, suspicion: Suspicion) -> str:
        if finding.verdict is not False:
            return ""
        if finding.condition == "licq" and (sets := self._with_inequalities(suspicion)):
            culprit, *others = (name for name, _ in sets[0])
            if self._sides & {culprit, *others}:
                members = shortened([culprit, *others], most=4)
                return f"MPCC-LICQ fails: the gradients of {members} are dependent here."
            if culprit in self.model.here.form.problem.variable_names:
                return (
                    f"Implied here: the bound of {culprit} adds nothing, to first order, to "
                    f"{shortened(others, most=2)}. If they keep it there, remove the bound."
                )
            if not others:
                return f"The gradient of {culprit} vanishes here; restate it, as x = 0 for x² ≤ 0."
            return (
                f"Redundant here: {culprit} adds nothing, to first order, to "
                f"{shortened(others, most=2)}. If that is so everywhere, remove it."
            )
        if finding.condition == "second_order":
            return f"The curvature is negative along a move of {next(iter(finding.weights))}."
        return ""


def _price_in_words(price: float) -> str:
    if math.isnan(price):
        return "not confirmed"
    return "none to first order" if math.isinf(price) else f"{price:.6g}"


def _numbers(header: tuple[str, str], pairs: Sequence[tuple[str, float]]) -> Table:
    return Table(header, [(name, f"{value:.4g}") for name, value in pairs])
