"""A method is one component for each role."""

from functools import cached_property
from typing import Any

from attrs import field, frozen

from degenopt._form.kkt import LinearSolver
from degenopt._method import roles


@frozen(kw_only=True)
class Method:
    """A composition of components, each an object or a registered name.

    The defaults are the paper's Algorithm sSQPa with a filter line search. Pass a method to
    `solve`, or register it under the entry point group `degenopt.method` to give it a name.

    Examples
    --------
    >>> Method(globalization="barrier", adjuster="minimum-change").active_set
    'id0'
    """

    error_bound: roles.ErrorBound | str = "natural"
    active_set: roles.ActiveSetEstimator | str = "id0"
    adjuster: roles.MultiplierAdjuster | str = "interior"
    subproblem: roles.StabilizedSubproblem | str = "ssqp"
    globalization: roles.GlobalizationHook | str = "filter"
    algorithm: roles.Algorithm | str = "ssqpa"
    feasibility: roles.FeasibilityPhase | str = "least-squares"
    hessian_model: roles.HessianModel | str | None = None
    """None is "exact" for a problem that has a Hessian, and otherwise "differences"."""
    lp: roles.LPBackend | str = "highs"
    qp: roles.QPBackend | str = "factorization"
    linear_solver: LinearSolver | str = "by-size"
    local: bool = False
    """Whether to stay at a KKT point, even if its curvature shows a way down."""
    summary: str = field(default="", eq=False)
    """One line for `degenopt plugins`."""

    @cached_property
    def _resolved(self) -> dict[str, tuple[Any, str]]:
        """Each role's component with its label, as far as runs have needed them."""
        return {}
