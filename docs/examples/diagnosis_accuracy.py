"""How often `diagnose` is right from Ipopt's answers, against thresholding those answers."""

import argparse
from collections import Counter

import numpy as np

from degenopt import Problem, diagnose
from degenopt._comparison.peers import Limits, ipopt
from degenopt.testing import FAMILIES

THRESHOLDS = (1e-6, 1e-4, 1e-3, 1e-2)


def in_units(problem, units):
    """The same problem in the variables units·x."""
    return Problem(
        lambda x: problem.objective(x / units),
        units * problem.x0,
        gradient=lambda x: problem.gradient(x / units) / units,
        constraints=lambda x: problem.constraints(x / units),
        jacobian=lambda x: problem.jacobian(x / units) / units,
        hessian=lambda x, y: problem.hessian(x / units, y) / np.outer(units, units),
        constraint_lower=problem.constraint_lower,
    )


def outcomes(known, digits):
    """What was right on one problem; None if Ipopt went to another local solution.

    For the diagnosis, each variable is multiplied by a power of ten with up to so many digits.
    """
    problem = known.problem
    answer = ipopt(problem, problem.x0, 1e-8, Limits(60))()
    if not answer.claimed or abs(answer.x - known.solution).max() > 0.05:
        return None
    names = np.array(problem.constraint_names, object)
    truth = [set(names[mask]) for mask in (known.strong, known.weak, known.inactive)]
    units = 10.0 ** np.random.default_rng(known.seed).integers(-digits, digits + 1, problem.n)
    found = diagnose(in_units(problem, units), units * answer.x, answer.multipliers)

    active = problem.jacobian(known.solution)[~known.inactive]
    licq = np.linalg.matrix_rank(active / np.linalg.norm(active, axis=1)[:, None], 1e-9) == len(
        active
    )
    verdicts = found.licq, found.mfcq, found.strict_complementarity, found.unique_multipliers
    ranges = [found.multiplier_ranges.get(name, (np.nan, np.nan)) for name in names]
    right = {
        "diagnose: partition": [found.strongly_active, found.weakly_active, found.inactive]
        == truth,
        "diagnose: verdicts": verdicts
        == (licq, True, not known.weak.any(), len(known.vertices) == 1)
        and found.second_order is True,
        "diagnose: ranges": np.allclose(
            ranges, np.c_[known.vertices.min(0), known.vertices.max(0)]
        ),
    }
    for threshold in THRESHOLDS:
        tight = ~known.equalities & (problem.constraints(answer.x) >= -threshold)
        strong = tight & (answer.multipliers > threshold)
        guess = [set(names[mask]) for mask in (strong, tight & ~strong, ~known.equalities & ~tight)]
        right[f"threshold {threshold:g}: partition"] = guess == truth
    return right


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100, help="of each family")
    parser.add_argument("--digits", type=int, default=0, help="of the variables' random units")
    options = parser.parse_args()
    seeds = range(options.problems)
    for group in ([it for it in FAMILIES if it not in ("scaled", "bounded", "sparse")], ["scaled"]):
        found = [
            outcomes(FAMILIES[family](seed), options.digits) for family in group for seed in seeds
        ]
        usable, counts = [it for it in found if it], Counter()
        for right in usable:
            counts.update({what: int(is_right) for what, is_right in right.items()})
        print(
            f"{', '.join(group)}: Ipopt reached the known solution in {len(usable)} of {len(found)}"
        )
        for what, count in counts.items():
            print(f"  {what:<30} {count / len(usable):.1%}")
