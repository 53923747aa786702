"""`opti.solve()` by degenopt, for an `Opti` that chooses "ipopt" inside `as_ipopt`.

An `Opti` makes and calls its solver in compiled code. But Python reaches each of its methods
through a function of the module `casadi._casadi`, also from a subclass. So those that concern the
solver are replaced, while the scope lasts or such an `Opti` lives. Any other `Opti` passes through.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import count
from typing import Any

import casadi as ca
from attrs import evolve, frozen

from degenopt._arrays import Vector
from degenopt._ipopt.casadi.attached import Attached
from degenopt._ipopt.casadi.conventions import statistics
from degenopt._ipopt.casadi.opti_function import as_function, scaled_nlp
from degenopt._ipopt.casadi.solver import Solver
from degenopt._ipopt.outcome import Outcome
from degenopt._ipopt.scope import Scope, is_standing_in
from degenopt._run.result import Status

_COMPILED = vars(import_module("casadi._casadi"))
_ORIGINALS: dict[str, Callable[..., Any]] = {}  # while they are replaced


@frozen
class _Choice:
    """What an `Opti` has of us: the options, the solver once it is made, and its last outcome."""

    options: dict[str, Any]
    callback: Any = None
    solver: Solver | None = None
    outcome: Outcome = Outcome(Status.STALLED, "")  # noqa: RUF009
    processor_seconds: float = 0.0


_CHOICES = Attached[_Choice]()
_OTHERS = Attached[bool]()  # that have chosen another solver inside the scope


@contextmanager
def in_opti() -> Iterator[None]:
    if not _ORIGINALS:
        _ORIGINALS.update({name: _COMPILED[name] for name in _REPLACEMENTS})
        _COMPILED.update({it: partial(_either, it, _ORIGINALS[it]) for it in _REPLACEMENTS})
    try:
        yield
    finally:
        _restore_if_unused()


def _restore_if_unused() -> None:
    if not (is_standing_in() or _CHOICES):
        _COMPILED.update(_ORIGINALS)
        _ORIGINALS.clear()


def _either(name: str, original: Callable[..., Any], opti: Any, *arguments: Any) -> Any:
    if opti in _CHOICES or name == "Opti_solver":
        return _REPLACEMENTS[name](partial(original, opti), opti, *arguments)
    if not is_standing_in():
        with Scope.lock:
            _restore_if_unused()
    elif name.startswith("Opti_solve") and opti not in _OTHERS:
        warnings.warn(
            "this Opti chose its solver outside as_ipopt, and keeps it; call its solver() inside",
            stacklevel=3,
        )
    return original(opti, *arguments)


def _choose(original: Any, opti: Any, plugin: str, *options: dict[str, Any]) -> None:
    """`opti.callback(f)` has left any earlier callback in `_cb`."""
    original(plugin, *options)
    earlier = _CHOICES.pop(opti)
    if is_standing_in() and plugin == "ipopt":
        of_casadi, own = (*options, {}, {})[:2]
        callback = earlier.callback if earlier else vars(opti).get("_cb")
        _CHOICES[opti] = _Choice({**of_casadi, "ipopt": own} if own else dict(of_casadi), callback)
    elif is_standing_in():
        _OTHERS[opti] = True


def _set_callback(original: Any, opti: Any, *callback: Any) -> None:
    original(*callback)
    _CHOICES[opti] = evolve(_CHOICES[opti], callback=callback[0] if callback else None)


def _solver_of(opti: Any) -> tuple[Solver, Any]:
    """It is made anew after a change of the problem. With it comes a view of the same `Opti`."""
    stack, choice = ca.OptiAdvanced(opti), _CHOICES[opti]
    if stack.problem_dirty():
        stack.bake()
    if (solver := choice.solver) is None or stack.solver_dirty():
        solver = Solver("solver", "ipopt", scaled_nlp(stack), choice.options)
        _CHOICES[opti] = evolve(choice, solver=solver)
        stack.mark_solver_dirty(False)
    return solver, stack


def _solve(original: Any, opti: Any, accepts_limit: bool = False) -> "_Solution":
    (solver, stack), callback = _solver_of(opti), _CHOICES[opti].callback
    solving, own, iterations = solver.solving, solver.solving.watcher, count()

    def watch(outputs: list[Vector]) -> bool:
        stack.res({"x": outputs[0], "lam_g": outputs[4]})
        callback.call(next(iterations))
        return False

    _prepare(stack, callback)
    solving.watcher = watch if callback else own
    try:
        stack.res(solver.call(stack.arg()))
    finally:
        solving.watcher = own
    outcome, seconds = solving.outcome, solving.processor_seconds
    _CHOICES[opti] = evolve(_CHOICES[opti], outcome=outcome, processor_seconds=seconds)
    is_limited = outcome.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT)
    if not (outcome.status is Status.OPTIMAL or (accepts_limit and is_limited)):
        raise RuntimeError(
            "Solver failed. You may use opti.debug.value to investigate the latest values of "
            f"variables. return_status is '{outcome.return_status[0]}' ({outcome.message})"
        )
    return _Solution(ca.Opti.copy(opti))


def _prepare(stack: Any, callback: Any) -> None:
    """With a callback, CasADi would reset one of its own, which only its own solver makes."""
    if callback:
        _ORIGINALS["Opti_callback_class"](stack)
    try:
        stack.solve_prepare()
    finally:
        if callback:
            _ORIGINALS["Opti_callback_class"](stack, callback)
            stack.mark_solver_dirty(False)


def _statistics(original: Any, opti: Any) -> dict[str, Any]:
    choice = _CHOICES[opti]
    return statistics(choice.outcome, choice.processor_seconds)


def _return_status(original: Any, opti: Any) -> str:
    outcome: Outcome = _CHOICES[opti].outcome
    return outcome.return_status[0] if outcome.message else "unknown"


def _copy(original: Any, opti: Any) -> Any:
    _CHOICES[other := original()] = _CHOICES[opti]
    return other


_REPLACEMENTS: dict[str, Callable[..., Any]] = {
    "Opti_solver": _choose,
    "Opti_callback_class": _set_callback,
    "Opti_solve": _solve,
    "Opti_solve_limited": partial(_solve, accepts_limit=True),
    "Opti_stats": _statistics,
    "Opti_return_status": _return_status,
    "Opti_to_function": lambda _, opti, *arguments: as_function(*_solver_of(opti), *arguments),
    "OptiAdvanced__casadi_solver": lambda _, opti: _solver_of(opti)[0],
    **dict.fromkeys(("Opti_copy", "Opti__debug", "Opti__advanced"), _copy),
}


class _Solution(ca.OptiSol):  # type: ignore[misc]
    """Only compiled code can make an `OptiSol`. It is no more than a copy of the solved `Opti`."""

    def __init__(self, opti: Any) -> None:
        self._solved = opti
        for name in ("value", "value_variables", "value_parameters", "stats", "disp", "str"):
            setattr(self, name, getattr(opti, name))

    def _opti(self) -> Any:
        return self._solved

    def type_name(self) -> str:
        return "OptiSol"
