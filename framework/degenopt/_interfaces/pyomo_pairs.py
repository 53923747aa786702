"""Pyomo's `Complementarity` components, in the form that its .nl writer takes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.core import Constraint, Objective, Var, value
from pyomo.mpec import Complementarity
from pyomo.mpec.plugins.mpec4 import MPEC4_Transformation
from pyomo.repn import generate_standard_repn

_ADDED = "c", "bc", "e", "bv", "v"  # by the transformation, to each pair
_BOTH_BOUNDS = 3  # the code in a .nl file for a variable with two finite ones


class _Transformation(MPEC4_Transformation):  # type: ignore[misc]
    """Pyomo's "mpec.nl", with three faults mended.

    That takes a variable's own bounds for those of its pair, loses a variable that is nowhere else,
    and in version 6.11 fails on an expression with two bounds.
    """

    def __init__(self) -> None:
        super().__init__()
        # Each variable that stands for a side, with its bounds as they are stored. `lower` and
        # `upper` would have its domain merged in.
        self.own_bounds: list[tuple[Any, Any, Any]] = []

    def _apply_to(self, instance: Any, **keywords: Any) -> None:
        self._used = {id(it) for it in _variables_in_expressions(instance)}
        pairs = list(instance.component_data_objects(Complementarity, active=True))
        super()._apply_to(instance, **keywords)
        for pair in pairs:
            _start_where_the_model_is(pair)

    def to_common_form(self, pair: Any, free_variables: dict[int, Any]) -> None:
        for name in _ADDED:
            pair.del_component(name)
        sides = [pair._canonical_expression(it) for it in pair._args]
        if any(len(it) == 2 for it in sides):  # an equality
            super().to_common_form(pair, free_variables)
            return
        counts = [sum(bound is not None for bound in it[::2]) for it in sides]
        if sorted(counts) == [0, 2]:
            _add_boxed(pair, *(sides if counts[0] else sides[::-1]))
            return
        usable = {id(it[1]): it[1] for it in sides if self._may_stand_for(it, free_variables)}
        offered = set(usable)
        self.own_bounds += [(it, it._lb, it._ub) for it in usable.values()]
        super().to_common_form(pair, usable)
        for key in offered - set(usable):
            del free_variables[key]

    def _may_stand_for(self, side: tuple[Any, Any, Any], free: dict[int, Any]) -> bool:
        """Whether this side is a variable whose own bounds say no more than the pair's."""
        lower, body, upper = side
        if id(body) not in free or id(body) not in self._used or body.fixed:
            return False
        is_wide_below = body.lb is None or (lower is not None and body.lb <= value(lower))
        is_wide_above = body.ub is None or (upper is not None and body.ub >= value(upper))
        return is_wide_below and is_wide_above


def _start_where_the_model_is(pair: Any) -> None:
    """Each added variable gets the value of the side that it stands for."""
    for variable, definition in (("bv", "bc"), ("v", "e")):
        added = pair.component(variable)
        if added is not None and pair.component(definition) is not None:
            residuals = []
            for trial in (0.0, 1.0):
                added.set_value(trial, skip_validation=True)
                residuals.append(_residual(pair.component(definition)))
            factor = math.copysign(1.0, residuals[0] - residuals[1])  # it is ±1
            root = factor * residuals[0]
            added.set_value(root if math.isfinite(root) else None, skip_validation=True)


def _residual(equation: Any) -> float:
    try:
        body = value(equation.body, exception=False)
    except (ArithmeticError, ValueError):
        return math.nan
    return float(body - equation.ub) if isinstance(body, int | float) else math.nan


def _variables_in_expressions(model: Any) -> Iterator[Any]:
    """Those that the writer keeps: none whose factor is 0, or whose constraint has no limit."""
    rows = model.component_data_objects(Constraint, active=True)
    bodies = [it.body for it in rows if it.has_lb() or it.has_ub()]
    bodies += [it.expr for it in model.component_data_objects(Objective, active=True)]
    for pair in model.component_data_objects(Complementarity, active=True):
        sides = (pair._canonical_expression(it)[1] for it in pair._args)
        bodies += [it for it in sides if getattr(it, "is_expression_type", bool)()]
    for body in bodies:
        with suppress(ArithmeticError, TypeError, ValueError):  # the writer names the cause
            terms = generate_standard_repn(body, quadratic=False)
            yield from (*terms.linear_vars, *terms.nonlinear_vars)


def _add_boxed(pair: Any, bounded: tuple[Any, Any, Any], free: tuple[Any, Any, Any]) -> None:
    lower, body, upper = bounded
    pair.v, pair.bv = Var(bounds=(lower, upper)), Var()
    pair.e, pair.bc = Constraint(expr=pair.v == body), Constraint(expr=pair.bv == free[1])
    pair.c = Constraint(expr=pair.bv >= 0)
    pair.c._vid, pair.c._complementarity = id(pair.v), _BOTH_BOUNDS


def with_written_pairs(model: Any) -> Any:
    """The model itself if it has no pairs, and otherwise a transformed copy."""
    has_pairs = any(True for _ in model.component_data_objects(Complementarity, active=True))
    return _Transformation().create_using(model) if has_pairs else model


@contextmanager
def written_as_pairs(model: Any) -> Iterator[bool]:
    """Yields whether there are any. Afterwards they, and all bounds, are again as they were stated.

    As with Pyomo's older interface, each pair keeps the constraint `c` that carries its dual.
    """
    components = list(model.component_objects(Complementarity, active=True))
    if not components:
        yield False
        return
    transformation = _Transformation()
    try:
        transformation.apply_to(model)
        yield True
    finally:
        for component in components:
            component.parent_block().reclassify_component_type(component, Complementarity)
        for variable, lower, upper in reversed(transformation.own_bounds):
            variable.lower, variable.upper = lower, upper
