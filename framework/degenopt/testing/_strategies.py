"""A Hypothesis strategy for the generated problems."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any

from degenopt._errors import InputError, import_extra, unknown
from degenopt.testing._generate import degenerate_problem
from degenopt.testing._pairs import KnownPairs, complementarity_problem
from degenopt.testing._shape import CURVATURES, QUALIFICATIONS, Curvature, Qualification, Shape
from degenopt.testing._truth import KnownProblem
from degenopt.testing._whole import whole_terms

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

Count = int | tuple[int, int]


def degenerate_problems(
    *,
    variables: Count = (1, 8),
    strong: Count = (0, 6),
    deficiency: Count = (0, 3),
    weak: Count = (0, 3),
    inactive: Count = (0, 2),
    equalities: Count = (0, 2),
    curvature: Curvature | Sequence[Curvature] = CURVATURES,
    scaling: float = 3.0,
    bounds: Count = 0,
    chain: Sequence[int] = (0,),
    qualification: Qualification | Sequence[Qualification] = "mfcq",
    dependent: Count = (0, 2),
    critical: bool = False,
    whole: bool = False,
    **fixed: Any,
) -> "SearchStrategy[KnownProblem]":
    """Draws of `degenerate_problem`, which shrink towards small, convex and unscaled ones.

    Each count is a number or an inclusive range, and `scaling` is the most that is drawn.
    `chain` lists the lengths to draw from. With `whole`, each coefficient is drawn and shrunk by
    itself, and nothing is scaled. Other arguments are passed on as they are.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(degenerate_problems(), lambda known: len(known.vertices) > 1).problem
    <Problem with 1 variables and 2 constraints>
    """
    st = import_extra("hypothesis.strategies", "testing")

    sizes, spare = _each("variables", variables), _each("inactive", inactive)
    ranges = (
        _named("qualification", qualification, QUALIFICATIONS),
        _each("deficiency", deficiency),
        _each("weak", weak),
        _each("equalities", equalities),
        _each("dependent", dependent),
        _each("strong", strong),
        _named("curvature", curvature, CURVATURES),
        (critical,),
    )
    # Every valid shape: nothing is drawn only to be rejected.
    wished = [Shape(*it) for it in product(*ranges)]
    shapes = [it for it in wished if not it.fault and it.least_variables <= sizes[-1]]
    if not shapes:
        possible = [it for it in wished if it.rank >= min(it.strong, 1)] or wished
        faults = Counter(it.fault or "more variables are needed" for it in possible)
        raise InputError(f"no problem has these counts: {faults.most_common()[0][0]}")
    further = {"bounds": _each("bounds", bounds), "chain": chain}
    is_extended = any(map(any, further.values()))

    def build(draw: Any) -> KnownProblem:
        left = shapes
        for part, values in enumerate(ranges):  # one draw for each, so that each shrinks by itself
            possible = {shape[part] for shape in left}
            value = draw(st.sampled_from([it for it in values if it in possible]))
            left = [shape for shape in left if shape[part] == value]
        [shape], seed = left, draw(st.integers(0, 2**16))
        least = max(shape.least_variables, sizes[0], 1 + (critical and is_extended))
        arguments = shape._asdict() | {"variables": least + draw(st.integers(0, sizes[-1] - least))}
        arguments["inactive"] = draw(st.sampled_from(spare))
        if shape.qualification == "mfcq":
            del arguments["dependent"]
        if whole:
            is_curved = fixed.get("nonlinearity", 1) > 0
            arguments["whole"] = _drawn_picks(draw, shape, arguments, is_curved)
        else:
            arguments["scaling"] = draw(st.sampled_from([1.0, scaling]))
        arguments |= {name: draw(st.sampled_from(it)) for name, it in further.items() if any(it)}
        return degenerate_problem(seed, **arguments, **fixed)

    strategy: SearchStrategy[KnownProblem] = st.composite(build)()
    return strategy


def _each(name: str, count: Count) -> range:
    ends = count if isinstance(count, tuple | list) else (count, count)
    if not (
        len(ends) == 2 and all(isinstance(it, Integral) for it in ends) and 0 <= ends[0] <= ends[1]
    ):
        raise InputError(
            f"{name} must be a whole number ≥ 0, or a range (least, most); got {count!r}"
        )
    return range(ends[0], ends[1] + 1)


def _named(name: str, given: Any, choices: Sequence[str]) -> list[Any]:
    wanted = [given] if isinstance(given, str) else list(dict.fromkeys(given))
    for it in set(wanted) - set(choices):
        raise unknown(name, it, choices)
    return wanted


def _drawn_picks(
    draw: Any, shape: Shape, counts: dict[str, Any], is_curved: bool
) -> tuple[int, ...]:
    """The choices that a problem with whole numbers asks for, less the zeros at their end."""
    st = import_extra("hypothesis.strategies", "testing")
    picks: list[int] = []

    def pick(count: int) -> int:
        picks.append(draw(st.integers(0, count - 1)))
        return picks[-1]

    whole_terms(pick, shape, counts["variables"] - shape.critical, counts["inactive"], is_curved)
    while picks and not picks[-1]:
        picks.pop()
    return tuple(picks)


def complementarity_problems(most: int = 3) -> "SearchStrategy[KnownPairs]":
    """Draws of `complementarity_problem`, with up to so many pairs of each kind.

    Examples
    --------
    >>> from hypothesis import find
    >>> len(find(complementarity_problems(), lambda known: known.stationarity == "B").zero)
    1
    """
    st = import_extra("hypothesis.strategies", "testing")
    kinds = "simple", "biactive", "without_multipliers"
    counts = st.fixed_dictionaries(dict.fromkeys(kinds, st.integers(0, most)))
    strategy: SearchStrategy[KnownPairs] = st.builds(
        lambda seed, given: complementarity_problem(seed, **given),
        st.integers(0, 2**16),
        counts.filter(lambda given: any(given.values())),
    )
    return strategy
