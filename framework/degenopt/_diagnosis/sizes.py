"""Numbers that stand out: badly scaled rows and columns, and the largest residuals."""

import numpy as np

from degenopt._arrays import Vector, column_sizes, row_sizes, scale_in_place
from degenopt._diagnosis.tables import Section, Table, counted
from degenopt._local.refine import Measured
from degenopt._model.problem import Problem
from degenopt._model.scaling import Scaling

_BADLY = 1e6  # beyond it a tolerance of 10⁻⁸ in the user's units asks for all digits, or for two
_NEGLIGIBLE_RESIDUAL = 1e-8  # in natural units
_LISTED_SHARE = 1e-3  # of the largest residual, from which another is listed too


def given_factors(problem: Problem) -> tuple[Vector, Vector]:
    """The problem's own scaling factors, for variables and for constraints; 1 where it has none."""
    factors = np.nan_to_num((problem.scaling or Scaling()).factors(problem.n, problem.m), nan=1.0)
    return factors[: problem.n], factors[problem.n : -1]


def badly_scaled(point: Measured) -> dict[str, float]:
    """The constraints and variables whose largest derivative is far from 1, the farthest first.

    The problem's own scaling factors are applied first. A derivative that vanishes here is no
    matter of scale, so a point nearby must agree.
    """
    iterate, form = point.iterate, point.iterate.form
    problem, is_free = form.problem, form.problem.lower < form.problem.upper
    (of_variables, of_constraints), both = given_factors(form.original), []
    for x in (iterate.x, iterate.nudged(0.1)):
        matrix = scale_in_place(
            problem.jacobian(x), is_free / form.units / of_variables, of_constraints
        )
        both.append(np.r_[row_sizes(matrix), column_sizes(matrix)])
    digits = np.nan_to_num(np.abs(np.log10(both)), posinf=0.0).min(axis=0)
    names = problem.constraint_names + problem.variable_names
    order = np.argsort(-digits, kind="stable")[: np.count_nonzero(digits >= np.log10(_BADLY))]
    return {names[at]: float(both[0][at]) for at in order.tolist()}


def scaling_section(found: dict[str, float], variables: tuple[str, ...]) -> list[Section]:
    if not found:
        return []
    of_variables = set(variables)
    tables, counts = [], []
    for kind, sign in (("constraint", -1), ("variable", 1)):
        rows = [
            (name, f"{size:.1e}", f"1e{sign * round(np.log10(size))}")
            for name, size in found.items()
            if (name in of_variables) == (kind == "variable")
        ]
        if rows:
            tables.append(Table((kind, "largest derivative", "scaling factor"), rows))
            counts.append(counted(len(rows), kind))
    name, size = next(iter(found.items()))
    headline = (
        f"Badly scaled: {' and '.join(counts)}, above all {name} with a derivative of {size:.0e}. "
        "degenopt rescales them; for another solver, change their units or set scaling factors."
    )
    return [Section("Badly scaled", tables, headline)]


def residuals(point: Measured) -> dict[str, float]:
    """The violated constraints; if none is, the variables in which the slopes do not balance.

    They are ordered in natural units, and measured in the user's.
    """
    iterate, form = point.iterate, point.iterate.form
    names, sizes, factors = form.names, np.abs(iterate.violation), form.user_factors
    if not (sizes > _NEGLIGIBLE_RESIDUAL).any():
        names, sizes = list(form.problem.variable_names), np.abs(iterate.lagrangian_gradient)
        factors = abs(form.objective_scale) * form.units
    sizes = np.nan_to_num(sizes, posinf=0.0)
    count = np.count_nonzero(sizes > max(_NEGLIGIBLE_RESIDUAL, _LISTED_SHARE * sizes.max()))
    order = np.argsort(-sizes, kind="stable")[:count].tolist()
    return {names[at]: float(sizes[at] / factors[at]) for at in order}


def residuals_section(found: dict[str, float], variables: tuple[str, ...]) -> list[Section]:
    if not found:
        return []
    is_feasible = next(iter(found)) in variables
    header = ("variable", "unbalanced slope") if is_feasible else ("constraint", "violation")
    table = Table(header, [(name, f"{size:.3g}") for name, size in found.items()])
    return [Section("Largest residuals, beside their own terms", [table])]
