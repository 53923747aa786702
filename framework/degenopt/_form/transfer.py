"""Carrying an iterate from one problem to another that differs in its limits, rows or variables.

Variables and constraints are matched by name, and keep their scaling. New ones are not scaled.
"""

import numpy as np

from degenopt._arrays import Indices, Vector
from degenopt._form.iterate import Iterate
from degenopt._form.standard import StandardForm, Stated
from degenopt._model.problem import Problem
from degenopt._model.rescaled import RescaledProblem


def form_like(model: StandardForm, problem: Problem) -> StandardForm:
    """The problem's standard form, in the model's scaling and with its Hessian model."""
    problem = problem.original if isinstance(problem, RescaledProblem) else problem
    rows, columns = _places(problem, model.original)
    form = StandardForm.of(
        Stated.of(problem),
        _taken(model.units, columns, 1.0) if model.has_units else None,
        abs(model.objective_scale),
        None if model.constraint_scales is None else _taken(model.constraint_scales, rows, 1.0),
    )
    form.hessian_source = model.hessian_source
    return form


def carried(point: Iterate, form: StandardForm) -> Iterate:
    """The point and its multipliers in another form. New variables are at their problem's start."""
    source, target = point.form.original, form.original
    if form.stated is point.form.stated and not target.stated_pairs:
        stacked = point.form.to_stated(point.multipliers)
        return Iterate(form, point.stated, form.from_stated(stacked))
    rows, columns = _places(target, source)
    at = form.evaluation(_taken(point.stated.x, columns, target.x0))
    if is_same_point := source.has_functions_of(target) and np.array_equal(at.x, point.stated.x):
        vars(at).update(vars(point.stated), problem=target)
    y, z = point.user_multipliers
    z[~np.isfinite(z)] = 0.0
    stacked = np.concatenate((_taken(y, rows, 0.0), _taken(z, columns, 0.0)))
    if pairs := target.stated_pairs:
        has_product = form.stated.upper[pairs.products] < np.inf
        stacked = pairs.chosen(~has_product).spread(stacked, at.values)
        stacked = pairs.chosen(has_product).gathered(stacked, at.values)
    result = Iterate(form, at, form.from_stated(stacked))
    if is_same_point and "is_finite" in vars(point):  # which would cost a Hessian
        result.is_finite = point.is_finite
    return result


def _places(problem: Problem, other: Problem) -> tuple[Indices | None, Indices | None]:
    """Where each constraint and each variable is in the other problem; None if all are in place."""
    return (
        _matched(problem.constraint_names, other.constraint_names),
        _matched(problem.variable_names, other.variable_names),
    )


def _matched(names: tuple[str, ...], others: tuple[str, ...]) -> Indices | None:
    """−1 stands for a name that the others lack. If they lack all, the order decides."""
    if names is others or names == others:
        return None
    known = {name: at for at, name in enumerate(others)}
    places = np.array([known.get(name, -1) for name in names], np.intp)
    if (places < 0).all():
        places[: len(others)] = np.arange(min(len(names), len(others)))
    return places


def _taken(values: Vector, places: Indices | None, otherwise: Vector | float) -> Vector:
    if places is None:
        return values
    return np.where(places < 0, otherwise, np.append(values, 0.0)[places])
