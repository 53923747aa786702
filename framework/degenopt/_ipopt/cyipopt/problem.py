"""cyipopt's class `Problem`."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from degenopt._arrays import Vector, largest
from degenopt._errors import InputError
from degenopt._ipopt.cyipopt.callbacks import Callbacks
from degenopt._ipopt.options import Options, understood
from degenopt._ipopt.outcome import Outcome, outcome_of
from degenopt._model import coerce
from degenopt._model.problem import Problem as Stated
from degenopt._model.scaling import Scaling
from degenopt._run.result import Record, Status, ending_of

INF = 1e19  # from which Ipopt takes a limit for none
_INVALID_PROBLEM = -11  # Ipopt's status for limits that cross
_NOT_TO_BE_CALLED = {  # with an option's value, a callback need not work
    "hessian": ("hessian_approximation", "limited-memory"),
    "gradient": ("gradient_approximation", "finite-difference-values"),
    "jacobian": ("jacobian_approximation", "finite-difference-values"),
}


class OptionError(InputError, TypeError):
    """cyipopt refuses an option with the latter."""


class Problem:
    """After a solve, `problem` and `result` are ours, for `diagnose` and `sensitivity`."""

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
    ) -> None:
        if not (n > 0 and m >= 0):
            raise InputError(f"n must be positive and m not negative, got {n} and {m}")
        if m and cl is None and cu is None:
            raise InputError("there are constraints, so cl or cu must be given")
        # A subclass has the callbacks itself, and may use any plain name.
        self.__model, self.__sizes = self if problem_obj is None else problem_obj, (n, m)
        for name in ("objective", "gradient", *("constraints", "jacobian") * bool(m)):
            if not callable(getattr(self.__model, name, None)):
                raise InputError(f"the problem must have the callback {name}")
        given = {"lb": (lb, n, -INF), "ub": (ub, n, INF), "cl": (cl, m, -INF), "cu": (cu, m, INF)}
        self.__limits = [
            np.full(size, none * np.inf) if it is None else coerce.vector(name, it, size)
            for name, (it, size, none) in given.items()
        ]
        self.__options: dict[str, str] = {}
        self.__scaling: tuple[float, Any, Any] = 1.0, None, None
        self.__current: tuple[Stated, Vector, Vector, Vector] | None = None

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        name, word = (it.decode() if isinstance(it, bytes) else str(it) for it in (keyword, val))
        try:
            understood({name: word}, may_maximize=True)
        except InputError as error:
            raise OptionError(str(error)) from None
        self.__options[name] = word

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """As with Ipopt, it acts under `nlp_scaling_method=user-scaling`."""
        Scaling(x_scaling, g_scaling, abs(obj_scaling)).factors(*self.__sizes)
        self.__scaling = obj_scaling, x_scaling, g_scaling

    addOption, setProblemScaling = add_option, set_problem_scaling

    def close(self) -> None:
        """There is nothing to free."""

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[Vector, dict[str, Any]]:
        options, (n, m) = (
            understood(self.__options, file_wins=True, may_maximize=True),
            self.__sizes,
        )
        x0 = coerce.vector("x", x, n)
        y, zl, zu = (
            coerce.vector(name, it, size) if np.size(it) else np.zeros(size)
            for name, it, size in (("lagrange", lagrange, m), ("zl", zl, n), ("zu", zu, n))
        )
        lb, ub, cl, cu = _with_infinities(self.__limits, options)
        if (np.r_[lb, cl] > np.r_[ub, cu]).any():
            crossed = Outcome.without_a_run(
                Status.INFEASIBLE, "a lower limit is above its upper one"
            )
            return x0, information(crossed, x0, m) | {"status": _INVALID_PROBLEM}
        if not largest(x0) < math.inf:
            undefined = Outcome.without_a_run(Status.EVALUATION_ERROR, "x is not finite")
            return x0, information(undefined, x0, m)
        self.problem = problem = self.__stated(x0, (lb, ub, cl, cu), options)
        sign, keywords = -1.0 if problem.maximize else 1.0, dict[str, Any]()
        if options.uses_duals and (y.any() or zl.any() or zu.any()):
            z = sign * (zu - zl)
            keywords |= {"multipliers": sign * y, "bound_multipliers": z if z.any() else None}
        sys.stdout.write(options.notice)
        outcome = self.__watched(problem, options, keywords)
        self.result, found = outcome.result, information(outcome, x0, m, sign)
        return found["x"], found

    def __stated(self, x0: Vector, limits: tuple[Vector, ...], options: Options) -> Stated:
        unused = {it for it, (name, word) in _NOT_TO_BE_CALLED.items() if options.has(name, word)}
        options.ignored = [it for it in options.ignored if it.partition("_")[0] not in unused]
        factor, scaling = 1.0, None
        if options.has("nlp_scaling_method", "user-scaling"):
            factor, *of_rows = self.__scaling
            scaling = Scaling(of_rows[0], of_rows[1], abs(factor))
        names = "lower", "upper", "constraint_lower", "constraint_upper"
        arguments = Callbacks(self.__model, *self.__sizes, unused).functions
        arguments |= dict(zip(names, limits, strict=True))
        return Stated(
            x0=x0, maximize=options.maximizes != (factor < 0), scaling=scaling, **arguments
        )

    def __watched(self, problem: Stated, options: Options, keywords: dict[str, Any]) -> Outcome:
        """The run, with a call of any `intermediate` at the start and after each iteration."""
        intermediate: Callable[..., Any] | None = getattr(self.__model, "intermediate", None)
        start, is_stopped = np.clip(problem.x0, problem.lower, problem.upper), False
        self.__current = problem, start, np.zeros(problem.m), np.zeros(problem.n)

        def stops(number: int, f: float, inf_pr: float, inf_du: float, *step: float) -> bool:
            nonlocal is_stopped
            size, length, unknown = *step, math.nan
            figures = f, inf_pr, inf_du, unknown, size, unknown, length, length
            answer = intermediate(0, number, *figures, 0)  # type: ignore[misc]
            return (is_stopped := answer is not None and not answer)

        def callback(record: Record) -> bool:
            assert self.__current and record.multipliers
            step = largest(record.x - self.__current[1]), record.step_length
            self.__current = problem, record.x, *record.multipliers
            errors = record.infeasibility, record.dual_infeasibility
            return stops(record.iteration, record.objective, *errors, *step)

        try:
            if intermediate:
                errors = self.get_current_violations()
                first = (largest(errors[it]) for it in ("g_violation", "grad_lag_x"))
                if stops(0, problem.objective(start), next(first), next(first), 0.0, 0.0):
                    return Outcome.without_a_run(
                        Status.INTERRUPTED, "by the callback, at the start"
                    )
                keywords["callback"] = callback
            outcome = outcome_of(problem, options, sys.stdout, **keywords)
        finally:
            self.__current = None
        if outcome.status is Status.INTERRUPTED and not is_stopped:
            raise KeyboardInterrupt
        return outcome

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Vector]:
        """For use in `intermediate`. It is in the user's units."""
        if self.__current is None:
            raise RuntimeError("there is a current iterate only during a call to solve")
        if scaled:
            raise InputError("degenopt gives the current iterate only unscaled")
        problem, x, y, z = self.__current
        return _point(x, problem.constraints(x), y, z, -1.0 if problem.maximize else 1.0)

    def get_current_violations(self, scaled: bool = False) -> dict[str, Vector]:
        """Likewise."""
        now = self.get_current_iterate(scaled)
        assert self.__current
        problem, x, g, y = self.__current[0], now["x"], now["g"], now["mult_g"]
        below, above = g - problem.constraint_lower, problem.constraint_upper - g
        is_inequality = problem.constraint_lower < problem.constraint_upper
        slopes = problem.gradient(x) + y @ problem.jacobian(x)
        return {
            "x_L_violation": np.maximum(problem.lower - x, 0.0),
            "x_U_violation": np.maximum(x - problem.upper, 0.0),
            "compl_x_L": _products(now["mult_x_L"], x - problem.lower),
            "compl_x_U": _products(now["mult_x_U"], problem.upper - x),
            "grad_lag_x": slopes + now["mult_x_U"] - now["mult_x_L"],
            "g_violation": np.maximum(-np.minimum(below, above), 0.0),
            "compl_g": _products(np.abs(y) * is_inequality, np.minimum(below, above)),
        }


