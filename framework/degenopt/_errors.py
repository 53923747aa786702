"""The exception that degenopt raises for bad input, some private kinds of it, and its warning."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

_MOST_LISTED = 60  # choices in a message; a model may have thousands of names


class InputError(ValueError):
    """A model, file, option or component that cannot be used. The message names the cause."""


class UndefinedError(InputError):
    """A function has no value, or no derivative, at any start that was tried."""


class CrossedLimitsError(InputError):
    """A file has limits between which no value lies."""


class NotUnicodeError(InputError):
    """A text file has bytes that are not UTF-8."""


class ComponentWarning(UserWarning):
    """A component that was passed had no effect: it was never called, or it always failed."""


def unknown(
    kind: str, name: object, choices: Iterable[str], others: Iterable[str] = ()
) -> InputError:
    """The error for a wrong name. It lists the choices, and suggests one of them or of `others`."""
    names = sorted(choices)
    near = difflib.get_close_matches(str(name), [*names, *others], n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    listed = ", ".join(names[:_MOST_LISTED]) + " and more" * (len(names) > _MOST_LISTED)
    return InputError(f"unknown {kind} {name!r}{hint}; choose from {listed}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"{module} is needed here: install degenopt's [{extra}] extra") from error
