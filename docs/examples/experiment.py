"""SQP, sSQP and sSQPa near degenerate solutions, and how near identification needs to be.

Prints the tables of docs/experiment.md, and draws its figures into the current folder.
"""

import argparse
from itertools import product

import numpy as np

from degenopt import Method, from_numpy, plots, solve
from degenopt.protocols import Context
from degenopt.testing import FAMILIES, degenerate_problem
from degenopt_plugins.active_set.ffk import FFK
from degenopt_plugins.active_set.id0 import ID0
from degenopt_plugins.active_set.oberlin_wright import OberlinWright
from degenopt_plugins.subproblem.ssqp import StabilizedSQP

LOCAL = {"globalization": "full-step", "algorithm": "hook-only", "local": True}
METHODS = {
    "sqp": Method(subproblem="sqp", **LOCAL),
    "ssqp": Method(**LOCAL),
    "ssqpa": "ssqpa-local",
    "extrapolated": Method(subproblem="extrapolated", **LOCAL),
}
OTHERS = {
    "subspace": Method(subproblem="subspace", **LOCAL),
    "trust-region": Method(globalization="trust-region", algorithm="hook-only", local=True),
    "bfgs": Method(hessian_model="bfgs", **LOCAL),
    "auto": "auto",
}
FROM_AFAR = {
    "ssqpa": {"method": "ssqpa"},
    "trust-region": {"method": "ssqpa", "globalization": "trust-region"},
    "interior-point": {"method": "interior-point"},
    "adaptive-barrier": {"method": "interior-point", "globalization": "adaptive-barrier"},
}
GENERATED = ("regular", "convex", "indefinite", "cone", "weak-only")

# Each has its solution at 0, and a way to draw the starting multiplier.
CLASSICAL = {
    "two discs": (
        from_numpy(
            lambda z: z[0],
            [0, 0],
            constraints=lambda z: [z @ z - 4 * z[0], z @ z - 8 * z[0]],
        ),
        lambda rng: [0.25, 0.0],
    ),
    "critical vertex": (
        from_numpy(lambda z: z[0], [0, 0], constraints=lambda z: [-z[0], z[1] ** 2 - z[0]]),
        lambda rng: [1.0, 0.0],
    ),
    "critical": (
        from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0),
        lambda rng: rng.uniform(-0.5, 2, 1),
    ),
    "at the critical": (
        from_numpy(lambda z: z[0] ** 2, [0], constraints=lambda z: z**2, constraint_lower=0),
        lambda rng: [-1.0],
    ),
    "complementarity": (
        from_numpy(
            lambda z: z[0] + z[1] - z @ z,
            [0, 0],
            constraints=lambda z: [-z[0], -z[1], z[0] * z[1]],
        ),
        lambda rng: [1.0, 1.0, rng.uniform(0, 2)],
    ),
}


def case(name, seed, delta):
    """A problem, its solution, and a start at distance δ from a boundary multiplier."""
    if name in FAMILIES:
        known = FAMILIES[name](seed)
        start = known.start(delta)
        return known.problem, known.solution, {"x0": start.x, "multipliers": start.multipliers}
    (problem, multipliers), rng = CLASSICAL[name], np.random.default_rng(seed)
    x0 = delta * rng.normal(size=problem.n)
    return problem, 0 * x0, {"x0": x0, "multipliers": multipliers(rng)}


def run(name, seed, delta, method, **components):
    problem, solution, start = case(name, seed, delta)
    result = solve(problem, method, tol=1e-12, max_iterations=100, **start, **components)
    return result, result.success and abs(result.x - solution).max() <= 1e-4


def cell(runs, with_order=True):
    """The share that reached the solution, their mean iterations, and their median order."""
    good = [result for result, reached in runs if reached]
    if not good:
        return "0%"
    orders = [it for it in map(plots.observed_order, good) if np.isfinite(it)]
    text = f"{len(good) / len(runs):.0%}, {np.mean([it.iterations for it in good]):.1f}"
    return (
        f"{text}, {np.median(orders):.1f}" if with_order and len(orders) > len(good) / 2 else text
    )


def table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print()


def rates(seeds, methods, deltas):
    rows = [
        [
            name,
            f"{delta:.0e}",
            *(cell([run(name, it, delta, method) for it in seeds]) for method in methods.values()),
        ]
        for name, delta in product((*GENERATED, *CLASSICAL), deltas)
    ]
    table(["problem", "δ", *methods], rows)


def from_afar(seeds):
    def outcome(known, options):
        result = solve(known.problem, **options)
        return result, result.success and abs(result.x - known.solution).max() <= 1e-4

    def row(name):
        problems = [FAMILIES[name](seed) for seed in seeds]
        runs = ([outcome(it, options) for it in problems] for options in FROM_AFAR.values())
        return [name, *(cell(it, with_order=False) for it in runs)]

    table(["problem", *FROM_AFAR], map(row, ("regular", "convex", "scaled", "bounded")))


def exponents(seeds):
    def row(sigma):
        options = {"subproblem": StabilizedSQP(sigma=sigma)}
        cases = list(product(GENERATED[1:4], seeds))
        runs = (
            [run(*it, delta, "ssqpa-local", **options) for it in cases]
            for delta in (1e-1, 1e-2, 1e-4)
        )
        return [sigma, *(cell(it, with_order=False) for it in runs)]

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
    shown = {"SQP": METHODS["sqp"], "sSQP": METHODS["ssqp"], "sSQPa": "ssqpa-local", "auto": "auto"}
    results = {name: run("critical vertex", 0, 0.1, it)[0] for name, it in shown.items()}
    plots.save(plots.convergence(results), "convergence.png")
    problem, _, start = case("convex", 0, 0.5)
    result = solve(problem, "ssqpa-local", tol=1e-12, identify=True, **start)
    plots.save(plots.classification(result), "classification.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="of each kind")
    seeds = range(parser.parse_args().problems)
    rates(seeds, METHODS, (1e-2, 1e-4))
    rates(seeds, OTHERS, (1e-2,))
    from_afar(seeds)
    exponents(seeds)
    identification("well scaled", seeds)
    identification("scaled by up to 100", seeds, scaling=100.0)
    identification("strongly curved", seeds, nonlinearity=30.0)
    figures()
