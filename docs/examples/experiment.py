"""SQP, sSQP and sSQPa near degenerate solutions, and how near identification needs to be.

Prints the tables of docs/experiment.md, and draws its figures into the current folder.
"""

import argparse
from itertools import product

import numpy as np

from degenopt import InputError, plots, solve
from degenopt.protocols import Context, Stabilization
from degenopt.testing import EXAMPLES, FAMILIES, degenerate_problem, measured_order
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.active_set.oberlin_wright import OberlinWright

SSQPA = "ssqpa-local+lp=highs"
SSQP = f"{SSQPA}+algorithm=hook-only"
METHODS = {"SQP": f"{SSQP}+subproblem=sqp", "sSQP": SSQP, "sSQPa": SSQPA}
OTHERS = {
    "extrapolated": f"{SSQP}+subproblem=extrapolated",
    "subspace": f"{SSQP}+subproblem=subspace",
    "trust-region": f"{SSQP}+globalization=trust-region",
    "bfgs": f"{SSQP}+hessian_model=bfgs",
    "auto": "auto",
}
FROM_AFAR = {
    "ssqpa": {"method": "ssqpa"},
    "trust-region": {"method": "ssqpa", "globalization": "trust-region"},
    "interior-point": {"method": "interior-point"},
    "adaptive-barrier": {"method": "interior-point", "globalization": "adaptive-barrier"},
}

# A family, the optimal multiplier to start from, and a change to each method. A number s stands for
# critical + s·(interior − critical), where the curvature has the sign of s.
CASES = [
    ("regular", "vertex", ""),
    ("convex", "vertex", ""),
    ("cone", "vertex", ""),
    ("constant-rank", "vertex", ""),
    ("no-qualification", "vertex", ""),
    ("critical-boundary", 1, ""),
    ("critical-boundary", 0, ""),
    ("critical-equality", 1, ""),
    ("critical-equality", 0, ""),
    ("critical-equality", -1, ""),
    ("critical-equality", -1, "+subproblem.convexify=false"),
]
SIDES = {1: "positive side", 0: "critical", -1: "negative side"}


def multiplier(known, at):
    return at if at == "vertex" else known.critical + at * (known.multipliers - known.critical)


def step_of(method, adjusted=False):
    """One step of the method's subproblem, after the identification and adjustment if asked for."""

    def step(iterate):
        context = Context(method)
        if adjusted:
            active = context.active_set.estimate(iterate, context)
            multipliers = context.adjuster.adjust(iterate, active, context)
            iterate = iterate if multipliers is None else iterate.with_multipliers(multipliers)
        weight = context.subproblem.stabilization(context.eta(iterate))
        found = context.subproblem.step(
            iterate, Stabilization(weight, iterate.multipliers), context
        )
        return found and found.take(iterate)

    return step


def order(name, change, known, at):
    """NaN if there is no step, or no one order fits."""
    step = step_of(METHODS[name] + change, adjusted=name == "sSQPa")
    smallest = {"SQP": 1e-5, "sSQP": 1e-7, "sSQPa": 1e-9}[name]
    try:
        return measured_order(step, known, multiplier(known, at), smallest=smallest)
    except (AssertionError, InputError):
        return np.nan


def by_case(seeds, methods, cell, cases=CASES):
    def row(family, at, change):
        problems = [FAMILIES[family](seed) for seed in seeds]
        place = SIDES.get(at, at) + ", unshifted" * bool(change)
        return [family, place, *(cell(name, change, problems, at) for name in methods)]

    table(["family", "multiplier", *methods], [row(*it) for it in cases])


def orders(name, change, problems, at):
    found = np.array([order(name, change, known, at) for known in problems])
    if np.isfinite(found).mean() < 0.5:
        return "none"
    return f"{(median := np.nanmedian(found)):.2f}, {np.mean(abs(found - median) <= 0.05):.0%}"


def run(known, delta, at, method, **options):
    start = known.start(delta, multiplier(known, at))
    options |= {"tol": 1e-12, "max_iterations": 100, "assisted": False, "scaling": False}
    return solve(known.problem, method, x0=start.x, multipliers=start.multipliers, **options)


