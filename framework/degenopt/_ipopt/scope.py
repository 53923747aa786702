"""The state of `as_ipopt`, which is one for the whole process."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


class Scope:
    """The outermost `with` makes the replacements and undoes them, in whichever thread it is."""

    lock = threading.Lock()
    depth = 0
    replacements = ExitStack()


def is_standing_in() -> bool:
    return Scope.depth > 0


@contextmanager
def replaced(module: Any, **names: Any) -> Iterator[None]:
    """Inside, the module has these objects under their names."""
    originals = {name: vars(module)[name] for name in names}
    vars(module).update(names)
    try:
        yield
    finally:
        vars(module).update(originals)
