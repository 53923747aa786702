"""Our options, and Ipopt's as far as we have their notions, as the arguments of a run."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from attrs import define, evolve, field

from degenopt._errors import InputError, unknown
from degenopt._ipopt import names
from degenopt._ipopt.sources import with_file
from degenopt._local.conditions import DEFAULT_TOL
from degenopt._method.chosen import Implied, named, plain
from degenopt._method.registry import plugins, resolve
from degenopt._method.roles import ROLES
from degenopt._model.accuracy import Thresholds

_DESIRED = Thresholds(violation=1e-4, stationarity=1.0, complementarity=1e-4)  # Ipopt's defaults
_ACCEPTABLE = Thresholds(violation=1e-2, stationarity=1e10, complementarity=1e-2)  # likewise
_SUMMARY_LEVEL = 3  # the least `print_level` at which Ipopt prints more than warnings
_ITERATIONS_LEVEL = 5  # and the least at which it prints each iteration
_WIDEST_MARGIN = 0.49  # of a variable's range: Ipopt's `bound_frac` stops any push at the middle


def _number(word: str) -> float:
    number = float(word.lower().replace("d", "e"))  # Ipopt reads Fortran's 1d-8
    if math.isnan(number):
        raise ValueError
    return number


def _flag(word: str) -> bool:
    return word.lower() == "true" if word.lower() in ("true", "false") else _number(word) != 0


_KEYWORDS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "method": ("method", str),
    **dict.fromkeys(("verbose", "outlev"), ("verbose", _flag)),
    "print_level": ("verbose", lambda word: _number(word) >= _ITERATIONS_LEVEL),
    **{switch: (switch, _flag) for switch in ("scaling", "assisted")},
    **{role: (role, str) for role in ROLES},
}
_CHOICES: dict[str, dict[str, dict[str, Any]]] = {
    "nlp_scaling_method": {
        "none": {"scaling": False},
        **{it: {} for it in ("user-scaling", "gradient-based", "equilibration-based")},
    },
    "hessian_approximation": {"exact": {}, "limited-memory": {"hessian_model": Implied("lbfgs")}},
    "mu_strategy": {"monotone": {}, "adaptive": {"globalization": Implied("adaptive-barrier")}},
    **{it: {"yes": {}, "no": {}} for it in ("warm_start_init_point", "file_append", "sb")},
}
_ALWAYS_SO = {  # values that ask for what we do in any case
    "bound_relax_factor": ("0", "0.0"),
    "derivative_test": ("none",),
    "honor_original_bounds": ("yes",),
    "least_square_init_duals": ("no",),
}
_LIMITS = {  # of several that are given, the least holds
    "max_iterations": ("max_iterations", "max_iter", "maxit"),
    "time_limit": ("time_limit", "max_cpu_time", "max_wall_time"),
}
_THRESHOLDS = "constr_viol_tol", "dual_inf_tol", "compl_inf_tol"
_OF_BARRIER = {"mu_init": "barrier", "bound_push": "margin"}
_READ_BY_NAME = (
    *("tol", "objno", "wantsol", "option_file_name", "output_file"),
    *(name for group in _LIMITS.values() for name in group),
    *_THRESHOLDS,
    *(f"acceptable_{it}" for it in ("tol", *_THRESHOLDS)),
    *_OF_BARRIER,
)


@define
class Options:
    """What a mapping of options asks for.

    Attributes
    ----------
    keywords
        For `solve`. Its `tol` is no looser than any of the `desired` thresholds.
    tol, desired
        What a success meets: the verdict at this tolerance, and thresholds in the model's units.
    acceptable_tol, acceptable
        The same for a point that is second best.
    prints_summary
        Whether the log gets the run's last lines, if not its iterations.
    maximizes
        Whether `obj_scaling_factor` is negative.
    words
        All of them, from any source.
    ignored, remarks
        The options that have no effect, and what else the log should say.
    """

    keywords: dict[str, Any] = field(factory=lambda: {"verbose": True})
    tol: float = DEFAULT_TOL
    desired: Thresholds = _DESIRED
    acceptable_tol: float = 0.0
    acceptable: Thresholds = _ACCEPTABLE
    objective: int | None = 0
    uses_duals: bool = True
    output_file: Path | None = None
    appends: bool = False
    prints_summary: bool = False
    maximizes: bool = False
    words: dict[str, str] = field(factory=dict)
    ignored: list[str] = field(factory=list)
    remarks: list[str] = field(factory=list)

    def has(self, name: str, word: str) -> bool:
        return self.words.get(name, "").lower() == word

    def taken(self, name: str, default: float) -> float:
        """The number of an option that has an effect only in some hosts, and so in this one."""
        self.ignored = [it for it in self.ignored if it != name]
        return float(_converted(name, self.words.get(name, str(default))))

    @property
    def notice(self) -> str:
        """The lines with which the log begins."""
        idle = f"these options of Ipopt have no effect: {', '.join(self.ignored)}"
        return "".join(f"degenopt: {it}\n" for it in self.remarks + [idle] * bool(self.ignored))


def understood(
    given: Mapping[str, Any], file_wins: bool = False, may_maximize: bool = False
) -> Options:
    """Those that are given and those of any options file, whose value holds if `file_wins`.

    `may_maximize` is for a host whose models cannot state their sense.
    """
    options = Options()
    words = options.words = with_file(given, file_wins, options.remarks)
    for name, word in words.items():
        if name == "linear_solver" and not has_linear_solver(word) and _is_ipopts_solver(word):
            options.ignored.append(f"{name}={word}")
        elif name in _KEYWORDS:
            keyword, convert = _KEYWORDS[name]
            options.keywords[keyword] = _converted(name, word, convert)
        elif name in _CHOICES:
            if (choice := word.lower()) not in _CHOICES[name]:
                raise unknown(f"value of {name}", word, _CHOICES[name])
            options.keywords = _CHOICES[name][choice] | options.keywords
        elif name == "obj_scaling_factor" and _converted(name, word) < 0:
            if not may_maximize:
                raise InputError(f"a negative {name} would maximize; state that sense in the model")
            options.maximizes = True
        elif name not in _READ_BY_NAME and word not in _ALWAYS_SO.get(name, ()):
            if not names.is_ipopts(name):
                raise unknown("option", name, [*_KEYWORDS, *_READ_BY_NAME], names.NAMES)
            options.ignored.append(name)
    _set_tolerances(options, words)
    _tune_barrier(options, {it: _positive(words, it) for it in _OF_BARRIER if it in words})
    for keyword, group in _LIMITS.items():
        if limits := [_converted(it, words[it]) for it in group if it in words]:
            options.keywords[keyword] = min(limits)
    number = _converted("objno", words.get("objno", "1"), int)
    options.objective = number - 1 if number else None
    options.prints_summary = _number(words.get("print_level", "0")) >= _SUMMARY_LEVEL
    options.uses_duals = not options.has("warm_start_init_point", "no")
    options.output_file = Path(name) if (name := words.get("output_file", "")) else None
    options.appends = options.has("file_append", "yes")
    return options


def has_linear_solver(name: str) -> bool:
    """Whether `linear_solver=name` has an effect."""
    return name in [it.name for it in plugins("linear_solver") if not it.error]


def _is_ipopts_solver(name: str) -> bool:
    return name.lower() in names.LINEAR_SOLVERS


def _set_tolerances(options: Options, words: dict[str, str]) -> None:
    def thresholds(prefix: str, defaults: Thresholds) -> Thresholds:
        both = zip(_THRESHOLDS, defaults, strict=True)
        return Thresholds(*(_positive(words, prefix + name, default) for name, default in both))

    options.tol = _positive(words, "tol", DEFAULT_TOL)
    options.acceptable_tol = _converted("acceptable_tol", words.get("acceptable_tol", "0"))
    options.desired = thresholds("", _DESIRED)
    options.acceptable = thresholds("acceptable_", _ACCEPTABLE)
    if (least := min(options.tol, *options.desired)) != DEFAULT_TOL:
        options.keywords["tol"] = least


def _positive(words: dict[str, str], name: str, default: float = math.nan) -> float:
    if name not in words:
        return default
    if not (number := float(_converted(name, words[name]))) > 0:
        raise InputError(f"option {name} needs a positive number, got {words[name]!r}")
    return number


def _converted(name: str, word: str, convert: Callable[[str], Any] = _number) -> Any:
    try:
        return convert(word)
    except ValueError:
        raise InputError(f"option {name} needs a number, got {word!r}") from None


def _tune_barrier(options: Options, values: dict[str, float]) -> None:
    keywords = options.keywords
    hook = (
        plain(keywords.get("globalization"))
        or resolve("method", keywords.get("method", "auto")).globalization
    )
    if values and hook in ("barrier", "adaptive-barrier"):
        changes = {_OF_BARRIER[name]: value for name, value in values.items()}
        if "margin" in changes:
            changes["margin"] = min(changes["margin"], _WIDEST_MARGIN)
        tuned = evolve(resolve("globalization", hook), **changes)
        keywords["globalization"] = tuned if "globalization" in named(keywords) else Implied(tuned)
    else:
        options.ignored += values
