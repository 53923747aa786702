"""Pyomo's `Complementarity` components, in the form that its .nl writer takes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import TransformationFactory, Var
from pyomo.mpec import Complementarity

_ADDED = "c", "bc", "e", "bv", "v"  # by the transformation, to each pair


@contextmanager
def written_as_pairs(model: Any) -> Iterator[bool]:
    """Yields whether there are any. Afterwards they, and all bounds, are again as they were stated.

    As with Pyomo's older interface, each pair keeps the constraint `c` that carries its dual.
    """
    components = list(model.component_objects(Complementarity, active=True))
    if not components:
        yield False
        return
    for component in components:
        for pair in component.values():
            for name in _ADDED:
                pair.del_component(name)
    bounds = [(it, it.lower, it.upper) for it in model.model().component_data_objects(Var)]
    try:
        TransformationFactory("mpec.nl").apply_to(model)
        yield True
    finally:
        for component in components:
            component.parent_block().reclassify_component_type(component, Complementarity)
        for variable, lower, upper in bounds:
            if variable.lower is not lower or variable.upper is not upper:
                variable.lower, variable.upper = lower, upper
