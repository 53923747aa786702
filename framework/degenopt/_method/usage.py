"""Counting what each component of a run is asked, and how often it fails.

A `Context` holds each component behind a stand-in, which passes everything on.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any

from attrs import define, field

from degenopt._arrays import Vector
from degenopt._errors import InputError
from degenopt._form.iterate import Iterate
from degenopt._form.quadratic import QuadraticProgram
from degenopt._form.values import LinearProgram, LPSolution, Move, Stabilization
from degenopt._method.registry import resolve

if TYPE_CHECKING:
    from degenopt._method.context import Context


@define
class Usage:
    """How often a role's components were called in a run, and how often they failed.

    A failure is a call without an answer: no step, no multiplier, no factorization, an LP that
    is neither solved nor shown to have no solution, or a hook or algorithm that never moves.
    A subproblem's calls are those for a step, and an LP backend's those for a cost.
    `components` has the same counts for each component by name, fallbacks included.
    """

    calls: int = 0
    failures: int = 0
    components: dict[str, "Usage"] = field(factory=dict, repr=False)


class Counted:
    """A component's stand-in. It has the component's attributes and passes for its class."""

    counted_calls = counted_failures = 0
    counted_advice = False  # whether it had a say without a call, as a subproblem has in μ

    def __init__(self, component: Any, label: str) -> None:
        self.counted_component, self.counted_label = component, label

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "counted_component"), name)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.counted_component)

    def __repr__(self) -> str:
        return repr(self.counted_component)

    def __eq__(self, other: object) -> bool:
        return bool(self.counted_component == bare(other))

    def __hash__(self) -> int:
        return hash(self.counted_component)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return bare, (self.counted_component,)

    def _count(self, answer: Any) -> Any:
        self.counted_calls += 1
        self.counted_failures += answer is None
        return answer

    def _count_moves(self, moves: Iterable[Move]) -> Iterator[Move]:
        """The call counts once a move is asked for. Those after the first pass no code of ours."""

        def first_then_rest() -> Iterator[Iterable[Move]]:
            rest = iter(moves)
            self.counted_calls += 1
            if (first := next(rest, None)) is None:
                self.counted_failures += 1
            else:
                yield (first,)
                yield rest

        return chain.from_iterable(first_then_rest())


def label_of(choice: Any) -> str:
    """A component's registered name if it was given so, and otherwise that of its class."""
    return choice if isinstance(choice, str) else type(choice).__name__


def found(role: str, choice: Any) -> tuple[Any, str]:
    """The component for a name or a stand-in, or the object itself if it fits; and its label."""
    return resolve(role, choice := bare(choice)), label_of(choice)


def bare(component: Any) -> Any:
    """The component behind a stand-in, or the object itself."""
    return component.counted_component if issubclass(type(component), Counted) else component


class _ErrorBound(Counted):
    def measure(self, iterate: Iterate) -> Any:
        eta = self.counted_component.measure(iterate)
        self.counted_calls += 1
        self.counted_failures += 1 if eta != eta else 0
        return eta


class _ActiveSet(Counted):
    def estimate(self, iterate: Iterate, context: "Context") -> Any:
        return self._count(self.counted_component.estimate(iterate, context))


class _Adjuster(Counted):
    def adjust(self, iterate: Iterate, active: Any, context: "Context") -> Any:
        multipliers = self.counted_component.adjust(iterate, active, context)
        may_decline = "leaves_the_boundary" in getattr(self, "lacks", ())
        self._count(True if may_decline else multipliers)
        return multipliers


class _Subproblem(Counted):
    def stabilization(self, eta: float) -> Any:
        self.counted_advice = True
        return self.counted_component.stabilization(eta)

    def step(self, iterate: Iterate, stabilization: Stabilization, context: "Context") -> Any:
        iterate = context.modelled(iterate)
        return self._count(self.counted_component.step(iterate, stabilization, context))


class _Globalization(Counted):
    def moves(self, iterate: Iterate, context: "Context") -> Iterator[Move]:
        return self._count_moves(self.counted_component.moves(context.modelled(iterate), context))


class _Algorithm(Counted):
    def run(self, iterate: Iterate, context: "Context") -> Iterator[Move]:
        return self._count_moves(self.counted_component.run(context.modelled(iterate), context))


class _HessianModel(Counted):
    def hessian(self, iterate: Iterate, context: "Context") -> Any:
        self.counted_calls += 1
        try:
            matrix = self.counted_component.hessian(iterate, context)
        except RecursionError as error:
            raise InputError(
                "the Hessian model recursed without end; `iterate.hessian` asks the model itself, "
                "and `iterate.exact_hessian()` gives the problem's own"
            ) from error
        self.counted_failures += matrix is None
        return matrix


class _LP(Counted):
    def load(self, program: LinearProgram, time_limit: float) -> Callable[[Vector], LPSolution]:
        minimize = self.counted_component.load(program, time_limit)

        def counted(cost: Vector) -> LPSolution:
            solution: LPSolution = minimize(cost)
            self._count(None if solution.status == "failed" else solution)
            return solution

        return counted


class _QP(Counted):
    def solve(self, program: QuadraticProgram, context: "Context") -> Any:
        solve = self.counted_component.solve
        if program.is_plain:
            return self._count(solve(program, context))
        return self._count(program.through(lambda it: solve(it, context)))


class _LinearSolver(Counted):
    def factorize(self, upper: Any, primal: int, previous: Any) -> Any:
        self.counted_calls += 1
        if (factors := self.counted_component.factorize(upper, primal, previous)) is None:
            self.counted_failures += 1
        return factors


_STAND_INS: dict[str, type[Counted]] = {
    "error_bound": _ErrorBound,
    "active_set": _ActiveSet,
    "adjuster": _Adjuster,
    "subproblem": _Subproblem,
    "globalization": _Globalization,
    "algorithm": _Algorithm,
    "feasibility": _Globalization,
    "hessian_model": _HessianModel,
    "lp": _LP,
    "qp": _QP,
    "linear_solver": _LinearSolver,
}


class Ledger:
    """The stand-ins of one run: one for each component in each role."""

    def __init__(self) -> None:
        self._stand_ins: dict[tuple[str, int], Counted] = {}
        self.own_factorizations = 0

    def counted(self, role: str, choice: Any) -> Any:
        """For a component, its name or its stand-in. Each is seen to fit its role just once."""
        known = self._stand_ins.get((role, id(choice)))
        return self.entered(role, *found(role, choice)) if known is None else known

    def entered(self, role: str, component: Any, label: str) -> Any:
        if (key := (role, id(component))) not in self._stand_ins:
            self._stand_ins[key] = _STAND_INS[role](component, label)
        return self._stand_ins[key]

    def usage(self) -> dict[str, Usage]:
        totals = {role: Usage(0, 0, {}) for role in _STAND_INS}
        for (role, _), it in self._stand_ins.items():
            total, label = totals[role], it.counted_label
            while label in total.components:  # two of one class, with other parameters
                label += "'"
            total.components[label] = Usage(it.counted_calls, it.counted_failures, {})
            total.calls += it.counted_calls
            total.failures += it.counted_failures
        if count := self.own_factorizations:
            totals["linear_solver"].components["own"] = Usage(count, 0, {})
            totals["linear_solver"].calls += count
        return totals
