"""Components by name, found through entry points and loaded when first asked for.

The group `degenopt.ROLE` holds each role's components. An entry point refers to a class that
needs no arguments, to an instance, or to a mapping from several names to instances.
"""

import inspect
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

from attrs import evolve, frozen

from degenopt._errors import InputError, unknown
from degenopt._method.method import Method
from degenopt._method.roles import ROLES

GROUPS = ("method", *ROLES)
_FITTING: set[tuple[str, type]] = set()  # classes whose own methods have been seen to fit a role


@frozen
class Plugin:
    """A registered component, or the reason why it cannot be used."""

    role: str
    name: str
    package: str
    component: Any = None
    error: str | None = None


def plugins(role: str | None = None) -> list[Plugin]:
    """Every registered method and component, or those of one role. Broken ones are included.

    Examples
    --------
    >>> "id0" in [plugin.name for plugin in plugins("active_set")]
    True
    """
    if role is not None and role not in GROUPS:
        raise unknown("role", role, GROUPS)
    groups = GROUPS if role is None else (role,)
    return [p for group in groups for entry in _entry_points(group) for p in _load(group, entry)]


def resolve(role: str, choice: Any) -> Any:
    """The component for a name, or the object itself once it is seen to fit the role.

    Examples
    --------
    >>> resolve("subproblem", "ssqp").stabilization(1.0)
    1.0
    """
    if isinstance(choice, str):
        return _changed(choice) if role == "method" and "=" in choice else _named(role, choice)
    if (reason := _misfit(role, choice)) is not None:
        raise InputError(
            f"{role}={choice!r:.60} {reason}; or name one of {', '.join(_names(role))}"
        )
    return choice


def _changed(text: str) -> Method:
    from degenopt._method.changes import with_changes

    name, components = with_changes(text)
    method: Method = _named("method", name)
    return evolve(method, **components)


@cache
def _entry_points(role: str) -> list[metadata.EntryPoint]:
    """Our own come first, so that another package cannot take over one of their names."""
    found = _all_entry_points().select(group=f"degenopt.{role}")
    return sorted(found, key=lambda entry: (_package(entry) != "degenopt", entry.name))


@cache
def _all_entry_points() -> Any:
    return metadata.entry_points()


def _package(entry: metadata.EntryPoint) -> str:
    return _name_of(entry.dist) if entry.dist else ""


@cache
def _name_of(distribution: metadata.Distribution) -> str:
    """Each reading parses the package's whole description."""
    return distribution.name


@cache
def _load(role: str, entry: metadata.EntryPoint) -> list[Plugin]:
    package = _package(entry)
    try:
        target = entry.load()
        target = target() if isinstance(target, type) else target
    except (Exception, SystemExit) as error:
        return [Plugin(role, entry.name, package, error=f"{type(error).__name__}: {error}")]
    members = target if isinstance(target, Mapping) else {entry.name: target}
    return [Plugin(role, name, package, it, _misfit(role, it)) for name, it in members.items()]


@cache
def _named(role: str, name: str) -> Any:
    for entry in sorted(_entry_points(role), key=lambda entry: entry.name != name):
        for plugin in _load(role, entry):
            if plugin.name == name and plugin.error:
                raise InputError(f"{role} {name!r} of {plugin.package} is broken: {plugin.error}")
            if plugin.name == name:
                return plugin.component
    raise unknown(role, name, _names(role))


def _names(role: str) -> list[str]:
    return sorted({plugin.name for plugin in plugins(role) if not plugin.error})


def _misfit(role: str, candidate: Any) -> str | None:
    if role == "method":
        return None if isinstance(candidate, Method) else "is not a Method"
    if isinstance(candidate, type):
        return f"is a class; pass an instance, such as {candidate.__name__}()"
    if (key := (role, type(candidate))) in _FITTING and not hasattr(candidate, "__dict__"):
        return None
    for name, parameters in _required(role).items():
        if not _takes(getattr(candidate, name, None), len(parameters)):
            wanted = " and ".join(f"{n}({', '.join(p)})" for n, p in _required(role).items())
            return f"does not fit the protocol {ROLES[role].__name__}, which needs {wanted}"
    if all(inspect.isfunction(getattr(key[1], name, None)) for name in _required(role)):
        _FITTING.add(key)
    return None


@cache
def _required(role: str) -> dict[str, list[str]]:
    methods = {name: it for name, it in vars(ROLES[role]).items() if not name.startswith("_")}
    return {name: list(inspect.signature(it).parameters)[1:] for name, it in methods.items()}


def _takes(function: Any, count: int) -> bool:
    if inspect.ismethod(function):
        return _method_takes(function.__func__, count + 1)
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # callable, but compiled code with no signature to inspect
        pass
    return True


_method_takes = cache(_takes)
