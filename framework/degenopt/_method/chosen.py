"""The components that a user chose, and the warning for those that had no effect."""

import warnings
from typing import Any, NamedTuple

from degenopt._errors import ComponentWarning
from degenopt._method.context import Context
from degenopt._method.method import Method
from degenopt._method.registry import plugins
from degenopt._method.roles import ROLES
from degenopt._method.usage import Usage


class Implied(NamedTuple):
    """A component that stands for one of Ipopt's options. The user has not asked that it run."""

    component: Any


def named(components: dict[str, Any]) -> dict[str, Any]:
    """Those that the user has asked for."""
    return {role: it for role, it in components.items() if not isinstance(it, Implied)}


def plain(choice: Any) -> Any:
    return choice.component if isinstance(choice, Implied) else choice


def chosen_components(method: Method | str) -> dict[str, Any]:
    """Where a method differs from the defaults or from a registered one, whichever is nearest."""
    if isinstance(method, str):
        return {}
    bases = [Method(), *(it.component for it in plugins("method") if not it.error)]
    differences = (
        {
            role: ours
            for role in ROLES
            if not _same(ours := getattr(method, role), getattr(it, role))
        }
        for it in bases
    )
    return {role: it for role, it in min(differences, key=len).items() if it is not None}


def _same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, str) and one == other)


def complaint(role: str, label: str, usage: Usage) -> str | None:
    """What is wrong if a component that was chosen has been used so."""
    if not usage.calls:
        return f"{role}={label} was never called, so it had no effect"
    if usage.failures == usage.calls:
        return f"{role}={label} failed in each of its {usage.calls} calls"
    return None


def warn_of_idle(chosen: dict[str, Any], context: Context) -> None:
    """Warn the caller of our caller."""
    for role, choice in chosen.items():
        if choice is not None:
            it = context.component(role, choice)
            usage = Usage(it.counted_calls, it.counted_failures)
            text = complaint(role, it.counted_label, usage)
            if text and (usage.calls or not it.counted_advice):
                warnings.warn(text, ComponentWarning, stacklevel=3)
