"""Checks of the parts and switches that a component is given."""

import inspect
from typing import Any

from attrs import Attribute

from degenopt import InputError


def makes_a_part(hook: object, attribute: "Attribute[Any]", maker: object) -> None:
    default: Any = attribute.default
    if maker is default:
        return
    names = [
        it.name for it in inspect.signature(default).parameters.values() if it.default is it.empty
    ]
    if not _takes(maker, len(names)):
        raise InputError(
            f"{type(hook).__name__}: {attribute.name} must be a class or a function that makes the "
            f"part for each run, as {default.__name__}({', '.join(names)}) does, got {maker!r}"
        )


def is_a_rule(hook: object, attribute: "Attribute[Any]", rule: object) -> None:
    update = getattr(rule, "update", None)
    lacks_self = isinstance(rule, type) and inspect.isfunction(
        inspect.getattr_static(rule, "update", None)
    )
    if lacks_self or not callable(update):
        raise InputError(
            f"{type(hook).__name__}: {attribute.name} must be an object with a method `update`, "
            f"such as Monotone(), got {rule!r}"
        )


def is_a_switch(component: object, attribute: "Attribute[Any]", value: object) -> None:
    if not isinstance(value, bool):
        name = f"{type(component).__name__}: {attribute.name}"
        raise InputError(f"{name} must be True or False, got {value!r}")


def _takes(function: Any, arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # a compiled function may not tell
        pass
    return True
