"""How CasADi gives a solver its options and its problem, and what it wants to hear back."""

from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca

from degenopt._errors import InputError, unknown
from degenopt._ipopt import names
from degenopt._ipopt.outcome import Outcome
from degenopt._run.result import Status

DEFAULTS = {name: ca.nlpsol_default_in(at) for at, name in enumerate(ca.nlpsol_in())}
OUTPUTS: list[str] = ca.nlpsol_out()

_OWN = """discrete error_on_fail expand iteration_callback iteration_callback_ignore_errors
    iteration_callback_step""".split()
# These ask for what we always do, or spare what costs us next to nothing.
_MET = """bound_consistency calc_f calc_g calc_lam_p calc_lam_x calc_multipliers gather_stats
    record_time""".split()
_MET_IF_OFF = "detect_simple_bounds print_time show_eval_warnings verbose verbose_init".split()
_KINDS = {
    Status.OPTIMAL: "SUCCESS",
    Status.INFEASIBLE: "INFEASIBLE",
    Status.ITERATION_LIMIT: "LIMITED",
    Status.TIME_LIMIT: "LIMITED",
    Status.EVALUATION_ERROR: "NAN",
}


def sorted_out(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """CasADi's options that we honour, the solver's own, and the names of those without effect."""
    own, given, idle = {}, {}, []
    for name, value in _flattened(options):
        group, _, inner = name.partition(".")
        if inner and group in ("ipopt", "degenopt"):
            given[inner] = value
        elif name in _OWN:
            own[name] = value
        elif name in _MET_IF_OFF:
            idle += [name] * bool(value)
        elif group in names.OF_CASADI:
            idle.append(name)
        elif name not in _MET:
            solvers = (f"ipopt.{it}" for it in names.NAMES)
            raise unknown("option", name, [*_OWN, "ipopt", "degenopt"], [*_MET, *solvers])
    if any(own.get("discrete", ())):
        raise InputError("integer variables are not supported")
    return own, given, idle


def _flattened(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        if name in ("ipopt", "degenopt") and isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", it) for inner, it in value.items())
        else:
            yield name, value


def as_dictionary(nlp: Any) -> Any:
    if isinstance(nlp, ca.NlpBuilder):
        return {"x": ca.vcat(nlp.x), "f": nlp.f, "g": ca.vcat(nlp.g)}
    if isinstance(nlp, ca.Function) and nlp.n_in() == nlp.n_out() == 2:
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        return dict(zip("xpfg", (*symbols, *nlp.call(symbols)), strict=True))
    if not isinstance(nlp, Mapping):
        raise InputError(
            f"nlp must be a dictionary, a function from (x, p) to (f, g) or an NlpBuilder, and not "
            f"compiled code; got {nlp!r:.60}"
        )
    return nlp


def statistics(outcome: Outcome, processor_seconds: float) -> dict[str, Any]:
    if not outcome.message:
        raise RuntimeError("the solver has no statistics, since it has not been called")
    result = outcome.result
    records = (result.start, *result.history) if result else ()
    return {
        "success": outcome.status is Status.OPTIMAL,
        "return_status": outcome.return_status[0],
        "unified_return_status": f"SOLVER_RET_{_KINDS.get(outcome.status, 'UNKNOWN')}",
        "message": outcome.message,
        "iter_count": result.iterations if result else 0,
        "iterations": {
            "obj": [it.objective for it in records],
            "inf_pr": [it.infeasibility for it in records],
            "inf_du": [it.dual_infeasibility for it in records],
            "alpha_pr": [it.step_length if it.iteration else 0.0 for it in records],
        },
        "n_call_total": 1,
        "t_proc_total": processor_seconds,
        "t_wall_total": result.seconds if result else 0.0,
    }
