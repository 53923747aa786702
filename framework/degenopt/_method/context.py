"""What the components of one run share."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from attrs import evolve

from degenopt._arrays import EPSILON, Vector, largest
from degenopt._errors import InputError, unknown
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Analysis, LinearSolver
from degenopt._form.newton import NewtonSystem
from degenopt._form.scaler import Scaler
from degenopt._form.standard import HessianSource, StandardForm
from degenopt._form.transfer import carried, form_like
from degenopt._form.values import Move
from degenopt._lazy import once, shallow_copy
from degenopt._method import roles
from degenopt._method.method import Method
from degenopt._method.registry import resolve
from degenopt._method.usage import Ledger, Usage, found
from degenopt._model.problem import Problem
from degenopt._model.sampled import Budget

T = TypeVar("T")
_DEFAULTS = Method()


class Context:
    """A method's components, by role, and the state of one run.

    `solve` makes one for each run. Make your own to call a component alone.

    Attributes
    ----------
    tol
        The accuracy that the run is after.
    warm
        Whether the run was given multipliers to start from.
    local
        Whether the run is to stay at a KKT point whatever its curvature.
    assisted
        False if the run is to be the algorithm alone, with no restart and no move but its own.
    most_violation
        The ‖violation‖₂ that a hook may reach. It is finite where the feasibility phase has brought
        back a run that had drifted out, as one does if φ falls without limit outside.
    chosen
        The roles for which the user has replaced the method's component.
    system
        The run's `NewtonSystem`, which keeps the sparsity analysis from step to step.

    Examples
    --------
    >>> from degenopt import Problem
    >>> problem = Problem(lambda x: x @ x, [0.0], constraints=lambda x: x)
    >>> context = Context(lp="pulp")
    >>> context.active_set.estimate(Iterate.at(problem, [1e-6], [0.0]), context).weak
    array([ True])
    """

    error_bound: roles.ErrorBound
    active_set: roles.ActiveSetEstimator
    adjuster: roles.MultiplierAdjuster
    subproblem: roles.StabilizedSubproblem
    globalization: roles.GlobalizationHook
    algorithm: roles.Algorithm
    feasibility: roles.FeasibilityPhase
    hessian_model: roles.HessianModel  # if left to the problem, once `solve` has seen that
    lp: roles.LPBackend
    qp: roles.QPBackend
    linear_solver: LinearSolver
    most_violation = math.inf

    def __init__(
        self,
        method: Method | str = _DEFAULTS,
        *,
        tol: float = 1e-8,
        time_limit: float | None = None,
        warm: bool = False,
        assisted: bool = True,
        **components: Any,
    ) -> None:
        method = resolve("method", method)
        self.tol, self.warm, self.local, self.assisted = tol, warm, method.local, assisted
        self.chosen = frozenset(components)
        self._ledger, self.analysis = Ledger(), Analysis()
        self._scaler: Scaler | None = None
        self._states: dict[int, tuple[Any, Any]] = {}
        self.began = time.perf_counter()
        self.budget = Budget(math.inf if time_limit is None else time.monotonic() + time_limit)
        known = method._resolved
        for role in roles.ROLES:
            if role not in components and role != "hessian_model":
                if role not in known:
                    known[role] = found(role, getattr(method, role))
                self.__dict__[role] = self._ledger.entered(role, *known[role])
        self._latest: list[Any] = [None, math.nan]
        self._install({"hessian_model": method.hessian_model} | components)

    def _install(self, components: dict[str, Any]) -> None:
        if "hessian_model" in components:
            self._source: HessianSource | None = None
            self._forms: dict[StandardForm, StandardForm] = {}
            self._chooses_hessian = components["hessian_model"] is None
            if self._chooses_hessian:
                del components["hessian_model"]
        for role, choice in components.items():
            self.__dict__[role] = self.component(role, choice)
        self.__dict__.pop("system", None)
        if "error_bound" in components:  # otherwise all phases of the run share the latest η
            self._latest = [None, math.nan]

    @once
    def system(self) -> NewtonSystem:
        return NewtonSystem(self.linear_solver, self.analysis)

    def component(self, role: str, choice: Any) -> Any:
        """A further component, given as an object or a name, whose calls count in this run."""
        if role not in roles.ROLES:
            raise unknown("role", role, roles.ROLES)
        return self._ledger.counted(role, choice)

    def using(self, **components: Any) -> Self:
        """The same run with some components replaced."""
        other = shallow_copy(self)
        other._install(components)
        return other

    def anew(self) -> Self:
        """A context with the same components, in which they have learnt nothing."""
        other = self.using(
            **({} if self._chooses_hessian else {"hessian_model": self.hessian_model})
        )
        other._states = {}
        return other

    def run_on(
        self, problem: Problem, iterate: Iterate, algorithm: Any, *, warm: bool = True
    ) -> Iterator[Move]:
        """Run an algorithm on a modified problem, from an iterate and as a part of this run.

        The problem is `iterate.form.problem.updated(...)`, or any other in the user's units whose
        variables and constraints have their counterparts' names. These keep their scaling, values
        and multipliers. Each move comes back with an iterate of the given one's problem, ready to
        be yielded, and with the modified problem's own as `modified`. Stop asking when that is
        good enough: the run's verdict is on the user's problem alone.

        Examples
        --------
        >>> problem = Problem(lambda x: x @ x, [3.0], lower=1)
        >>> context, start = Context(), Iterate.at(problem)
        >>> for move in context.run_on(problem.updated(lower=2), start, "ssqpa"):
        ...     if context.eta(move.modified) < 1e-8:
        ...         break
        >>> move.iterate.x.round(6), move.iterate.form is start.form
        (array([2.]), True)
        """
        if not isinstance(problem, Problem):
            raise InputError(f"run_on needs a Problem, got {problem!r:.60}")
        ours, inner = iterate.form, self.using(algorithm=algorithm)
        form, inner.warm = form_like(ours, problem), warm
        if (form.n, form.original.m) != (ours.n, ours.original.m):
            inner._scaler = None  # its factors are for the user's problem
        start = inner.modelled(carried(iterate, form))
        form = start.form
        for move in inner.algorithm.run(start, inner):
            theirs = move.iterate
            if theirs.form is not form:  # the algorithm has revised the scaling
                form, ours = theirs.form, form_like(theirs.form, ours.original)
            active = move.active if np.array_equal(theirs.form.source, ours.source) else None
            yield evolve(move, iterate=carried(theirs, ours), active=active, modified=theirs)

    def state(self, owner: object, create: Callable[[], T]) -> T:
        """What a component keeps for the length of this run. `create` makes it at the first call.

        Examples
        --------
        >>> context, component = Context(), object()
        >>> context.state(component, list).append("learnt")
        >>> context.state(component, list), Context().state(component, list)
        (['learnt'], [])
        """
        if id(owner) not in self._states:
            self._states[id(owner)] = owner, create()  # keeping the owner keeps its id unique
        state: T = self._states[id(owner)][1]
        return state

    @property
    def usage(self) -> dict[str, Usage]:
        """The calls and failures so far, by role."""
        return self._ledger.usage()

    def note_factorization(self) -> None:
        """Count one that a component has made by its own means, as the linear solver "own"."""
        self._ledger.own_factorizations += 1

    def modelled(self, iterate: Iterate) -> Iterate:
        """The same point, with a Hessian that comes from this run's model.

        The algorithm, the hook and the subproblem get their iterates so in any case.
        """
        form = iterate.form
        if form.hessian_source is self._source and (self._source or self._chooses_hessian):
            return iterate
        if form not in self._forms:
            self._forms[form] = form.with_hessian(self.hessian_source(form.original))
        return Iterate(self._forms[form], iterate.stated, iterate.multipliers)

    def hessian_source(self, problem: Problem) -> HessianSource:
        """The Hessian model as a form holds it. For `solve` and its kind."""
        if self._source is None:
            if self._chooses_hessian:
                name = "exact" if problem.has_hessian else "differences"
                self.hessian_model = self.component("hessian_model", name)
            model = self.hessian_model
            is_faithful = getattr(model, "is_faithful", False)
            self._source = HessianSource(partial(model.hessian, context=self), is_faithful)
        return self._source

    def rescaled(self, iterate: Iterate) -> Iterate:
        """The same point in a scaling that suits the magnitudes there.

        Whatever a hook has learnt is in the old scaling, so this is for beginning anew.
        """
        return iterate if self._scaler is None else self._scaler.revised(iterate)

    def scaled(self, start: Iterate, scaler: Scaler, stated: Vector | None = None) -> Iterate:
        """The run's first iterate from an unscaled one. For `solve` and its kind."""
        self._scaler = scaler
        return (
            scaler.scaled(start, stated, self.warm) if start.is_finite and self.time_left else start
        )

    @property
    def time_left(self) -> float:
        """Seconds until the run's time limit; 0 also once its evaluations are used up."""
        budget = self.budget
        if budget.is_spent or budget.deadline == math.inf:
            return 0.0 if budget.is_spent else math.inf
        return max(budget.deadline - time.monotonic(), 0.0)

    def eta(self, iterate: Iterate) -> float:
        """The error bound at an iterate."""
        latest = self._latest
        if iterate is not latest[0]:
            latest[:] = iterate, self.error_bound.measure(iterate)
        eta: float = latest[1]
        return eta

    def threshold(self, iterate: Iterate, exponent: float) -> float:
        """η to a power. Rounding error is the least that η can mean, so this is never zero."""
        rounding = 10 * EPSILON * max(iterate.slope_size, largest(iterate.x))
        return float(max(self.eta(iterate), rounding) ** exponent)
