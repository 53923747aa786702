"""A method's name with changes, such as "ssqpa+adjuster=none+subproblem.sigma=0.5"."""

import dataclasses
import re
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import attrs

from degenopt._errors import InputError, unknown
from degenopt._method.method import Method
from degenopt._method.registry import resolve
from degenopt._method.roles import ROLES

_WORDS = {"true": True, "false": False, "none": None}


def with_changes(text: str, given: Mapping[str, Any] = {}) -> tuple[str, dict[str, Any]]:
    """The name, and the components that take the place of its own, with the `given` ones.

    ROLE=NAME replaces a component. ROLE.PARAMETER=VALUE then sets one of its parameters, or one of
    the component of that role which it wraps.
    """
    name, *words = re.split(r"(?<!\de)\+", text)  # as against the sign in 1e+3
    if "=" in name:
        raise InputError(f"{text!r} must begin with a method's name, as 'auto+{text}' does")
    method, components = resolve("method", name), dict(given)
    settings: dict[str, str] = {}
    for word in words:
        path, _, value = map(str.strip, word.partition("="))
        if (role := path.partition(".")[0]) not in ROLES:
            raise unknown("role", role, ROLES)
        if not value:
            raise InputError(
                f"expected ROLE=NAME or ROLE.PARAMETER=VALUE, got {word!r} in {text!r}"
            )
        if path in given:
            raise InputError(f"{path} is set both in {text!r} and as an option")
        if settings.setdefault(path, value).lower() != value.lower():
            raise InputError(f"{path} has two values in {text!r}")
    components |= {path: value for path, value in settings.items() if path in ROLES}
    pending = [path for path in settings if path not in ROLES]
    while pending:  # one value may be valid only once another has been set, as with τ̂ < τ
        errors = {}
        for path in pending:
            role, *parameters = path.split(".")
            if (component := components.get(role, getattr(method, role))) is None:
                raise InputError(f"{name} leaves {role} to the problem; name one before {path}")
            try:
                components[role] = _with_parameter(role, component, parameters, settings[path])
            except InputError as error:
                errors[path] = error
        if len(errors) == len(pending):
            raise errors[pending[0]]
        pending = list(errors)
    return name, components


def without_a_shift(method: Method | str, components: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """As `with_changes`, with the subproblem's `convexify` turned off."""
    if isinstance(method, str):
        return with_changes(f"{method}+subproblem.convexify=false", components)
    subproblem = components.get("subproblem", method.subproblem)
    unshifted = _with_parameter("subproblem", subproblem, ["convexify"], "false")
    return method, components | {"subproblem": unshifted}


def _with_parameter(role: str, component: Any, path: list[str], word: str) -> Any:
    if isinstance(component, str):
        component = resolve(role, component)
    names, kind = _parameters(component), type(component).__name__
    if path[0] not in names:
        if not names:
            raise InputError(f"{kind} has no attrs or dataclass field, so {path[0]} cannot be set")
        if (wrapped := next((it for it in ("inner", role) if it in names), None)) is None:
            raise unknown(f"parameter of {kind}", path[0], names)
        path = [wrapped, *path]
    old = getattr(component, path[0])
    new = _with_parameter(role, old, path[1:], word) if path[1:] else _value(word)
    is_no_number = isinstance(old, Real) and not isinstance(new, Real)
    if is_no_number or isinstance(old, bool) != isinstance(new, bool):
        raise InputError(f"{kind}: {path[0]} must be a value like {old!r:.60}, got {word!r}")
    replace: Any = attrs.evolve if attrs.has(type(component)) else dataclasses.replace
    return replace(component, **{path[0]: new})


def _parameters(component: Any) -> list[str]:
    if attrs.has(type(component)):
        return [it.name for it in attrs.fields(type(component)) if it.init]
    if dataclasses.is_dataclass(component):
        return [it.name for it in dataclasses.fields(component) if it.init]
    return []


def _value(word: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(word)
    return _WORDS.get(word.lower(), word)
