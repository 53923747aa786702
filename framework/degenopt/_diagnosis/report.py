"""A diagnosis, and its forms for a terminal, a notebook and JSON."""

import html
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from attrs import asdict, field, frozen

from degenopt._arrays import Vector
from degenopt._json import plain

SHOWN = 6
_TITLES = {
    "licq": "Independent active gradients (LICQ)",
    "mfcq": "A direction into the interior (MFCQ)",
    "strict_complementarity": "Strict complementarity",
    "unique_multipliers": "Unique multipliers",
    "second_order": "Second-order condition",
}
_WORDS = {True: "holds", False: "fails", None: "undecided"}


def shortened(
    items: Sequence[str], total: int | None = None, separator: str = ", ", most: int = SHOWN
) -> str:
    hidden = (len(items) if total is None else total) - min(most, len(items))
    return separator.join(items[:most]) + (f"{separator}and {hidden} more" if hidden else "")


@frozen
class Finding:
    """One condition. `weights` holds the evidence: a direction, or a combination of gradients."""

    condition: str
    verdict: bool | None
    evidence: str
    advice: str = ""
    weights: dict[str, float] = field(factory=dict)


def _verdict(condition: str) -> Any:
    def read(self: "Diagnosis") -> bool | None:
        return self.findings[condition].verdict if self.findings else None

    return property(read, doc=f"{_TITLES[condition]}: True, False, or None for undecided.")


@frozen(eq=False, repr=False, slots=False)
class Diagnosis:
    """What is degenerate at a point, in the model's own names. Print it for the report.

    Attributes
    ----------
    near_kkt_point
        If False, nothing is classified: the sets are empty and the verdicts None.
    x, kkt_error, distance
        The refined point that was diagnosed, its KKT error in normalized units, and its relative
        distance from the given point.
    strongly_active, weakly_active, inactive
        The inequalities and bounds. A bound goes by its variable's name.
    dependent_sets
        Minimal sets of active constraints, equalities included, whose gradients are dependent.
    findings
        For each condition, its verdict, evidence and advice.
    close_calls
        The decisions that were near their thresholds.
    """

    near_kkt_point: bool
    message: str
    x: Vector
    kkt_error: float
    distance: float
    strongly_active: set[str] = field(factory=set)
    weakly_active: set[str] = field(factory=set)
    inactive: set[str] = field(factory=set)
    dependent_sets: list[set[str]] = field(factory=list)
    findings: dict[str, Finding] = field(factory=dict)
    close_calls: list[str] = field(factory=list)
    _ranges: Callable[[], dict[str, tuple[float, float]]] = dict

    licq = _verdict("licq")
    mfcq = _verdict("mfcq")
    strict_complementarity = _verdict("strict_complementarity")
    unique_multipliers = _verdict("unique_multipliers")
    second_order = _verdict("second_order")

    @cached_property
    def multiplier_ranges(self) -> dict[str, tuple[float, float]]:
        """Each multiplier's least and greatest optimal value; computed when first asked for."""
        return self._ranges()

    def to_dict(self) -> dict[str, Any]:
        """The diagnosis in JSON's types; the infinities are "Infinity" and "-Infinity"."""
        stored = asdict(self, filter=lambda attribute, _: attribute.name != "_ranges")
        sets = {
            name: getattr(self, name) for name in ("strongly_active", "weakly_active", "inactive")
        }
        derived = {name: getattr(self, name) for name in (*_TITLES, "multiplier_ranges")}
        return dict(
            plain({"format": 1, **stored, **sets, **derived, "dependent_sets": self.dependent_sets})
        )

    def _sections(self) -> list[tuple[str, list[str]]]:
        if not self.near_kkt_point:
            return []
        kinds = {
            "Strongly active": self.strongly_active,
            "Weakly active": self.weakly_active,
            "Inactive": self.inactive,
        }
        lines = [
            f"{kind} ({len(it)}): {shortened(sorted(it)) or 'none'}" for kind, it in kinds.items()
        ]
        sections = [("Inequalities and bounds", lines)]
        for condition, finding in self.findings.items():
            paragraphs = [text for text in (finding.evidence, finding.advice) if text]
            sections.append((f"{_TITLES[condition]}: {_WORDS[finding.verdict]}", paragraphs))
        if calls := self.close_calls:
            more = [f"and {len(calls) - SHOWN} more"] * (len(calls) > SHOWN)
            sections.append(("Close calls", calls[:SHOWN] + more))
        return sections

    def __str__(self) -> str:
        def wrapped(text: str, indent: str) -> str:
            printable = "".join(it if it.isprintable() else repr(it)[1:-1] for it in text)
            margins: dict[str, Any] = {"initial_indent": indent, "subsequent_indent": indent}
            return textwrap.fill(
                printable, 96, break_on_hyphens=False, break_long_words=False, **margins
            )

        parts = [wrapped(self.message, "")]
        for title, paragraphs in self._sections():
            parts.append("\n".join([title, *(wrapped(text, "    ") for text in paragraphs)]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        parts = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p>{html.escape(self.message)}</p><dl>",
        ]
        for title, paragraphs in self._sections():
            parts.append(f"<dt><b>{html.escape(title)}</b></dt>")
            parts += [f"<dd>{html.escape(text)}</dd>" for text in paragraphs]
        return "".join([*parts, "</dl></div>"])
