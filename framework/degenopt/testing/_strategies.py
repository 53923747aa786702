"""A Hypothesis strategy for the generated problems."""

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

from degenopt._errors import InputError, import_extra
from degenopt.testing._generate import CURVATURES, Curvature, degenerate_problem, least_variables
from degenopt.testing._pairs import KnownPairs, complementarity_problem
from degenopt.testing._truth import KnownProblem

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
    **fixed: Any,
) -> "SearchStrategy[KnownProblem]":
    """Draws of `degenerate_problem`, which shrink towards small, convex and unscaled ones.

    Each count is a number or an inclusive range, and `scaling` is the most that is drawn.
    `chain` lists the lengths to draw from. Other arguments are passed on as they are.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(degenerate_problems(), lambda known: len(known.vertices) > 1).problem
    <Problem with 1 variables and 2 constraints>
    """
    st = import_extra("hypothesis.strategies", "testing")

    def each(count: Count) -> range:
        return (
            range(count[0], count[1] + 1) if isinstance(count, tuple) else range(count, count + 1)
        )

    kinds = [curvature] if isinstance(curvature, str) else list(curvature)
    # Every valid shape: nothing is drawn only to be rejected.
    shapes = [
        (d, w, e, s, kind, least)
        for kind in range(len(kinds))
        for d, w, e, s in product(*map(each, (deficiency, weak, equalities, strong)))
        for least in [max(least_variables(s - d, w, e, kinds[kind]), each(variables)[0])]
        if d < max(s, 1) and (kinds[kind] != "cone" or w >= 2) and least in each(variables)
    ]
    if not shapes:
        raise InputError("no problem has these counts; see degenerate_problem for what they need")

    further = {"bounds": each(bounds), "chain": chain}

    def build(draw: Any) -> KnownProblem:
        left = shapes
        for part in range(5):  # one draw for each count, so that each shrinks by itself
            value = draw(st.sampled_from(sorted({shape[part] for shape in left})))
            left = [shape for shape in left if shape[part] == value]
        [(d, w, e, s, kind, least)] = left
        return degenerate_problem(
            draw(st.integers(0, 2**16)),
            variables=least + draw(st.integers(0, each(variables)[-1] - least)),
            strong=s,
            deficiency=d,
            weak=w,
            inactive=draw(st.sampled_from(each(inactive))),
            equalities=e,
            curvature=kinds[kind],
            scaling=draw(st.sampled_from([1.0, scaling])),
            **{name: draw(st.sampled_from(it)) for name, it in further.items() if any(it)},
            **fixed,
        )

    strategy: SearchStrategy[KnownProblem] = st.composite(build)()
    return strategy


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
