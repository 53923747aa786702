"""Where options come from, and which value holds if one comes twice.

Under our own name, what is given overrides a file. Inside `as_ipopt` each host has the order that
it has with Ipopt. From the weakest source to the strongest:

=============  =====================================================================
Pyomo          the variable `ipopt_options`; the solver's options; the options file
cyipopt        `add_option`; the options file
CasADi         the options file; the solver's options
=============  =====================================================================

The file is `ipopt.opt` unless another is named. Pyomo writes one of its own for the options with
the prefix OF_, and Ipopt then reads no other.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from degenopt._ipopt.scope import is_standing_in
from degenopt._ipopt.words import words_of_file, words_of_string

_DEFAULT_FILE = "ipopt.opt"
FOR_THE_FILE = "OF_"


def with_environment(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """With the options that Ipopt's executable would inherit."""
    inherited = os.environ.get("ipopt_options", "") * is_standing_in()  # noqa: SIM112
    return {**words_of_string(inherited), **given}


def with_file(given: Mapping[str, Any], file_wins: bool, remarks: list[str]) -> dict[str, str]:
    """All options as words, under names without case or prefix. What is overridden is remarked."""
    ordered = list(given.items())
    if file_wins:
        ordered.sort(key=lambda it: it[0].startswith(FOR_THE_FILE))
    words = {name.removeprefix(FOR_THE_FILE).lower(): str(value) for name, value in ordered}
    is_named = "option_file_name" in words
    if not (name := words.get("option_file_name", _DEFAULT_FILE * is_standing_in())):
        return words
    if not Path(name).exists():
        remarks += [f"there is no options file {name}"] * is_named
        return words
    if file_wins and not is_named and any(it.startswith(FOR_THE_FILE) for it in given):
        remarks.append(f"{name} is not read, since Pyomo would give Ipopt a file of its own")
        return words
    stored: dict[str, str] = {}
    for option, word in words_of_file(Path(name)):
        if stored.setdefault(option.lower(), word) != word:
            remarks.append(f"{name} sets {option} twice, and the first value holds")
    remarks += [f"using the options file {name}"] * (not is_named)
    merged, source = (words | stored, "file's") if file_wins else (stored | words, "given")
    remarks += [
        f"{option} is both given and in {name}, and the {source} {merged[option]} holds"
        for option in stored
        if words.get(option, stored[option]) != stored[option]
    ]
    return merged
