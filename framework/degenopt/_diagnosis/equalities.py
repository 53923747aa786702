"""Equalities whose gradients are dependent at a point, or nearly so, and why."""

import numpy as np
from scipy import sparse

from degenopt._arrays import Indices, column_sizes, row_sizes, scale_in_place
from degenopt._diagnosis.structure import Structure
from degenopt._diagnosis.tables import Section, Suspicion, counted, names_table, shortened
from degenopt._local.dependence import RANK_TOLERANCE, Combination
from degenopt._local.gradients import gradients_at
from degenopt._local.refine import Measured
from degenopt._model.problem import Problem

# Data are seldom known to more digits than would make such a set dependent.
_NEARLY_DEPENDENT = 1e-4


class Equalities:
    """Minimal dependent sets, as names with the likeliest culprit first. Fixed variables are data.

    Attributes
    ----------
    nearly_dependent
        Further sets, each with the relative change in its derivatives that makes it dependent.
    """

    def __init__(
        self, point: Measured, accuracy: float, suspicion: Suspicion, stated: Problem
    ) -> None:
        self._point, self._suspicion, form = point, suspicion, point.iterate.form
        self._source, factor = form.source[: form.equalities], form.factor[: form.equalities]
        self._gradients = gradients = gradients_at(point, self._source, factor, accuracy)
        scale_in_place(gradients.matrix, 1.0 * (form.problem.lower < form.problem.upper))
        gradients.matrix.eliminate_zeros()
        is_defined = np.isfinite(row_sizes(point.iterate.jacobian)[: form.equalities])
        # A branch also holds the zero sides of its pairs, which are no equalities of the model's.
        is_defined &= (stated.constraint_lower == stated.constraint_upper)[self._source]
        self._count = int(np.count_nonzero(stated.constraint_lower == stated.constraint_upper))
        exact = gradients.dependence(is_defined)
        self._found = sorted(exact.combinations, key=lambda it: it.rows.size)
        self._unconfirmed = [self._named(rows) for rows in exact.unconfirmed]
        self.dependent = [self._named(it.rows) for it in self._found]
        near = sorted(
            gradients.dependence(is_defined, _NEARLY_DEPENDENT).combinations,
            key=lambda it: it.misfit,
        )
        is_known = np.diff(sparse.csr_array(exact.basis(form.equalities)).indptr) > 0
        self.nearly_dependent = [
            (self._named(it.rows), it.misfit)
            for it in near
            if it.misfit > RANK_TOLERANCE and not is_known[it.rows].all()
        ]

    def _named(self, rows: Indices) -> list[str]:
        names = self._point.iterate.form.names
        return sorted((names[row] for row in rows.tolist()), key=self._suspicion)

    def sections(self, structure: Structure) -> list[Section]:
        return [*self._of_dependent(structure), *self._of_nearly_dependent(), *self._of_doubts()]

    def _of_dependent(self, structure: Structure) -> list[Section]:
        if not (sets := self.dependent):
            return []
        count = self._count
        headline = (
            f"Dependent equalities: the {count} have rank {count - len(sets)} here, with "
            f"{counted(len(sets), 'dependent set')}"
            + f" of {len(sets[0])}" * (len(sets) == 1)
            + ". "
        )
        if zeros := self._zeros_behind(self._found, structure.pattern):
            headline += (
                f"Derivatives vanish because {shortened(zeros, most=2)} "
                f"{'is' if len(zeros) == 1 else 'are'} zero. Keep such a value away from zero, "
                "or restate the equalities so that they do not multiply by it."
            )
        elif len(sets[0]) == 1:
            headline += f"The gradient of {sets[0][0]} vanishes; restate it, as x = 0 for x² = 0."
        else:
            headline += (
                f"{sets[0][0]} says to first order what the others of its set do. If that is so "
                f"everywhere, drop it{', and one of each further set' * (len(sets) > 1)}."
            )
        parts = [names_table(f"set {at + 1} of {len(sets)}", it) for at, it in enumerate(sets)]
        parts[:0] = [names_table("variable that is zero", zeros)] * bool(zeros)
        is_news = len(sets) > len(structure.overdetermined) - len(
            structure.overdetermined_variables
        )
        return [Section("Dependent equalities", parts, headline * is_news)]

    def _zeros_behind(self, found: list[Combination], pattern: sparse.csr_array) -> list[str]:
        """The zero variables of those members in which the derivative by another one vanishes."""
        problem, is_zero = self._point.iterate.form.problem, self._point.magnitudes.is_zero
        rows = np.unique(np.concatenate([it.rows for it in found]))
        has = pattern[self._source[rows]]
        lost = (has - has.multiply(self._gradients.matrix[rows] != 0))[
            :, problem.lower < problem.upper
        ]
        is_named = is_zero & (column_sizes(has[row_sizes(lost) > 0]) > 0)
        return sorted(np.array(problem.variable_names, object)[is_named], key=len)

    def _of_nearly_dependent(self) -> list[Section]:
        if not (sets := self.nearly_dependent):
            return []
        headline = (
            f"Nearly dependent equalities: a relative change of {sets[0][1]:.0e} in their "
            f"derivatives would make {shortened(sets[0][0], most=2)} dependent, so the solution "
            "is very sensitive to their data. Check whether one was meant to repeat the others."
        )
        tables = [names_table(f"within {misfit:.1e}", names) for names, misfit in sets]
        return [Section("Nearly dependent equalities", tables, headline)]

    def _of_doubts(self) -> list[Section]:
        reason = "These look dependent, but no combination of their gradients was found to vanish."
        tables = [names_table("equality", names) for names in self._unconfirmed]
        return [Section("Undecided equalities", [reason, *tables])] * bool(tables)
