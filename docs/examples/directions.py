"""The time of 100 one-sided derivatives at a solution, beside that of a cold solve.

Each direction moves the limits of one active constraint or bound, up or down.
"""

import argparse
import time

import numpy as np

import degenopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model", help="a .nl file")
parser.add_argument("--directions", type=int, default=100)
options = parser.parse_args()

problem = degenopt.read_nl(options.model)
degenopt.solve(problem, max_iterations=1)  # the first solve also builds the Hessian
result = degenopt.solve(problem)
multipliers = np.r_[result.constraint_multipliers, result.bound_multipliers]
lower, upper = problem.limits
rng = np.random.default_rng(0)
kinds = [np.flatnonzero((multipliers != 0) & it) for it in (lower == upper, lower < upper)]
kinds = [it for it in kinds if it.size]

began, refused = time.perf_counter(), 0
found = degenopt.sensitivity(problem, result)
prepared = time.perf_counter() - began
for at in range(options.directions):
    rates = np.zeros(multipliers.size)
    rates[rng.choice(kinds[at % len(kinds)])] = rng.choice([-1, 1])
    of_rows, of_bounds = np.split(rates, [problem.m])
    try:
        found.along(
            constraint_lower=of_rows, constraint_upper=of_rows, lower=of_bounds, upper=of_bounds
        )
    except degenopt.InputError:
        refused += 1
total = time.perf_counter() - began
print(f"a cold solve: {result.seconds:.2f} s")
print(f"{options.directions} directions: {total:.2f} s, of which {prepared:.2f} s to prepare")
print(f"that is {total / result.seconds:.1f} solves; {refused} directions have no derivative")
