"""The options of the AMPL protocol: ours, and Ipopt's as far as we have their notions."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from attrs import define, evolve, field

from degenopt._cli import ipopt_names
from degenopt._errors import InputError, unknown
from degenopt._files import read_text
from degenopt._method.chosen import Implied, named, plain
from degenopt._method.registry import plugins, resolve
from degenopt._method.roles import ROLES
from degenopt._verdict.conditions import DEFAULT_TOL


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e"))  # Ipopt reads Fortran's 1d-8


_KEYWORDS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "method": ("method", str),
    "tol": ("tol", _number),
    **dict.fromkeys(("max_iterations", "max_iter", "maxit"), ("max_iterations", _number)),
    **dict.fromkeys(("time_limit", "max_cpu_time", "max_wall_time"), ("time_limit", _number)),
    **dict.fromkeys(("verbose", "print_level", "outlev"), ("verbose", int)),
    "scaling": ("scaling", lambda word: bool(int(word))),
    **{role: (role, str) for role in ROLES},
}
_CHOICES: dict[str, dict[str, dict[str, Any]]] = {
    "nlp_scaling_method": {
        "none": {"scaling": False},
        **{it: {} for it in ("user-scaling", "gradient-based", "equilibration-based")},
    },
    "hessian_approximation": {"exact": {}, "limited-memory": {"hessian_model": Implied("lbfgs")}},
    "mu_strategy": {"monotone": {}, "adaptive": {"globalization": Implied("adaptive-barrier")}},
    "warm_start_init_point": {"yes": {}, "no": {}},
}
_TOLERANCES = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"  # our one tol covers all three
_OF_BARRIER = {"mu_init": "barrier", "bound_push": "margin"}
_OF_PROTOCOL = "objno", "wantsol", "option_file_name"


@define
class Options:
    """`keywords` are for `solve`, and `ignored` names the options of Ipopt that have no effect."""

    keywords: dict[str, Any] = field(factory=lambda: {"verbose": True})
    objective: int | None = 0
    acceptable_tol: float = 0.0
    uses_duals: bool = True
    ignored: list[str] = field(factory=list)


def words_of(text: str) -> dict[str, str]:
    """AMPL allows both `name=value` and `name value`, and quotes around a value."""
    words = ["".join(it) for it in re.findall(r"""'([^']*)'|"([^"]*)"|([^\s="']+)""", text)]
    return dict(zip(words[::2], [*words[1::2], ""], strict=False))


def understood(given: Mapping[str, Any]) -> Options:
    """Pyomo's prefix OF_, for Ipopt's options file, is dropped. That file gives way to the rest."""
    words = {name.removeprefix("OF_"): str(value) for name, value in given.items()}
    if name := words.get("option_file_name"):
        words = words_of(re.sub("#.*", "", read_text(Path(name)))) | words
    options, tolerances, of_barrier = Options(), [], {}
    for name, word in words.items():
        if name == "linear_solver" and _is_only_ipopts(word):
            options.ignored.append(f"{name}={word}")
        elif name in _KEYWORDS:
            keyword, convert = _KEYWORDS[name]
            options.keywords[keyword] = _converted(name, word, convert)
        elif name in _CHOICES:
            if word.lower() not in _CHOICES[name]:
                raise unknown(f"value of {name}", word, _CHOICES[name])
            options.keywords = _CHOICES[name][word.lower()] | options.keywords
        elif name in _TOLERANCES:
            tolerances.append(_converted(name, word))
        elif name in _OF_BARRIER:
            of_barrier[name] = _converted(name, word)
        elif name == "acceptable_tol":
            options.acceptable_tol = _converted(name, word)
        elif name == "obj_scaling_factor" and _converted(name, word) < 0:
            raise InputError(f"a negative {name} would maximize; state that sense in the model")
        elif name not in _OF_PROTOCOL:
            if not ipopt_names.is_ipopts(name):
                raise unknown("option", name, [*_KEYWORDS, *_OF_PROTOCOL], ipopt_names.NAMES)
            options.ignored.append(name)
    if tolerances:
        options.keywords["tol"] = min(options.keywords.get("tol", DEFAULT_TOL), *tolerances)
    _tune_barrier(options, of_barrier)
    number = _converted("objno", words.get("objno", "1"), int)
    options.objective = number - 1 if number else None
    options.uses_duals = words.get("warm_start_init_point", "").lower() != "no"
    return options


def _converted(name: str, word: str, convert: Callable[[str], Any] = _number) -> Any:
    try:
        return convert(word)
    except ValueError:
        raise InputError(f"option {name} needs a number, got {word!r}") from None


def _is_only_ipopts(solver: str) -> bool:
    is_ipopts = solver.lower() in ipopt_names.LINEAR_SOLVERS
    return is_ipopts and solver not in [it.name for it in plugins("linear_solver")]


def _tune_barrier(options: Options, values: dict[str, float]) -> None:
    keywords = options.keywords
    hook = (
        plain(keywords.get("globalization"))
        or resolve("method", keywords.get("method", "auto")).globalization
    )
    if values and hook in ("barrier", "adaptive-barrier"):
        changes = {_OF_BARRIER[name]: value for name, value in values.items()}
        tuned = evolve(resolve("globalization", hook), **changes)
        keywords["globalization"] = tuned if "globalization" in named(keywords) else Implied(tuned)
    else:
        options.ignored += values
