"""Bytes to records: all that differs between text and binary .nl files."""

import io
import struct
from pathlib import Path
from typing import Any, Protocol

from degenopt._errors import InputError


class Source(Protocol):
    """A stream of records. A format has a letter a field: i(nt), h (short), d(ouble), s(tring)."""

    def tag(self) -> str:
        """Begin a record that starts with a one-character tag; "" at the end of the file."""

    def fields(self, format: str) -> list[Any]:
        """The rest of the record begun by `tag`."""

    def record(self, format: str) -> list[Any]:
        """A whole record without a tag."""

    def error(self, cause: str) -> InputError:
        """An error that names the current place."""


_CONVERT: dict[str, Any] = {"i": int, "h": int, "d": float, "s": bytes}
_WORDS = {"i": "an integer", "h": "an integer", "d": "a number", "s": "a name"}


class TextSource:
    """One record to a line; comments and blank lines are skipped."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._number, self._rest = path, 0, b""
        self.stream = io.BytesIO(data if b"\n" in data else data.replace(b"\r", b"\n"))

    def line(self) -> bytes:
        for raw in self.stream:
            self._number += 1
            content, ending, _ = raw.partition(b"#")
            if line := content.strip():
                # Without its line ending, 1.25 cannot be told from a cut-off 1.257.
                if not ending and not raw[-1:].isspace():
                    raise self.error("the file is cut off, or its last line needs a line ending")
                return line
        return b""

    def tag(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return chr(line[0]) if line else ""

    def fields(self, format: str) -> list[Any]:
        try:
            if b"_" in self._rest and "s" not in format:  # Python alone reads 1_0 as 10
                raise ValueError
            if format in ("i", "d"):
                values = [_CONVERT[format](self._rest)]
            else:
                words = zip(format, self._rest.split(), strict=True)
                values = [_CONVERT[kind](word) for kind, word in words]
        except ValueError:
            wanted = " and ".join(_WORDS[kind] for kind in format) or "nothing more"
            found = self._rest[:40].decode(errors="replace")
            raise self.error(f"expected {wanted}, found {found!r}") from None
        return values

    def record(self, format: str) -> list[Any]:
        self._rest = self.line()
        if not self._rest:
            raise self.error("the file is cut off")
        return self.fields(format)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, line {self._number}: {cause}")


class BinarySource:
    """Packed fields, which follow the same text header."""

    def __init__(self, path: Path, stream: io.BytesIO, big_endian: bool) -> None:
        self._path, self._stream = path, stream
        self._formats = {kind: struct.Struct("<>"[big_endian] + kind) for kind in "ihd"}

    def tag(self) -> str:
        return self._stream.read(1).decode("latin-1")

    def fields(self, format: str) -> list[Any]:
        return [self._field(kind) for kind in format]

    record = fields

    def _field(self, kind: str) -> Any:
        if kind == "s":
            return self._take(self._field("i"))
        packing = self._formats[kind]
        return packing.unpack(self._take(packing.size))[0]

    def _take(self, size: int) -> bytes:
        data = self._stream.read(max(size, 0))
        if len(data) != size:
            raise self.error("the file is cut off")
        return data

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._path}, byte {self._stream.tell()}: {cause}")
