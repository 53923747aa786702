"""Checks of the parts that a hook is given."""

import inspect
from typing import Any

from attrs import Attribute

from degenopt import InputError


def makes_a_part(hook: object, attribute: "Attribute[Any]", maker: object) -> None:
    if not callable(maker):
        raise InputError(
            f"{type(hook).__name__}: {attribute.name} must be a class or a function, which makes "
            f"that part anew for each run, got {maker!r}"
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
