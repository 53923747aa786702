"""`compare`: run what is missing, store each row as it comes, and summarize."""

import math
import os
import platform
import sys
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing
from importlib.metadata import version
from importlib.util import find_spec
from inspect import signature
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from degenopt._comparison.guises import DERIVATIVES
from degenopt._comparison.inputs import Entry, methods_by_label, problems_by_label
from degenopt._comparison.isolation import require_no_child, run_isolated, stop_children
from degenopt._comparison.peers import PEER_NAMES, Limits
from degenopt._comparison.profile import performance_profile
from degenopt._comparison.starts import Starts
from degenopt._comparison.store import EMPTY_ROW, Row, Store, csv_text
from degenopt._comparison.summary import Comparison, methods_without
from degenopt._comparison.trial import Trial
from degenopt._comparison.usage import warn_of_idle
from degenopt._errors import ComponentWarning, InputError, unknown
from degenopt._figures import save
from degenopt._files import write_text
from degenopt._method.chosen import chosen_components
from degenopt._method.method import Method
from degenopt._method.roles import ROLES
from degenopt._solve import check_options

_PACKAGES = "degenopt numpy scipy casadi highspy qdldl feral-solver qpsolvers daqp pulp".split()
_MOST_ITERATIONS = 2**31 - 1  # that a peer's option can hold
Key = tuple[str, str, int]


def compare(
    problems: Any,
    methods: Iterable[str] | Mapping[str, Method | str],
    out: str | os.PathLike[str] | None = None,
    *,
    starts: int = 0,
    seed: int = 0,
    tol: float = 1e-8,
    time_limit: float = 60.0,
    jobs: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    units: bool = False,
    derivatives: str = "all",
    radius: float | None = None,
    dual_radius: float | None = None,
    max_iterations: int | None = None,
    scaling: bool = True,
    assisted: bool = True,
    convexify: bool = True,
    **components: Any,
) -> Comparison:
    """Run every method on every problem, and judge all answers by one KKT check.

    Each run has a process of its own, so a crash or a hang costs one row.

    Parameters
    ----------
    problems
        .nl files, folders of them, "cutest:NAME", "generated:FAMILY:COUNT", "examples:" or
        "examples:NAME", `Problem`s or `KnownProblem`s; a mapping gives them labels.
    methods
        Names of methods, the peers "ipopt", "pounce" and "slsqp", or compositions such as
        "ssqpa+adjuster=none" and "ssqp+subproblem.sigma=0.5"; or a mapping from labels to those
        or to `Method`s.
    out
        A folder for the rows, the summary and the profiles. A run there resumes, and is refused
        if the stored rows were made with other settings.
    starts, seed
        How many random starting points to add to each problem's own.
    radius
        Draw those points uniformly from the box of this half-width, within the bounds. Its center
        is the solution if that is known, and otherwise the problem's own point.
    dual_radius
        Draw the constraints' multipliers too, in the same way and with the right signs, around a
        known optimal multiplier or else 0. Peers start without them.
    max_iterations, scaling, assisted, **components
        As for `solve`, in every method. Peers take only the first.
    convexify
        False turns off that parameter in each method's subproblem.
    time_limit
        Seconds for one solve. A run that ignores it is stopped at twice that, plus five.
    jobs, executor
        How many local processes to use; or any `concurrent.futures` executor, such as a Dask
        client's `get_executor()`, whose workers must see the same files.
    units
        Multiply each variable by a random power of ten from 10⁻⁴ to 10⁶. Answers are judged in
        the problem's own units.
    derivatives
        "first" withholds the Hessian from the solvers and "none" all derivatives. The calls of
        the objective and its gradient are then counted.

    Examples
    --------
    >>> comparison = compare("generated:convex:2", ["auto", "slsqp"], progress=False)
    >>> comparison.summary()[0]["solved"]
    2
    """
    require_no_child()
    for name in components.keys() - ROLES:
        raise unknown(
            "option of compare", name, [*list(signature(compare).parameters)[3:-1], *ROLES]
        )
    check_options({}, tol, max_iterations or 0, time_limit)
    if time_limit is None or not 0 < time_limit < 1e6:
        raise InputError(f"time_limit must be between 0 and 1e6 seconds, got {time_limit!r}")
    for name, value, least in (("starts", starts, 0), ("seed", seed, 0), ("jobs", jobs, 1)):
        if not (isinstance(value, Integral) and value >= least) and (name, value) != ("jobs", None):
            raise InputError(f"{name} must be a whole number ≥ {least}, got {value!r}")
    if derivatives not in DERIVATIVES:
        raise unknown("value of derivatives", derivatives, DERIVATIVES)
    switches = {"scaling": scaling, "assisted": assisted, "convexify": convexify}
    for name, switch in switches.items():
        if not isinstance(switch, bool):
            raise InputError(f"{name} must be True or False, got {switch!r:.60}")
    radii = {"radius": radius, "dual_radius": dual_radius}
    radii = {name: _checked_radius(name, it, starts) for name, it in radii.items()}
    guise: dict[str, Any] = {"units": bool(units), "derivatives": derivatives}
    options = {"scaling": scaling, "assisted": assisted}
    limits = Limits(
        float(time_limit),
        None if max_iterations is None else int(min(max_iterations, _MOST_ITERATIONS)),
    )
    solvers, models = methods_by_label(methods, components, convexify), problems_by_label(problems)
    ours_only = [*components, *(name for name, it in switches.items() if not it)]
    _warn_of_peers(solvers, ours_only + ["dual_radius"] * (dual_radius is not None))
    settings: dict[str, dict[str, Any]] = {
        "parameters": {
            "tol": float(tol),
            "time_limit": float(time_limit),
            "seed": int(seed),
            "max_iterations": limits.iterations,
            **guise,
            **radii,
            **options,
        },
        "versions": {"python": platform.python_version()} | {it: version(it) for it in _PACKAGES},
        "methods": {label: entry.description for label, entry in solvers.items()},
        "problems": {label: entry.description for label, entry in models.items()},
    }
    store = None if out is None else Store(Path(out), settings)
    rows = {(it["problem"], it["method"], it["start"]): it for it in (store.rows if store else ())}
    wanted = [
        (model, it, start) for model in models for start in range(starts + 1) for it in solvers
    ]
    drawn, trials = Starts(seed, **radii), {}
    for key in (it for it in wanted if it not in rows):
        (load, _, center), solver = models[key[0]], solvers[key[1]].content
        trials[key] = Trial(load, center, solver, key[2], drawn, tol, limits, options, **guise)

    with closing(_finished(trials, 2 * time_limit + 5, jobs, executor)) as finished:
        for key, fields in (
            _with_progress(finished, len(wanted), len(trials)) if progress else finished
        ):
            identity = {"problem": key[0], "method": key[1], "start": key[2], "seed": seed}
            rows[key] = EMPTY_ROW | identity | fields
            if store:
                store.append(rows[key])
    comparison = Comparison([rows[key] for key in wanted])
    for label, entry in solvers.items():
        method, changes = entry.content
        warn_of_idle(label, chosen_components(method) | changes, comparison.rows)
    if out is not None:
        _write_summary(comparison, Path(out))
    return comparison


