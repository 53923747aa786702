"""The ten header lines: what the file promises, and whether degenopt can take it."""

import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from attrs import frozen

from degenopt._errors import InputError
from degenopt._files import read_bytes
from degenopt._nl.records import Records
from degenopt._nl.text import text_records

_COUNT = re.compile(rb"\d{1,18}|-1")
_LEAST_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # on lines 2 to 10; old writers give no more


@frozen
class Header:
    options: tuple[int, ...]  # a .sol file hands these back
    variables: int
    constraints: int
    objectives: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int


class _Lines:
    """The lines at the start of a file, without comments and blank ones."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self.number, self.stream = path, 0, io.BytesIO(data)

    def line(self) -> bytes:
        for raw in self.stream:
            self.number += 1
            if line := raw.partition(b"#")[0].strip():
                return line
        return b""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, line {self.number}: {cause}")


def open_nl(path: Path) -> tuple[Header, Callable[[], Records]]:
    """Read the header, and return it with a function that scans the rest."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; a .nl file is needed")
    data = read_bytes(path)
    if not data or data.isspace():
        raise InputError(f"{path} is empty; a .nl file as AMPL, Pyomo or JuMP write it is needed")
    if not re.match(rb"\s*[gb](\d|\s)", data):
        raise InputError(
            f"{path} is not a .nl file; write one with `ampl -ogSTUB MODEL.mod DATA.dat`, "
            "Pyomo's model.write('STUB.nl') or JuMP's write_to_file(model, 'STUB.nl')"
        )
    data = data if b"\n" in data else data.replace(b"\r", b"\n")
    text = _Lines(path, data)
    first = text.line()
    declared = [int(word) for word in first[1:].split() if word.isdigit() and len(word) < 10]

    lines = []
    for least in _LEAST_COUNTS:
        words = text.line().split()
        if not words:
            raise text.error("the file is cut off in its header")
        if len(words) < least or not all(map(_COUNT.fullmatch, words)):
            raise text.error(f"expected a header line with at least {least} counts")
        lines.append([0 if word == b"-1" else int(word) for word in words] + [0] * 6)
    sizes, _, _, _, (_, functions, arithmetic, *_), discrete, nonzeros, _, common = lines

    for count, what in (
        (sum(discrete), "integer or binary variables"),
        (sizes[5], "logical constraints"),
        (functions, "imported functions"),
    ):
        if count:
            raise InputError(f"{path}: {what} are not supported, and the model has {count}")
    if not sizes[0]:
        raise InputError(f"{path}: the model has no variables")
    for count, what in (
        (sizes[0], "variables"),
        (sizes[1], "constraints"),
        (sizes[2], "objectives"),
        (nonzeros[0] + nonzeros[1], "nonzeros"),
        (sum(common), "defined variables"),
    ):
        if count > len(data):  # each takes at least a byte
            raise InputError(
                f"{path}: the header promises {count} {what}, more than {len(data)} bytes can "
                "hold; the file is cut off or damaged"
            )

    options = tuple(declared[1 : 1 + declared[0]]) if declared else ()
    n, m, objectives = sizes[:3]
    header = Header(options, n, m, objectives, nonzeros[0], nonzeros[1], sum(common))
    start = text.stream.tell()
    if first.startswith(b"b"):
        from degenopt._nl.binary import binary_records

        order = ">" if arithmetic == 2 else "<"
        return header, partial(binary_records, path, data, start, order, n, m)
    return header, partial(text_records, path, data[start:], text.number)
