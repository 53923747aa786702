"""What the pattern of the equalities says, whatever the values: Dulmage and Mendelsohn (1958)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from degenopt._arrays import Indices, Mask, Vector, column_sizes
from degenopt._diagnosis.tables import Section, Suspicion, counted, names_table, shortened
from degenopt._diagnosis.undefined import domain_errors
from degenopt._model.points import inside, nudged
from degenopt._model.problem import Problem

_MOVES = 1e-2, 0.3  # to generic points, at which an entry that is zero here by chance is not


class Structure:
    """The over-determined and the under-determined part, as names with the likeliest cause first.

    Attributes
    ----------
    pattern
        Which variables each constraint has.
    unused, idle
        The free variables in no constraint, and those of them that the objective lacks too.
    """

    def __init__(self, problem: Problem, x: Vector, suspicion: Suspicion) -> None:
        self.pattern, in_objective = _patterns(problem, x)
        is_free = problem.lower < problem.upper
        self.has_objective = bool(in_objective[is_free].any())
        # A pair is one equation, min(G, H) = 0. The two of a variable with two bounds are too.
        pairs = problem.pairs
        products = pairs.products[np.unique(pairs.entries, axis=1, return_index=True)[1]]
        rows = np.r_[np.flatnonzero(problem.constraint_lower == problem.constraint_upper), products]
        matrix = self.pattern[rows][:, is_free]
        self._counts, self._suspicion = matrix.shape, suspicion
        self.degrees_of_freedom = int(matrix.shape[1] - matrix.shape[0])

        equalities = np.array(problem.constraint_names, object)[rows]
        variables = np.array(problem.variable_names, object)[is_free]
        by_column = sparse.csr_array(matrix.T)
        row_of = maximum_bipartite_matching(matrix, perm_type="row")
        column_of = np.full(rows.size, -1)
        column_of[row_of[row_of >= 0]] = np.flatnonzero(row_of >= 0)
        over, their_variables = _alternating(matrix, column_of < 0, row_of)
        under, their_equalities = _alternating(by_column, row_of < 0, column_of)
        self.overdetermined: list[str] = sorted(equalities[over], key=suspicion)
        self.overdetermined_variables: list[str] = list(variables[their_variables])
        # A variable that was meant to be fixed, such as a heat duty, is in few equalities.
        order = np.argsort(np.diff(by_column.indptr)[under], kind="stable")
        self.underdetermined: list[str] = list(variables[under][order])
        self.underdetermined_equalities: list[str] = list(equalities[their_equalities])
        is_unused = (column_sizes(self.pattern) == 0)[is_free]
        self.unused: list[str] = list(variables[is_unused])
        self.idle: list[str] = list(variables[is_unused & ~in_objective[is_free]])

    def excess(self) -> list[Section]:
        if not (rows := self.overdetermined):
            return []
        columns = self.overdetermined_variables
        surplus = len(rows) - len(columns)
        is_plain = surplus == 1 and self._suspicion.stands_out(rows)
        headline = (
            f"Over-determined: {counted(len(rows), 'equality')} have only "
            f"{counted(len(columns), 'free variable')} between them, and the model has "
            f"{self._freedom()}. Unfix {surplus} of the fixed values that they use, or drop "
            f"{surplus} of them{f', such as {rows[0]}' * is_plain}."
        )
        tables = [
            names_table("equality", rows),
            *[names_table("variable", columns)] * bool(columns),
        ]
        return [Section("Over-determined part", tables, headline)]

    def shortfall(self) -> list[Section]:
        """Freedom is a fault only where no objective uses it, or equalities are left over."""
        sections = []
        if self.idle:
            headline = f"No function depends on {shortened(self.idle, most=3)}. Is one missing?"
            sections.append(
                Section("Variables without effect", [names_table("variable", self.idle)], headline)
            )
        if (columns := self.underdetermined) and (self.overdetermined or not self.has_objective):
            rows = self.underdetermined_equalities
            headline = (
                f"Under-determined: {counted(len(columns), 'variable')} "
                f"{'has' if len(columns) == 1 else 'have'} only "
                f"{counted(len(rows), 'equality')} between them, and the model has "
                f"{self._freedom()} and no objective. Fix {len(columns) - len(rows)} of them, "
                f"such as {columns[0]}, or add as many equalities."
            )
            table = names_table("variable", columns)
            sections.append(
                Section("Under-determined part", [table], headline * (not self.has_objective))
            )
        return sections

    def overview(self) -> Section:
        rows, columns = self._counts
        counts = f"{counted(rows, 'equality')} in {counted(columns, 'free variable')}"
        unused = [names_table("variable in no constraint", self.unused)] * bool(self.unused)
        return Section(f"Structure: {counts}, {self._freedom()}", unused)

    def _freedom(self) -> str:
        count = self.degrees_of_freedom
        return f"{count} degree{'' if abs(count) == 1 else 's'} of freedom"


def _patterns(problem: Problem, x: Vector) -> tuple[sparse.csr_array, Mask]:
    """Which variables each constraint has, and which the objective has."""
    jacobian, gradient = problem.sparsity(), np.zeros(problem.n, bool)
    found = sparse.csr_array((problem.m, problem.n))
    points = inside(problem, x, 0.0), *(nudged(problem, x, it, k) for k, it in enumerate(_MOVES, 1))
    for at in (*points, inside(problem, problem.x0, 0.0)):  # far out, a slope may underflow
        with domain_errors() as errors:
            gradient |= problem.gradient(at) != 0
            if jacobian is None:
                found += sparse.csr_array(problem.jacobian(at) != 0)
        gradient |= bool(errors)  # nothing is then known to be missing
    # A rounded output has no slope, yet it varies.
    if not gradient.all() and problem.accuracy.differenced_gradient:
        here, far = points[0], nudged(problem, x, 1.0)
        for j in np.flatnonzero(~gradient):
            with domain_errors() as errors:
                there = np.where(np.arange(x.size) == j, far, here)
                gradient[j] = problem.objective(there) != problem.objective(here)
            gradient[j] |= bool(errors)
    return sparse.csr_array(found if jacobian is None else jacobian, dtype=float), gradient


def _alternating(matrix: sparse.csr_array, unmatched: Mask, partners: Indices) -> tuple[Mask, Mask]:
    """The rows and columns on paths from an unmatched row that alternate with the matching."""
    count = matrix.shape[0]
    rows, columns = matrix.nonzero()
    is_matched = partners[columns] >= 0
    sources = np.r_[rows[is_matched], np.full(np.count_nonzero(unmatched), count)]
    targets = np.r_[partners[columns[is_matched]], np.flatnonzero(unmatched)]
    graph = sparse.csr_array((np.ones(sources.size), (sources, targets)), (count + 1, count + 1))
    is_reached = np.zeros(count, bool)
    is_reached[breadth_first_order(graph, count, return_predecessors=False)[1:]] = True
    return is_reached, np.isin(np.arange(matrix.shape[1]), columns[is_reached[rows]])
