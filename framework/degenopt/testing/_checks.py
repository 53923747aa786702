"""One call for each role, which runs that role's properties over generated problems."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from attrs import define, evolve

from degenopt._errors import InputError, import_extra, unknown
from degenopt._form.kkt import LinearSolver
from degenopt._method import roles
from degenopt._method.context import Context
from degenopt._method.method import Method
from degenopt._method.registry import resolve
from degenopt.testing import _backend_properties as backends
from degenopt.testing import _role_properties as five
from degenopt.testing._ladder import NotApplicable
from degenopt.testing._optima import KnownOptimum, known_optima
from degenopt.testing._pairs import KnownPairs
from degenopt.testing._strategies import complementarity_problems, degenerate_problems
from degenopt.testing._truth import KnownProblem

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

Property = Callable[[Any, Context], None]
Problems: TypeAlias = "SearchStrategy[Any] | Iterable[Any] | KnownProblem | KnownPairs | None"
_PROPERTIES: dict[str, tuple[Property, ...]] = {
    "error_bound": (five.vanishes_at_solutions, five.is_proportional_to_distance),
    "active_set": (
        five.finds_the_active_set,
        five.resolves_a_narrow_gap,
        five.splits_at_an_interior_multiplier,
        five.splits_at_a_vertex,
    ),
    "adjuster": (five.stays_near_the_multiplier_set, five.leaves_the_boundary),
    "subproblem": (
        five.stabilization_vanishes,
        five.solves_its_constraints,
        five.honours_the_stabilization,
        five.converges_superlinearly,
    ),
    "globalization": (five.yields_usable_iterates, five.converges_from_afar),
    "algorithm": (backends.reaches_full_accuracy,),
    "feasibility": (five.finds_a_feasible_point, five.ends_at_the_least_violation),
    "method": (
        backends.reaches_full_accuracy,
        backends.solves_from_a_cold_start,
        backends.gives_no_false_verdict,
    ),
    "pairs": (backends.solves_with_exact_pairs,),
    "hessian_model": (
        five.is_symmetric_and_finite,
        five.matches_the_curvature,
        backends.solves_from_a_cold_start,
    ),
    "lp": (
        backends.minimizes_one_cost_after_another,
        backends.admits_when_there_is_no_solution,
        backends.resolves_a_narrow_band,
    ),
    "qp": (backends.is_accurate_at_every_scale,),
    "linear_solver": (backends.solves_and_counts_negative_eigenvalues,),
}
# One problem in eight is large enough to be sparse.
_WIDE: dict[str, Any] = {"bounds": (0, 3), "chain": (0,) * 7 + (110,)}
_DENSE_ONLY = (backends.solves_and_counts_negative_eigenvalues,)  # which makes its own sparse ones


class ConformanceError(AssertionError):
    """A component broke a property. `property` is its name, and `problem` a small example."""

    def __init__(
        self,
        message: str,
        property: str = "",
        problem: KnownProblem | KnownOptimum | KnownPairs | None = None,
    ):
        super().__init__(message)
        self.property, self.problem = property, problem


@cache
def _problems(check: Property, wide: bool) -> Any:
    shapes = _WIDE if wide and check not in _DENSE_ONLY else {}
    if check is backends.gives_no_false_verdict:
        return known_optima()
    if check is backends.solves_with_exact_pairs:
        return complementarity_problems()
    if check is five.resolves_a_narrow_gap:
        return degenerate_problems(inactive=(1, 2), gap=five.NARROW_GAP, scaling=1.0)
    if check is five.splits_at_a_vertex:
        return degenerate_problems(deficiency=(1, 3), **shapes)
    if check is backends.minimizes_one_cost_after_another:
        return degenerate_problems(strong=(1, 6))
    return degenerate_problems(**shapes)


def _alone(role: str, choice: Any) -> Any:
    """A method or a component without its fallbacks, which would hide its failures."""
    component = resolve(role, choice)
    if isinstance(component, Method):
        parts = {it: getattr(component, it) for it in roles.ROLES}
        return evolve(component, **{name: it and _alone(name, it) for name, it in parts.items()})
    if hasattr(component, "without_fallbacks"):
        return resolve(role, component.without_fallbacks())
    return component


def _check(
    role: str, component: Any, examples: int, seed: int, wide: bool, problems: Problems
) -> dict[str, str]:
    if not (isinstance(examples, Integral) and examples >= 1):
        raise InputError(f"examples must be a whole number ≥ 1, got {examples!r}")
    if wide and problems is not None:
        raise InputError("wide is for the generated problems; draw yours with bounds= and chain=")
    properties, role = _PROPERTIES[role], "method" if role == "pairs" else role
    component, given = _alone(role, component), _listed(problems)
    outcomes = {check.__name__: "holds" for check in properties}
    for name in getattr(component, "lacks", ()):
        if name not in outcomes:
            raise unknown("property in `lacks`", name, outcomes)
        outcomes[name] = "declared lacking"
    for check in properties:
        if outcomes[check.__name__] == "holds":
            # No hypothesis excuses a false verdict, so that property keeps its own problems.
            is_own = given is None or check is backends.gives_no_false_verdict
            test = _Test(check, role, component)
            try:
                _on_each(_problems(check, wide) if is_own else given, test, examples, seed)
            except ConformanceError as error:  # without the frames of the search
                raise error.with_traceback(None) from error.__cause__
            if not test.has_applied:
                outcomes[check.__name__] = "not applicable"
    return outcomes


def _listed(problems: Any) -> Any:
    """A strategy or None as it is, and any other problems as a list."""
    strategy = import_extra("hypothesis.strategies", "testing").SearchStrategy
    if problems is None or isinstance(problems, strategy):
        return problems
    if isinstance(problems, Mapping):
        problems = problems.values()
    if not (found := list(problems) if isinstance(problems, Iterable) else [problems]):
        raise InputError("problems is empty, so nothing would be checked")
    return found


def _on_each(problems: Any, test: "_Test", examples: int, seed: int) -> None:
    if isinstance(problems, list):
        for known in problems:
            test.run(known)
        return
    hypothesis = import_extra("hypothesis", "testing")
    settings = hypothesis.settings(
        max_examples=examples,
        phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        print_blob=False,
        verbosity=hypothesis.Verbosity.quiet,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    hypothesis.seed(seed)(settings(hypothesis.given(problems)(lambda known: test.run(known))))()


@define
class _Test:
    """One property of one component, and whether it has applied to any problem so far."""

    check: Property
    role: str
    component: Any
    has_applied: bool = False

    def run(self, known: Any) -> None:
        check, kind = self.check, self.check.__annotations__["known"]
        if not isinstance(known, kind):
            raise InputError(f"each of the problems must be a {kind.__name__}, got {known!r:.60}")
        try:
            with np.errstate(all="ignore"):
                check(known, Context(assisted=False, **{self.role: self.component}))
        except NotApplicable:
            return
        except Exception as error:
            is_verdict = isinstance(error, AssertionError)
            cause = str(error) if is_verdict else f"it raised {type(error).__name__}: {error}"
            message = (
                f"{type(self.component).__name__} breaks {check.__name__}\n"
                f"  required: {check.__doc__}\n  found:    {cause}\n  problem:  {known!r}"
            )
            raise ConformanceError(message, check.__name__, known) from (
                None if is_verdict else error
            )
        self.has_applied = True


def check_error_bound(
    component: roles.ErrorBound | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that an error bound is proportional to the true distance.

    Like every check here, it tries each property on `examples` problems and returns the outcomes
    by name. A component skips those that it lists in a `lacks` attribute. One that has a method
    `without_fallbacks` is checked as what that returns. With `wide`, the problems also have
    bounds, and some are large enough to be sparse. `problems` replaces the generated ones, so that
    a component is judged under its own hypotheses: a strategy, or some `KnownProblem`s, of which
    each is tried. Runs are unassisted, so that nothing can rescue a component.

    Raises
    ------
    ConformanceError
        With the property that broke and a small problem, as code, on which it does.

    Examples
    --------
    >>> check_error_bound("natural", examples=5)
    {'vanishes_at_solutions': 'holds', 'is_proportional_to_distance': 'holds'}
    """
    return _check("error_bound", component, examples, seed, wide, problems)