def _with_infinities(limits: list[Vector], options: Options) -> list[Vector]:
    least, most = (
        options.taken("nlp_lower_bound_inf", -INF),
        options.taken("nlp_upper_bound_inf", INF),
    )
    return [
        np.where(it >= most, np.inf, it) if at % 2 else np.where(it <= least, -np.inf, it)
        for at, it in enumerate(limits)
    ]


def _products(multipliers: Vector, slacks: Vector) -> Vector:
    return multipliers * np.where(multipliers != 0, slacks, 0.0)


def _point(x: Vector, g: Vector, y: Vector, z: Vector, sign: float) -> dict[str, Any]:
    """When Ipopt maximizes, its multipliers are those of f, and not of −f."""
    lower, upper = (sign * np.maximum(it, 0.0) + 0.0 for it in (-z, z))
    return {"x": x.copy(), "g": g.copy(), "mult_g": sign * y, "mult_x_L": lower, "mult_x_U": upper}


def information(outcome: Outcome, x0: Vector, m: int, sign: float = 1.0) -> dict[str, Any]:
    """What cyipopt says of a run, with our message."""
    found = {"status": outcome.return_status[1], "status_msg": outcome.message.encode()}
    if not (result := outcome.result):
        nothing = np.full(m, np.nan), np.zeros(m), np.zeros(x0.size)
        return _point(x0, *nothing, sign) | {"obj_val": math.nan} | found
    duals = result.constraint_multipliers, result.bound_multipliers
    point = _point(result.x, ending_of(result).constraints, *duals, sign)
    return point | {"obj_val": result.objective} | found
