"""Options as text: in Ipopt's options file, in AMPL's option string, and as arguments."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from degenopt._errors import InputError
from degenopt._files import read_bytes

# A quote or a comment begins only where a word would. Ipopt itself has neither = nor '.
_WORD_OF_FILE = re.compile(r"""#[^\r\n]*|"([^"]*)"|'([^'\r\n]*)'|([^\s=]+(?==)|[^\s=]\S*)""")
_PHRASE = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")
_ASSIGNMENT = re.compile(r"\s*([\w.]+)\s*=\s*(.*\S)\s*", re.DOTALL)
_SECOND_OPTION = re.compile(r"\s[a-z][a-z_\d]+\s*=")


def words_of_file(path: Path) -> list[tuple[str, str]]:
    """Each name with its value. All that counts is ASCII, so a comment may be in any encoding."""
    text = read_bytes(path).replace(b"\0", b"").decode(errors="surrogateescape")
    words = [it[it.lastindex] for it in _WORD_OF_FILE.finditer(text) if it.lastindex]
    if len(words) % 2:
        raise InputError(f"{path} ends without a value for {words[-1]!r}")
    return list(zip(words[::2], words[1::2], strict=True))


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
