"""Figures for a paper, a column wide. They need the [plot] extra.

Each function returns a matplotlib `Figure`, and draws into `ax` if one is given.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from degenopt._comparison.profile import performance_profile
from degenopt._errors import InputError
from degenopt._figures import axes, legend, save, style
from degenopt._run.result import Result

__all__ = ["classification", "convergence", "observed_order", "performance_profile", "save"]

_MARKERS = "os^vDPX"
_LEAST_ETA = 1e-14  # below it, rounding decides the observed order


def observed_order(result: Result) -> float:
    """log η⁺ / log η for the last step that ends above rounding level; NaN if there is none."""
    for before, after in reversed(list(pairwise((result.start, *result.history)))):
        if after.eta > _LEAST_ETA:
            is_clean = 0 < before.eta < 0.1 and not after.adjusted
            return math.log(after.eta) / math.log(before.eta) if is_clean else math.nan
    return math.nan


def convergence(results: Result | Mapping[str, Result], ax: Any = None) -> Any:
    """η against the iteration, with the observed order, and a ring after each adjustment."""
    ax, handles = axes(ax), []
    named = {"": results} if isinstance(results, Result) else results
    rings = None
    for at, (name, result) in enumerate(named.items()):
        etas = np.maximum([record.eta for record in (result.start, *result.history)], 1e-16)
        order = observed_order(result)
        label = ", ".join(filter(None, (name, "" if math.isnan(order) else f"order {order:.1f}")))
        look = style(at) | {"marker": _MARKERS[at % len(_MARKERS)], "markersize": 3}
        handles += [(line, label) for line in ax.semilogy(etas, **look) if label]
        if adjusted := [record.iteration for record in result.history if record.adjusted]:
            [rings] = ax.plot(adjusted, etas[adjusted], "o", ms=8, mfc="none", mec="0.2", mew=0.8)
    if rings:
        handles.append((rings, "after an adjustment"))
    ax.set(xlabel="iteration", ylabel=r"error bound $\eta$")
    ax.locator_params(axis="x", integer=True)
    ax.grid(color="0.92", linewidth=0.6)
    legend(ax, handles, loc="best")
    return ax.figure


def classification(result: Result, ax: Any = None, *, most: int = 30) -> Any:
    """Each inequality's and bound's class over the iterations of a run with `identify=True`.

    Of more than `most` of them, those whose class changed most often are shown.
    """
    records = (result.start, *result.history)
    sets = [record.active for record in records if record.active]
    if len(sets) < len(records):
        raise InputError(
            "the history has no active sets for some iterations; solve with identify=True"
        )
    names = list(dict.fromkeys(result.rows))
    position = {name: at for at, name in enumerate(names)}
    classes = np.zeros((len(names), len(sets)))
    by_row = np.array([2 * it.strong + it.weak for it in sets]).T
    np.maximum.at(classes, [position[name] for name in result.rows], by_row)
    changes = np.count_nonzero(np.diff(classes), axis=1)
    shown = np.sort(np.argsort(-changes, kind="stable")[:most])

    ax = axes(ax, height=1.1 + 0.15 * shown.size)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colours = {"inactive": "#EEEEEE", "weakly active": "#E69F00", "strongly active": "#0072B2"}
    edges = np.arange(len(sets) + 1) - 0.5, np.arange(shown.size + 1) - 0.5
    gaps = {"edgecolors": "white", "linewidth": 0.8 if len(sets) <= 60 else 0}
    palette = ListedColormap(list(colours.values()))
    ax.pcolormesh(*edges, classes[shown], cmap=palette, vmin=0, vmax=2, **gaps)
    ax.set_yticks(range(shown.size), [names[at] for at in shown], parse_math=False)
    ax.set(xlabel="iteration")
    ax.invert_yaxis()
    ax.locator_params(axis="x", integer=True)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    handles = [(Patch(color=colour), name) for name, colour in colours.items()]
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    legend(ax, handles, ncols=3, handlelength=1, columnspacing=1, handletextpad=0.4, **place)
    return ax.figure