def _checked_radius(name: str, radius: Any, starts: int) -> float | None:
    if radius is None:
        return None
    if not (isinstance(radius, Real) and 0 <= float(radius) < math.inf):
        raise InputError(f"{name} must be a number ≥ 0, got {radius!r:.60}")
    if not starts:
        raise InputError(f"{name} is for the random starts, so starts must be at least 1")
    return float(radius)


def _warn_of_peers(solvers: dict[str, Entry], options: list[str]) -> None:
    peers = [label for label, it in solvers.items() if it.content.method in PEER_NAMES]
    if peers and options:
        text = f"{', '.join(options)} has no effect on {', '.join(peers)}"
        warnings.warn(text, ComponentWarning, stacklevel=3)


def _finished(
    trials: dict[Key, Trial], deadline: float, jobs: int | None, executor: Executor | None
) -> Generator[tuple[Key, Row], None, None]:
    import cloudpickle

    try:
        payloads = {key: cloudpickle.dumps(trial) for key, trial in trials.items()}
    except Exception as error:
        raise InputError(f"a problem or component cannot be sent to a process: {error}") from error
    pool = executor or ThreadPoolExecutor(jobs or os.cpu_count())
    path = [os.path.abspath(entry) for entry in sys.path]
    futures = {pool.submit(run_isolated, it, path, deadline): key for key, it in payloads.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        unfinished = [future for future in futures if not future.cancel() and not future.done()]
        stop_children(busy_too=bool(unfinished))
        if executor is None:
            pool.shutdown()


def _with_progress(
    finished: Iterator[tuple[Key, Row]], total: int, missing: int
) -> Iterator[tuple[Key, Row]]:
    """A bar in a terminal or a notebook, and a line for each tenth in a log."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    is_live = console.is_terminal or console.is_jupyter
    with Progress(console=console, transient=True, disable=not is_live) as bar:
        task = bar.add_task("comparing", total=total, completed=total - missing)
        for count, item in enumerate(finished, total - missing + 1):
            yield item
            bar.advance(task)
            if not is_live and (count % math.ceil(total / 10) == 0 or count == total):
                print(f"{count} of {total} rows", file=sys.stderr, flush=True)


def _write_summary(comparison: Comparison, folder: Path) -> None:
    lines = comparison.summary()
    write_text(folder / "summary.csv", csv_text(list(lines[0]), lines))
    measures = ["seconds", "iterations"]
    measures += ["factorizations"] * (not methods_without(comparison.rows, "factorizations"))
    steps = [
        {"measure": measure, "method": method, "ratio": ratio, "share": rank / ratios.size}
        for measure in measures
        for method, ratios in comparison.performance_ratios(measure).items()
        for rank, ratio in enumerate(sorted(ratios[ratios < math.inf].tolist()), 1)
    ]
    write_text(folder / "profiles.csv", csv_text(["measure", "method", "ratio", "share"], steps))
    if find_spec("matplotlib") is None:
        print("degenopt: install the [plot] extra to have the profiles drawn", file=sys.stderr)
        return
    for measure in measures:
        figure = performance_profile(comparison, measure)
        for suffix in ("png", "pdf"):
            save(figure, folder / f"profile_{measure}.{suffix}")
