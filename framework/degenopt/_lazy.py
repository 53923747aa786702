"""Attributes that are computed when first asked for, and cost nothing after that."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class once(Generic[T]):
    """`functools.cached_property` without Python 3.11's lock, which all instances share."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._name] = self._compute(instance)
        return value


class set_by(Generic[T]):
    """One of several attributes that a method sets in one pass."""

    def __init__(self, method: Callable[[Any], None], doc: str = "") -> None:
        self._method, self.__doc__ = method, doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        self._method(instance)
        value: T = instance.__dict__[self._name]
        return value


def shallow_copy(original: T) -> T:
    """`copy.copy` for a plain object, in a tenth of the time."""
    other = object.__new__(type(original))
    other.__dict__ = original.__dict__.copy()
    return other