def solved(runs):
    """Of pairs of a problem and a result: the share at the solution, and their mean iterations."""
    runs = list(runs)
    good = [it for known, it in runs if it.success and abs(it.x - known.solution).max() <= 1e-4]
    share = f"{len(good) / len(runs):.0%}"
    return f"{share}, {np.mean([it.iterations for it in good]):.1f}" if good else share


def table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print()


def iterations(name, change, problems, at):
    method = (METHODS | OTHERS)[name] + change
    return solved((known, run(known, 1e-2, at, method)) for known in problems)


def from_afar(seeds):
    def row(name):
        problems = [FAMILIES[name](seed) for seed in seeds]
        runs = (
            [(it, solve(it.problem, assisted=False, **options)) for it in problems]
            for options in FROM_AFAR.values()
        )
        return [name, *map(solved, runs)]

    table(["family", *FROM_AFAR], map(row, ("regular", "convex", "scaled", "bounded")))


def exponents(seeds):
    problems = [FAMILIES[it](seed) for it, seed in product(("convex", "indefinite", "cone"), seeds)]

    def row(sigma):
        method = f"{SSQPA}+subproblem.sigma={sigma}"
        runs = ([(it, run(it, delta, "vertex", method)) for it in problems] for delta in deltas)
        return [sigma, *map(solved, runs)]

    deltas = 1e-1, 1e-2, 1e-4
    table(["σ", "δ = 1e-01", "1e-02", "1e-04"], map(row, (0.3, 0.5, 0.8, 0.9, 1.0)))


def identification(title, seeds, **shape):
    """How often FFK's active set, and ID0's partition, are right from a vertex."""
    problems, deltas = (
        [degenerate_problem(seed, **shape) for seed in seeds],
        (1e-1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12),
    )

    def share(estimator, is_right, delta):
        context = Context(active_set=estimator)
        right = [is_right(it, estimator.estimate(it.start(delta), context)) for it in problems]
        return f"{np.mean(right):.0%}"

    def active_set(known, found):
        return (found.active == ~known.inactive).all()

    def partition(known, found):
        return active_set(known, found) and (found.weak == known.weak).all()

    pairs = (
        (0.5, 0.25),
        (0.7, 0.65),
        (0.7, 0.5),
        (0.7, 0.35),
        (0.7, 0.2),
        (0.8, 0.4),
        (0.9, 0.45),
        (0.9, 0.2),
    )
    rows = [(f"FFK's A, τ = {tau}", FFK(tau), active_set) for tau in (0.3, 0.5, 0.7, 0.9)]
    rows += [("Oberlin and Wright's A", OberlinWright(), active_set)]
    rows += [("FFK's split, (0.7, 0.35)", FFK(0.7, 0.35), partition)]
    rows += [(f"ID0, {pair}", ID0(*pair), partition) for pair in pairs]
    header = [title, *(f"δ = {delta:.0e}" for delta in deltas)]
    table(header, [[name, *(share(*how, delta) for delta in deltas)] for name, *how in rows])


def figures():
    known, methods = EXAMPLES["critical-vertex"], METHODS | {"auto": "auto"}
    start = {"x0": [0.01, 0.01], "multipliers": known.critical, "tol": 1e-12, "assisted": False}
    results = {name: solve(known.problem, method, **start) for name, method in methods.items()}
    plots.save(plots.convergence(results), "convergence.png")
    print("Steps in the figure:", {name: it.iterations for name, it in results.items()})
    result = run(FAMILIES["convex"](0), 0.5, "vertex", "ssqpa-local", identify=True)
    plots.save(plots.classification(result), "classification.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="of each kind")
    seeds = range(parser.parse_args().problems)
    by_case(seeds, METHODS, orders)
    by_case(seeds, METHODS, iterations)
    by_case(seeds, OTHERS, iterations, CASES[:-1])
    from_afar(seeds)
    exponents(seeds)
    identification("well scaled", seeds)
    identification("scaled by up to 100", seeds, scaling=100.0)
    identification("strongly curved", seeds, nonlinearity=30.0)
    figures()
