"""The constraints and bounds that cannot hold together, confirmed by solving without each."""

from collections.abc import Iterator, Sequence

import numpy as np

from degenopt._arrays import Matrix, Vector, dense, entries
from degenopt._diagnosis.tables import Section, Suspicion, Table, counted, names_table, shortened
from degenopt._errors import UndefinedError
from degenopt._form.iterate import Iterate
from degenopt._local.refine import measured
from degenopt._method.roles import LPBackend
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling
from degenopt._run.certificate import Member, conflict_at, described
from degenopt._run.contradiction import as_a_program, can_hold
from degenopt._run.result import Result, Status, conflict_of
from degenopt._solve import solve

# Work is counted, not timed, so that a report does not depend on the machine.
_WORK_BUDGET = 1e6  # iterations times the model's size: a few seconds' worth
_ITERATION_OVERHEAD = 300  # the size of a model whose iterations cost twice the least
_MOST_ITERATIONS = 300  # of one solve
_LEAST_ITERATIONS = 40  # that a solve gets, even when the budget is spent
_SIGNS = {"upper": 1.0, "lower": -1.0}
_LP_COST = 30  # iterations that an LP on the whole model counts as
_SETUP = 5  # iterations that a solve costs before its first


class Conflict:
    """A search from an infeasible point. `members` is empty unless it ends locally infeasible.

    Attributes
    ----------
    is_feasible
        Whether it found a point that meets all constraints.
    gives
        For each inequality and bound, how far it alone would have to move.
    """

    def __init__(self, point: Iterate, run: Result | None, lp: LPBackend) -> None:
        form, problem = point.form, point.form.original
        self._problem, self._lp, self._point, self._x = problem, lp, point, point.user_point
        self._factors = np.r_[np.ones(problem.m), 1 / form.units]  # of c and x, to natural units
        self._factors[form.source] = form.user_factors
        self._names = problem.constraint_names + problem.variable_names
        self._work_left, self._is_certain = _WORK_BUDGET, False
        self._is_linear = np.r_[problem.linear_rows(), np.ones(problem.n, bool)]
        self.members: list[Member] = []
        self.gives: dict[str, float] = {}
        self._confirmed: set[str] = set()  # members without which the rest of the conflict holds
        self._mends: dict[str, bool] = {}  # whether the whole model then does, where a run told
        if run is None or run.status is not Status.INFEASIBLE:
            run = self._solve(list(range(problem.m)))
        self.is_feasible = run is not None and run.success
        if run is not None and run.status is Status.INFEASIBLE:
            self._narrow(run)

    @property
    def names(self) -> set[str]:
        return {self._names[it.source] for it in self.members}

    def _narrow(self, run: Result) -> None:
        """Find constraints that cannot hold together, drop those that are not needed for it, and
        measure how far each remaining limit must give."""
        self._x, blame = run.x, conflict_of(run)
        if blame.is_certain and self._cannot_hold(list(blame.members)):
            # Then none can be spared, and first order is exact
            self.members, self._is_certain = list(blame.members), True
            self.gives = {self._names[it.source]: it.give for it in self.members}
            self._confirmed = set(self.gives)
        else:
            for members in filter(None, self._candidates(run)):
                if self._cannot_hold(members):
                    self.members = members
                    break
            self._drop_the_spare()
        self._measure_relaxations()

    def _cannot_hold(self, members: list[Member]) -> bool:
        """Linear ones must defeat an LP too, which looks further out than a run does."""
        if self._is_linear[[it.source for it in members]].all():
            return not can_hold(members, self._point, self._lp, np.inf)
        return bool((found := self._solve(self._rows(members))) and not found.success)

    def _candidates(self, run: Result) -> Iterator[list[Member]]:
        """Those that the run named; those that the LP finds in natural units; all violated."""
        everything = list(range(self._problem.m))
        yield list(conflict_of(run).members)
        yield self._blamed(everything, run)
        yield self._blamed(everything, run, is_narrowed=False)

    def _drop_the_spare(self) -> None:
        """Chinneck's deletion filter: solve without each member in turn."""
        tested: set[int] = set()
        while untried := [it for it in self.members if it.source not in tested]:
            member = min(untried, key=lambda it: it.side == "equal")
            tested.add(member.source)
            if fewer := self._without(member):  # an equality that was needed before still is
                self.members = fewer
                tested -= {it.source for it in fewer if it.side != "equal"}

    def _measure_relaxations(self) -> None:
        limits = [it for it in self.members if it.side != "equal"]
        self.gives = {(name := self._names[it.source]): self.gives[name] for it in limits}
        self._work_left = _WORK_BUDGET
        for member in limits:  # the whole model may ask for more than the conflict does
            rows = [row for row in range(self._problem.m) if row != member.source]
            name = self._names[member.source]
            if len(rows) <= len(self.members) - len(limits) and name in self._confirmed:
                self._mends[name] = True
            elif self._is_linear.all():
                self._relax_by_an_lp(member)
            elif self._may_free(member) and (found := self._solve(rows, member)):
                self._note(member, found)
                if found.success or found.status is Status.INFEASIBLE:
                    self._mends[name] = found.success
            if self._mends.get(name) is False and name not in self._confirmed:
                self.gives[name] = np.inf
        if min(self.gives.values(), default=1.0) <= 0:  # a run has found a way round the limit
            self.members, self.gives = [], {}

    def _relax_by_an_lp(self, member: Member) -> None:
        """The least move of this limit with which the whole model holds."""
        if self._work_left <= 0:
            return
        self._work_left -= _LP_COST * (self._problem.n + self._problem.m + _ITERATION_OVERHEAD)
        name, sign = self._names[member.source], _SIGNS.get(member.side, 0.0)
        program = as_a_program(self._problem, self._x, np.arange(len(self._names)))
        limit = (program.row_upper if sign > 0 else program.row_lower)[member.source]
        if sign >= 0:
            program.row_upper[member.source] = np.inf
        if sign <= 0:
            program.row_lower[member.source] = -np.inf
        cost = sign * dense(program.matrix[[member.source]]).ravel()
        found = self._lp.load(program, np.inf)(cost)
        if found.status in ("optimal", "infeasible"):
            self._mends[name] = found.x is not None
        else:  # the others would stall likewise
            self._work_left = 0
        if found.x is not None and sign:
            self.gives[name] = float(cost.dot(found.x) - sign * limit)

    def _may_free(self, member: Member) -> bool:
        """A user's own functions are promised no call beyond a bound, but expressions are not."""
        is_bound = member.source >= self._problem.m
        return self._work_left > 0 and (self._problem.is_trusted or not is_bound)

    def _note(self, member: Member, run: Result | None) -> None:
        """A run without the member that has succeeded shows it to be needed, and by how much."""
        if run and run.status is Status.UNBOUNDED:
            self.gives[self._names[member.source]] = -np.inf
        if run and run.success:
            self._confirmed.add(name := self._names[member.source])
            if member.side in _SIGNS:
                value = np.r_[self._problem.constraints(run.x), run.x][member.source]
                self.gives[name] = float(value - member.limit) * _SIGNS[member.side]

    def _without(self, member: Member) -> list[Member]:
        """A smaller conflict among the rest, if there is one."""
        name = self._names[member.source]
        others = [it for it in self.members if it.source != member.source]
        rows, sources, found = self._rows(others), {it.source for it in others}, None
        if self._may_free(member):
            found = self._solve(rows, member)
        if found and found.status is Status.INFEASIBLE:
            fewer = self._blamed(rows, found)
            if fewer and {it.source for it in fewer} <= sources:
                self._x = found.x
                return fewer
            if self._problem.is_trusted:  # other bounds are in the way, and are not in question
                found = self._solve(rows, member, kept=sources)
        self.gives[name] = member.give
        self._confirmed.discard(name)
        self._note(member, found)
        return []

    def _rows(self, members: Sequence[Member]) -> list[int]:
        return sorted(it.source for it in members if it.source < self._problem.m)

    def _blamed(self, rows: list[int], run: Result, is_narrowed: bool = True) -> list[Member]:
        """The members where a run on these rows ended, numbered as in the whole problem."""
        plain = measured(Iterate.at(self._part(rows, run.x)), run.x).iterate
        stacked = np.r_[run.constraint_multipliers, np.zeros(run.x.size)]
        iterate = plain.with_multipliers(plain.form.from_user(stacked))
        sources = [*rows, *range(self._problem.m, len(self._names))]
        members = conflict_at(iterate, self._lp, is_narrowed)
        return [it._replace(source=sources[it.source]) for it in members]

    def _solve(
        self, rows: list[int], freed: Member | None = None, kept: set[int] | None = None
    ) -> Result | None:
        """Within all bounds, or only the `kept` ones."""
        part = self._part(rows, self._x, freed)
        if kept is not None:
            is_loose = ~np.isin(self._problem.m + np.arange(part.n), list(kept))
            part.lower[is_loose], part.upper[is_loose] = -np.inf, np.inf
        cost = self._problem.n + self._problem.m + _ITERATION_OVERHEAD
        limit = int(np.clip(self._work_left / cost, _LEAST_ITERATIONS, _MOST_ITERATIONS))
        of_aim = 1.0 if freed is None else float(self._factors[freed.source])
        scaling = Scaling(self._factors[self._problem.m :], self._factors[rows], of_aim)
        try:
            result = solve(part, max_iterations=limit, scaling=scaling)
        except UndefinedError:
            return None
        self._work_left -= cost * (result.iterations + _SETUP)
        return result

    def _part(self, rows: list[int], x: Vector, freed: Member | None = None) -> Problem:
        """These rows and the bounds. A freed inequality or bound is to be violated least."""
        whole, m = self._problem, self._problem.m
        lower, upper, aim = whole.lower.copy(), whole.upper.copy(), np.zeros(len(self._names))
        if freed is not None and freed.side != "equal":
            aim[freed.source] = _SIGNS.get(freed.side, 0.0)
            if freed.source >= m:
                lower[freed.source - m], upper[freed.source - m] = -np.inf, np.inf
        aimed = aim[:m].nonzero()[0]

        def hessian(x: Vector, y: Vector) -> Matrix:
            weights = aim[:m].copy()
            weights[rows] += y
            matrix = whole.hessian(x, weights) - whole.hessian(x, np.zeros(m))
            np.nan_to_num(entries(matrix), copy=False, posinf=0.0, neginf=0.0)  # of other rows
            return matrix

        part = Problem(
            lambda x: aim[m:] @ x + aim[aimed] @ whole.constraints(x)[aimed],
            x,
            gradient=lambda x: aim[m:] + aim[aimed] @ whole.jacobian(x)[aimed],
            constraints=lambda x: whole.constraints(x)[rows],
            jacobian=lambda x: whole.jacobian(x)[rows],
            hessian=hessian if whole.has_hessian else None,
            constraint_lower=whole.constraint_lower[rows],
            constraint_upper=whole.constraint_upper[rows],
            lower=lower,
            upper=upper,
        )
        vars(part)["linear_rows"] = lambda: self._is_linear[rows]
        return part

    def sections(self, suspicion: Suspicion) -> list[Section]:
        if not self.members:
            return []
        names = self._names
        limits = [it for it in self.members if it.side != "equal"]
        limits.sort(key=lambda it: self.gives[names[it.source]] / (abs(it.limit) or 1.0))
        limits.sort(key=lambda it: {True: 0, None: 1, False: 2}[self._mends.get(names[it.source])])
        equalities = sorted(
            (names[it.source] for it in self.members if it.side == "equal"), key=suspicion
        )
        parts: list[str | Table] = []
        if limits:
            rows = [(names[it.source], f"{it.side} {it.limit:g}", self._give(it)) for it in limits]
            parts.append(Table(("inequality or bound", "limit", "would have to give"), rows))
            stated = shortened([described(it, names) for it in limits], most=3)
            others = f" together with {counted(len(equalities), 'equality')}"
            headline = (
                f"{stated} cannot hold{others if equalities else ' together' * (len(limits) > 1)}. "
                + self._advice(limits)
            )
        else:
            together = " together" * (len(equalities) > 1)
            headline = (
                f"{shortened(equalities, most=3)} cannot hold{together}. "
                "Check their data, and the fixed values that they use."
            )
        if equalities:
            parts.append(names_table("equality", equalities))
        if untested := sum(names[it.source] not in self._confirmed for it in self.members):
            parts.append(f"That none can be spared is known only to first order for {untested}.")
        kind = "Infeasible" if self._is_certain else "Locally infeasible"
        return [Section("Conflict", parts, f"{kind}: {headline}")]

    def _advice(self, limits: list[Member]) -> str:
        """Only a relaxation with which the whole model was solved is advised."""
        name = self._names[limits[0].source]
        amount = f"{self.gives[name]:.4g}"
        mends = [self._mends.get(self._names[it.source]) for it in limits]
        if mends[0] and limits[0].side == "fixed":
            return f"Free {name}, or change its value by about {amount}."
        if mends[0]:
            more = ", or another as the table says" * any(mends[1:])
            return f"Relax the limit of {name} by {amount}{more}."
        if mends[0] is None:
            return f"To first order {name} would have to give {amount}, which is not confirmed."
        return "No one of these limits was found to mend the model by itself."

    def _give(self, member: Member) -> str:
        name = self._names[member.source]
        amount, mends = f"{self.gives[name]:.4g}", self._mends.get(name)
        if mends is False:
            return (
                "no amount was enough"
                if name not in self._confirmed
                else f"{amount}, for this conflict alone"
            )
        if mends:
            return "about " * (member.side == "fixed") + amount
        return f"about {amount}, not confirmed"
