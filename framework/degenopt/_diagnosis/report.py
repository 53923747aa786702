"""A diagnosis, and its forms for a terminal, a notebook and JSON."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from attrs import asdict, field, fields, frozen

from degenopt._arrays import Vector
from degenopt._diagnosis.layout import as_html, as_text
from degenopt._diagnosis.tables import Section
from degenopt._json import plain

TITLES = {
    "licq": "Independent active gradients (LICQ)",
    "mfcq": "A direction into the interior (MFCQ)",
    "strict_complementarity": "Strict complementarity",
    "unique_multipliers": "Unique multipliers",
    "second_order": "Second-order condition",
}


@frozen
class Finding:
    """One condition. `weights` holds the evidence: a direction, or a combination of gradients."""

    condition: str
    verdict: bool | None
    evidence: str
    advice: str = ""
    weights: dict[str, float] = field(factory=dict)


def shadow_prices(
    ranges: dict[str, tuple[float, float]], maximize: bool
) -> dict[str, tuple[float, float]]:
    """Each direction is priced by the optimal multiplier that is worst for the objective."""
    sign = -1.0 if maximize else 1.0
    return {name: (-sign * low + 0.0, sign * high + 0.0) for name, (low, high) in ranges.items()}


def _no_sections(everything: bool) -> list[Section]:
    return []


def _verdict(condition: str) -> Any:
    def read(self: "Diagnosis") -> bool | None:
        return self.findings[condition].verdict if self.findings else None

    return property(read, doc=f"{TITLES[condition]}: True, False, or None for undecided.")


@frozen(eq=False, repr=False, slots=False)
class Diagnosis:
    """What is wrong or degenerate at a point, in the model's own names. Print it for the report.

    Attributes
    ----------
    near_kkt_point
        If False, no inequality is classified: the next four are empty and the verdicts None.
    strongly_active, weakly_active, inactive
        The inequalities and bounds. A bound goes by its variable's name.
    dependent_sets
        Minimal sets of active constraints, equalities included, whose gradients are dependent.
    findings
        For each condition, its verdict, evidence and advice.
    close_calls
        The decisions that were near their thresholds, or a solver's in the user's units.
    x, kkt_error, distance
        The point that was diagnosed, refined if a KKT point is near; its KKT error in natural
        units; and its relative distance from the given point.
    degrees_of_freedom
        The free variables less the equalities. This and all below are filled at any point.
    overdetermined, overdetermined_variables
        The equalities and the variables of the Dulmage–Mendelsohn over-determined part.
    underdetermined, underdetermined_equalities
        The variables and the equalities of the under-determined part.
    unused_variables
        The free variables that are in no constraint.
    dependent_equalities
        Minimal sets of equalities whose gradients, in the free variables, are dependent here.
    nearly_dependent_equalities
        Further sets, each with the relative change in its derivatives that makes it dependent.
    conflict, relaxations
        For a locally infeasible model, constraints and bounds that cannot hold together, none of
        which can be spared; and how far each inequality or bound among them would have to give.
    undefined
        For each function without a finite value or derivative, the cause.
    badly_scaled
        The largest derivative of each constraint and variable for which that is far from 1.
    residuals
        Away from a KKT point, the largest violations; if there are none, the unbalanced slopes.
    pairs, stationarity
        For each complementarity pair, its side that is zero: "G", "H", "both" or "neither"; and
        at a solution, "strong" or "B". With pairs, the conditions and the multipliers are those
        of the constraints and the sides, without the products.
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
    degrees_of_freedom: int = field(default=0, kw_only=True)
    overdetermined: set[str] = field(factory=set, kw_only=True)
    overdetermined_variables: set[str] = field(factory=set, kw_only=True)
    underdetermined: set[str] = field(factory=set, kw_only=True)
    underdetermined_equalities: set[str] = field(factory=set, kw_only=True)
    unused_variables: set[str] = field(factory=set, kw_only=True)
    dependent_equalities: list[set[str]] = field(factory=list, kw_only=True)
    nearly_dependent_equalities: list[tuple[set[str], float]] = field(factory=list, kw_only=True)
    conflict: set[str] = field(factory=set, kw_only=True)
    relaxations: dict[str, float] = field(factory=dict, kw_only=True)
    undefined: dict[str, str] = field(factory=dict, kw_only=True)
    badly_scaled: dict[str, float] = field(factory=dict, kw_only=True)
    residuals: dict[str, float] = field(factory=dict, kw_only=True)
    _sections: Callable[[bool], list[Section]] = field(default=_no_sections, kw_only=True)
    pairs: dict[str, str] = field(factory=dict, kw_only=True)
    stationarity: str | None = field(default=None, kw_only=True)
    _unpriced: set[str] = field(factory=set, kw_only=True)
    _unconfirmed: Callable[[], set[str]] = field(default=set, kw_only=True)
    _maximize: bool = field(default=False, kw_only=True)

    licq = _verdict("licq")
    mfcq = _verdict("mfcq")
    strict_complementarity = _verdict("strict_complementarity")
    unique_multipliers = _verdict("unique_multipliers")
    second_order = _verdict("second_order")

    @property
    def biactive(self) -> set[str]:
        """The complementarity pairs with both sides zero."""
        return {name for name, zero in self.pairs.items() if zero == "both"}

    @property
    def mpcc_licq(self) -> bool | None:
        """Whether the active constraints and the zero sides have independent gradients."""
        return self.findings["licq"].verdict if self.pairs and self.findings else None

    @cached_property
    def multiplier_ranges(self) -> dict[str, tuple[float, float]]:
        """Each multiplier's least and greatest optimal value; computed when first asked for."""
        return self._ranges()

    @cached_property
    def shadow_prices(self) -> dict[str, tuple[float, float]]:
        """The objective's change for each unit by which an active limit is raised, and lowered.

        It is infinite where, to first order, that leaves no feasible point. Left out are a pair's
        sides, limits whose price depends on the branch or fails at second order, and constraints
        that have no multipliers.
        """
        unpriced = self._unpriced | self._unconfirmed()
        prices = shadow_prices(self.multiplier_ranges, self._maximize)
        return {name: it for name, it in prices.items() if name not in unpriced}

    @property
    def summary(self) -> list[str]:
        """The report's opening: each fault with what to try, and then the `message`."""
        return [*(it.headline for it in self._sections(False) if it.headline), self.message]

    def report(self, everything: bool = False) -> str:
        """The report as text. Long lists are folded and cut unless `everything` is asked for."""
        return as_text(self.summary, self._sections(everything), everything)

    def to_dict(self) -> dict[str, Any]:
        """The diagnosis in JSON's types; the infinities are "Infinity" and "-Infinity"."""
        stored = [it.name for it in fields(Diagnosis) if not it.name.startswith("_")]
        derived = *TITLES, "multiplier_ranges", "shadow_prices", "summary", "biactive", "mpcc_licq"
        content = {it: getattr(self, it) for it in (*stored, *derived)}
        content["findings"] = {name: asdict(it) for name, it in self.findings.items()}
        return dict(plain({"format": 1, **content}))

    def __repr__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        return as_html(self.summary, self._sections(False))
