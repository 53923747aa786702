"""The state of `as_ipopt`, which is one for the whole process."""

import threading
from contextlib import ExitStack


class Scope:
    """The outermost `with` makes the replacements and undoes them, in whichever thread it is."""

    lock = threading.Lock()
    depth = 0
    replacements = ExitStack()


def is_standing_in() -> bool:
    return Scope.depth > 0