def check_active_set(
    component: roles.ActiveSetEstimator | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that an estimator finds the true partition near a solution."""
    return _check("active_set", component, examples, seed, wide, problems)


def check_adjuster(
    component: roles.MultiplierAdjuster | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that an adjuster stays near the multiplier set and leaves its boundary."""
    return _check("adjuster", component, examples, seed, wide, problems)


def check_subproblem(
    component: roles.StabilizedSubproblem | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a subproblem honours its stabilization and converges superlinearly."""
    return _check("subproblem", component, examples, seed, wide, problems)


def check_globalization(
    component: roles.GlobalizationHook | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a hook converges from afar and avoids undefined points."""
    return _check("globalization", component, examples, seed, wide, problems)


def check_algorithm(
    component: roles.Algorithm | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that an algorithm, with the default components, solves degenerate problems."""
    return _check("algorithm", component, examples, seed, wide, problems)


def check_feasibility(
    component: roles.FeasibilityPhase | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a feasibility phase ends at a feasible point, or else at the least violated."""
    return _check("feasibility", component, examples, seed, wide, problems)


def check_method(
    component: Method | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a whole method solves degenerate problems, and gives no false verdict."""
    return _check("method", component, examples, seed, wide, problems)


def check_pairs(
    component: Method | str, *, examples: int = 50, seed: int = 0, problems: Problems = None
) -> dict[str, str]:
    """Check that a whole method solves problems with complementarity pairs, and exactly."""
    return _check("pairs", component, examples, seed, False, problems)


def check_hessian_model(
    component: roles.HessianModel | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a Hessian model has the curvature that it should, and serves a whole run."""
    return _check("hessian_model", component, examples, seed, wide, problems)


def check_lp(
    component: roles.LPBackend | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that an LP backend is right, and accurate enough for ID0."""
    return _check("lp", component, examples, seed, wide, problems)


def check_qp(
    component: roles.QPBackend | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a QP backend is accurate enough to keep the fast rate."""
    return _check("qp", component, examples, seed, wide, problems)


def check_linear_solver(
    component: LinearSolver | str,
    *,
    examples: int = 50,
    seed: int = 0,
    wide: bool = False,
    problems: Problems = None,
) -> dict[str, str]:
    """Check that a linear solver is accurate and gets the inertia right."""
    return _check("linear_solver", component, examples, seed, wide, problems)
