"""Python objects that belong to one of CasADi's, which may outlive each of its Python wrappers."""

import threading
from typing import Any, Generic, TypeVar

import casadi as ca

T = TypeVar("T")

_FEW = 32  # entries, among which it is quick to look for the dead


class Attached(Generic[T]):
    """A mapping with weak keys. CasADi does not tell of a death, so the dead are swept out later.

    It is true if any key lives.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Any, T]] = {}
        self._lock, self._sweep_at = threading.RLock(), 0

    def __setitem__(self, owner: Any, value: T) -> None:
        with self._lock:
            if len(self._entries) >= self._sweep_at:
                self._entries = {key: it for key, it in self._entries.items() if it[0].alive()}
                self._sweep_at = 2 * len(self._entries) if len(self._entries) > _FEW else 0
            self._entries[hash(owner)] = ca.WeakRef(owner), value

    def __contains__(self, owner: Any) -> bool:
        """A hash is an address, which a dead object may have had before."""
        return bool((entry := self._entries.get(hash(owner))) and entry[0].alive())

    def __getitem__(self, owner: Any) -> T:
        return self._entries[hash(owner)][1]

    def pop(self, owner: Any) -> T | None:
        with self._lock:
            return self._entries.pop(hash(owner))[1] if owner in self else None

    def __bool__(self) -> bool:
        with self._lock:
            while self._entries and not self._entries[key := next(iter(self._entries))][0].alive():
                del self._entries[key]
            return bool(self._entries)
