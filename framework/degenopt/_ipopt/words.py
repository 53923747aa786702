"""Options as text: in Ipopt's options file, in AMPL's option string, and as arguments."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from degenopt._errors import InputError
from degenopt._files import read_bytes

_BETWEEN = r"(?:[\s=]|#[^\r\n]*+)*+"  # Ipopt itself has no =, and no single quotes
_QUOTED = r""""([^"]*)"|'([^'\r\n]*)'"""
_NAME_IN_FILE = re.compile(rf"{_BETWEEN}(?:{_QUOTED}|([^\s=#]+))")
_VALUE_IN_FILE = re.compile(rf"{_BETWEEN}(?:{_QUOTED}|([^\s#]+))")
_PATH_IN_FILE = re.compile(rf"{_BETWEEN}(?:{_QUOTED}|(\S+))")  # in which # begins no comment
_PHRASE = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")
_ASSIGNMENT = re.compile(r"\s*([\w.]+)\s*=\s*(.*\S)\s*", re.DOTALL)
_SECOND_OPTION = re.compile(r"\s[a-z][a-z_\d]+\s*=")


def words_of_file(path: Path) -> list[tuple[str, str]]:
    """Each name with its value. All that counts is ASCII, so a comment may be in any encoding."""
    text = read_bytes(path).replace(b"\0", b"").decode(errors="surrogateescape")
    words, at = [], 0
    while found := _NAME_IN_FILE.match(text, at):
        name = "".join(found.groups(""))
        pattern = _PATH_IN_FILE if name.endswith(("_file", "lib")) else _VALUE_IN_FILE
        if not (value := pattern.match(text, found.end())):
            raise InputError(f"{path} ends without a value for {name!r}")
        words.append((name, "".join(value.groups(""))))
        at = value.end()
    return words


def words_of_string(text: str) -> dict[str, str]:
    """AMPL allows both `name=value` and `name value`, and quotes around a value."""
    return {name: "".join(value) for name, *value in _PHRASE.findall(text)}


def words_of_arguments(arguments: Iterable[str]) -> dict[str, str]:
    """The shell has split these, so the value in `name=value` stays whole, whatever it holds."""
    return dict(_phrases(arguments))


def _phrases(arguments: Iterable[str]) -> Iterator[tuple[str, str]]:
    loose: list[str] = []
    for argument in arguments:
        found = _ASSIGNMENT.fullmatch(argument)
        if found and found[2][0] not in "'\"" and not _SECOND_OPTION.search(found[2]):
            yield from words_of_string(" ".join(loose)).items()
            yield found[1], found[2]
            loose = []
        else:
            loose.append(argument)
    yield from words_of_string(" ".join(loose)).items()
