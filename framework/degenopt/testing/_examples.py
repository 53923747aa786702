"""Small degenerate problems with names, built when they are first asked for."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from attrs import field, frozen

from degenopt._errors import unknown
from degenopt._interfaces.numpy import from_numpy
from degenopt.testing._truth import KnownProblem

LICQ, MFCQ, STRICT, SOSC = "LICQ", "MFCQ", "strict complementarity", "second-order condition"
_DERIVED = "Derived for degenopt"
_STRICT = "as modelled in the collection zocou/Strict-complementarity"
_CUTEST = "as in CUTEst's translation S2MPJ (Gratton and Toint)"
_HS = "Hock and Schittkowski (1981), problem {}, " + _CUTEST
_FFK = f"Facchinei, Fischer and Kanzow (1998), {{}}, {_STRICT}"
_MACMPEC = "MacMPEC (Leyffer), problem {}, as in Pozharskiy's conversion, with G·H ≤ 0"


@frozen(eq=False, repr=False, slots=False)
class Example(KnownProblem):
    """A known problem with its source, and the conditions that fail at its solution.

    Attributes
    ----------
    citation
        Where it comes from, and the transcription from which its formulas were taken.
    fails
        Of "LICQ", "MFCQ", "strict complementarity" (B₀ is not empty) and "second-order condition"
        (for some optimal multiplier, the curvature is not positive on the critical cone).
    """

    citation: str = field(kw_only=True)
    fails: tuple[str, ...] = field(kw_only=True)


class _Stated(NamedTuple):
    """The inequalities are ≤ 0, and come after the equalities."""

    citation: str
    fails: tuple[str, ...]
    objective: Callable[[Any], Any]
    start: list[float]
    solution: list[float]
    inequalities: Callable[[Any], list[Any]] = lambda z: []
    equalities: Callable[[Any], list[Any]] = lambda z: []
    lower: Any = -np.inf
    upper: Any = np.inf
    critical: list[float] | None = None


def _pairs(*pairs: tuple[Any, Any]) -> list[Any]:
    return [row for first, second in pairs for row in (-first, -second, first * second)]


def _discs(z: Any) -> list[Any]:
    return [z @ z - 4 * z[0], z @ z - 8 * z[0], z @ z - 4 * z[1]]


_STATED = {
    "square": _Stated(
        _DERIVED, (LICQ, MFCQ, SOSC), lambda z: z[0] ** 2, [1], [0],
        equalities=lambda z: [z[0] ** 2], critical=[-1],
    ),
    "critical-vertex": _Stated(
        _DERIVED, (LICQ, SOSC), lambda z: z[0], [1, 0.5], [0, 0],
        lambda z: [-z[0], z[1] ** 2 - z[0]], critical=[1, 0],
    ),
    "degenerate-vertex": _Stated(
        _DERIVED, (LICQ,), lambda z: z[0] + z[0] ** 2 + z[1] ** 4, [1, 0.5], [0, 0],
        lambda z: [-z[0] - z[1], z[1] - z[0], -z[0]],
    ),
    "split-equality": _Stated(
        _DERIVED, (LICQ, MFCQ), lambda z: z[0] ** 2 + z[1] ** 2, [3, 0], [1, 1],
        lambda z: [z[0] * z[1] - 1, 1 - z[0] * z[1]],
    ),
    "tangent-discs": _Stated(
        _DERIVED, (LICQ, MFCQ), lambda z: z[0] + z[1] ** 2, [1, 0.5], [0, 0],
        lambda z: [z @ z - 2 * z[0], z @ z + 2 * z[0]],
    ),
    "two-discs": _Stated(
        f"{_DERIVED}, as three-discs without the third", (LICQ,), lambda z: z[0], [1, 1], [0, 0],
        lambda z: _discs(z)[:2],
    ),
    "three-discs": _Stated(
        f"S. J. Wright, {_STRICT} (wright-61)", (LICQ, STRICT), lambda z: z[0], [1, 1], [0, 0],
        _discs,
    ),
    "wedge": _Stated(
        f"S. J. Wright, {_STRICT} (wright-1)", (STRICT,),
        lambda z: ((z[0] + 1) ** 2 + z[1] ** 2) / 2, [1, 1], [0, 0],
        lambda z: [-z[0], -z[0] - z[1]],
    ),
    "ffk-orthant": _Stated(
        _FFK.format("section 3"), (STRICT,),
        lambda z: z[0] ** 2 + z[1] ** 2 + 4 * z[0] * z[1], [1, 0.5], [0, 0],
        lambda z: [-z[0], -z[1]],
    ),
    "ffk-3": _Stated(
        _FFK.format("example 3"), (STRICT, SOSC),
        lambda z: (z[0] - z[1]) ** 2 + (z[2] - 1) ** 2 + (z[3] - 1) ** 4 + (z[4] - 1) ** 6,
        [1.5, 0.5, 1.5, 1.5, 0.5], [1, 1, 1, 1, 1],
        lambda z: [
            1 - z[0] ** 2 * z[3] - np.sin(z[3] - z[4]), 2 - z[1] - z[2] ** 4 * z[3] ** 2, z[1] - 1
        ],
    ),
    "fernandez-solodov": _Stated(
        f"Fernández and Solodov (2010), example 1, {_STRICT}", (LICQ, MFCQ, STRICT, SOSC),
        lambda z: z[0] * z[1] - z[1] ** 2 / 2, [0.5, 0.5], [0, 0],
        lambda z: [z[1] ** 2, z[1] - 2 * z[0], z[0] - 2 * z[1]], critical=[0, 0, 0],
    ),
    "forsgren-gill-wright": _Stated(
        f"Forsgren, Gill and M. H. Wright (2002), section 4, {_STRICT}", (STRICT,),
        lambda z: z @ z / 2, [4, 4], [2, 2], lambda z: [4 - z[0] - z[1], 2 - z[1]],
    ),
    "fiacco-mccormick": _Stated(
        f"Fiacco and McCormick (1968), section 5.2, {_STRICT}", (STRICT,),
        lambda z: z[1], [1, 2], [0, 0], lambda z: [z[0] ** 2 - z[1], -z[0]],
    ),
    "hs17": _Stated(
        _HS.format(17), (STRICT,),
        lambda z: 100 * (z[1] - z[0] ** 2) ** 2 + (1 - z[0]) ** 2, [-2, 1], [0, 0],
        lambda z: [z[0] - z[1] ** 2, z[1] - z[0] ** 2], lower=[-0.5, -np.inf], upper=[0.5, 1],
    ),
    "hs26": _Stated(
        _HS.format(26), (SOSC,),
        lambda z: (z[0] - z[1]) ** 2 + (z[1] - z[2]) ** 4, [-2.6, 2, 2], [1, 1, 1],
        equalities=lambda z: [(1 + z[1] ** 2) * z[0] + z[2] ** 4 - 3], critical=[0],
    ),
    "hs32": _Stated(
        _HS.format(32), (STRICT,),
        lambda z: (z[0] + 3 * z[1] + z[2]) ** 2 + 4 * (z[0] - z[1]) ** 2,
        [0.1, 0.7, 0.2], [0, 0, 1],
        lambda z: [3 + z[0] ** 3 - 6 * z[1] - 4 * z[2]], lambda z: [1 - z.sum()], lower=0,
    ),
    "hs55": _Stated(
        _HS.format(55), (LICQ, MFCQ),
        lambda z: z[0] + 2 * z[1] + 4 * z[4] + np.exp(z[0] * z[3]),
        [1, 2, 0, 0, 0, 2], [0, 4 / 3, 5 / 3, 1, 2 / 3, 1 / 3],
        equalities=lambda z: [
            z[0] + 2 * z[1] + 5 * z[4] - 6, z[:3].sum() - 3, z[3:].sum() - 2,
            z[0] + z[3] - 1, z[1] + z[4] - 2, z[2] + z[5] - 2,
        ],
        lower=0, upper=[1, np.inf, np.inf, 1, np.inf, np.inf],
    ),
    "bt13": _Stated(
        f"Boggs and Tolle (1989), problem 13, {_CUTEST}", (LICQ, MFCQ, SOSC),
        lambda z: z[4], [1, 2, 3, 3, 228], [0, 0, 0, 0, 0],
        equalities=lambda z: [z[0] ** 2 + ((z[:3] - [2, 3, 4] * z[1:4]) ** 2).sum() - z[4] ** 2],
        lower=[-np.inf] * 4 + [0], critical=[0],
    ),
    "flt": _Stated(
        f"Fletcher, Leyffer and Toint (2002), {_CUTEST}", (LICQ, MFCQ, SOSC),
        lambda z: (z[1] - 1) ** 2, [1, 0], [0, 1],
        equalities=lambda z: [z[0] ** 2, z[0] ** 3], critical=[0, 0],
    ),
    "polak4": _Stated(
        f"Polak, Mayne and Higgins (1991), {_CUTEST}", (LICQ,),
        lambda z: z[2], [0.9, 0.1, 0], [1, 0, 0],
        lambda z: [
            2 * z[0] ** 2 + 2 * z[1] ** 2 - z[0] - 1 - z[2],
            (z[0] ** 2 + z[1] ** 2 - 1) / 100 - z[2],
            100_000 * ((z[0] - 2) ** 2 - 1) + z[1] ** 2 - z[2],
        ],
    ),
    "congigmz": _Stated(
        f"Problem CONGIGMZ, {_CUTEST}", (STRICT,), lambda z: z[2], [2, 2, 2], [-4, -6, 28],
        lambda z: [
            z[1] - 5 * z[0] - z[2], z[0] ** 2 + z[1] ** 2 + 4 * z[1] - z[2], z[1] + 5 * z[0] - z[2],
            z[0] + z[1] + 10, 2 * z[0] ** 2 - z[1] ** 2 + 4,
        ],
    ),
    "eigmina": _Stated(
        f"Problem EIGMINA of order 2, {_CUTEST}", (LICQ, MFCQ),
        lambda z: z[0], [1, 0.5**0.5, 0.5**0.5], [1, 1, 0],
        equalities=lambda z: [z[1] ** 2 + z[2] ** 2 - 1, z[1] * (z[0] - 1), z[2] * (z[0] - 2)],
        lower=-1, upper=1,
    ),
    "minperm": _Stated(
        f"Problem MINPERM of order 2, {_CUTEST}", (LICQ, MFCQ), lambda z: z[4], [0] * 5, [0.5] * 5,
        equalities=lambda z: [
            z[1] * z[2] + z[0] * z[3] - z[4], *(z[[0, 0, 1, 2]] + z[[1, 2, 3, 3]] - 1)
        ],
        lower=0, upper=[1, 1, 1, 1, np.inf],
    ),
    "jr1": _Stated(
        _MACMPEC.format("jr1"), (LICQ, MFCQ), lambda z: (z[0] - 1) ** 2 + z[1] ** 2,
        [0, 0], [0.5, 0.5], lambda z: _pairs((z[1], z[1] - z[0])),
    ),
    "jr2": _Stated(
        _MACMPEC.format("jr2"), (LICQ, MFCQ), lambda z: z[0] ** 2 + (z[1] - 1) ** 2,
        [0, 0], [0.5, 0.5], lambda z: _pairs((z[1], z[1] - z[0])),
    ),
    "kth1": _Stated(
        _MACMPEC.format("kth1"), (LICQ, MFCQ), lambda z: z[0] + z[1],
        [0, 1], [0, 0], lambda z: _pairs((z[0], z[1])),
    ),
    "kth2": _Stated(
        _MACMPEC.format("kth2"), (LICQ, MFCQ), lambda z: (z[0] - 1) ** 2 + z[1],
        [0, 1], [1, 0], lambda z: _pairs((z[0], z[1])),
    ),
    "kth3": _Stated(
        _MACMPEC.format("kth3"), (LICQ, MFCQ), lambda z: (z[0] - 1) ** 2 / 2 + (z[1] - 1) ** 2,
        [1, 1], [0, 1], lambda z: _pairs((z[0], z[1])),
    ),
    "ralph2": _Stated(
        _MACMPEC.format("ralph2"), (LICQ, MFCQ, STRICT, SOSC),
        lambda z: z[0] ** 2 + z[1] ** 2 - 4 * z[0] * z[1],
        [1, 1], [0, 0], lambda z: _pairs((z[0], z[1])), critical=[0, 0, 2],
    ),
    "scholtes2": _Stated(
        _MACMPEC.format("scholtes2"), (LICQ, MFCQ),
        lambda z: (z[0] + 1) ** 2 + 10 * (z[1] + 1) ** 2 + z[2] ** 2, [1, 1, 1], [0, 0, 2],
        lambda z: _pairs((z[0], z[2] - np.exp(z[0]) - np.exp(z[1]))), lower=[-np.inf, 0, -np.inf],
    ),
    "scholtes5": _Stated(
        _MACMPEC.format("scholtes5"), (LICQ, MFCQ),
        lambda z: (z[0] - 1) ** 2 + (z[1] - 2) ** 2 + (z[2] + 1) ** 2, [1, 1, 1], [1, 2, 0],
        lambda z: _pairs((z[0], z[2]), (z[1], z[2])),
    ),
    "gauvin": _Stated(
        _MACMPEC.format("gauvin"), (LICQ, MFCQ),
        lambda z: z[0] ** 2 + (z[1] - 10) ** 2, [7.5, 0, 1], [2, 14, 0],
        lambda z: _pairs((z[1], 4 * z[0] + 8 * z[1] + z[2] - 120), (z[2], 20 - z[0] - z[1])),
        lower=[0, -np.inf, -np.inf], upper=[15, np.inf, np.inf],
    ),
    "df1": _Stated(
        _MACMPEC.format("df1"), (LICQ, MFCQ, STRICT),
        lambda z: (z[0] - z[1] - 1) ** 2, [0, 0], [1, 0],
        lambda z: [z[0] ** 2 - 2, (z - 1) @ (z - 1) - 3, *_pairs((z[1], z[1] - z[0] ** 2 + 1))],
        lower=[-1, -np.inf], upper=[2, np.inf],
    ),
    "stackelberg1": _Stated(
        _MACMPEC.format("stackelberg1"), (LICQ, MFCQ),
        lambda z: z[0] * (z[0] + z[1] - 190) / 2, [0, 0, 0], [280 / 3, 80 / 3, 0],
        lambda z: _pairs((z[1], z[2])), lambda z: [z[0] / 2 + 2 * z[1] - z[2] - 100],
        lower=[0, -np.inf, -np.inf], upper=[200, np.inf, np.inf],
    ),
}  # fmt: skip


@cache
def _built(name: str) -> Example:
    it = _STATED[name]
    counts = [len(rows(np.array(it.start, float))) for rows in (it.equalities, it.inequalities)]
    problem = from_numpy(
        it.objective,
        it.start,
        constraints=lambda z: [*it.equalities(z), *it.inequalities(z)],
        constraint_lower=np.repeat([0.0, -np.inf], counts),
        constraint_upper=0.0,
        lower=it.lower,
        upper=it.upper,
    )
    about = {"code": f"EXAMPLES[{name!r}]", "citation": it.citation, "fails": it.fails}
    return Example.at(problem, it.solution, None, critical=it.critical, **about)


class _Examples(Mapping[str, Example]):
    def __getitem__(self, name: str) -> Example:
        if name not in _STATED:
            raise KeyError(str(unknown("example", name, _STATED)))
        return _built(name)

    def __iter__(self) -> Iterator[str]:
        return iter(_STATED)

    def __len__(self) -> int:
        return len(_STATED)

    def __repr__(self) -> str:
        return f"<Examples {', '.join(self)}>"


EXAMPLES: Mapping[str, Example] = _Examples()
"""Small degenerate problems by name. `compare` takes them as examples: or examples:NAME."""
