"""The relaxation of complementarity pairs."""

import itertools

import numpy as np
import pytest

import degenopt
from degenopt import from_numpy, solve, testing


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_complementarity_problem_against_all_its_branches(seed):
    rng = np.random.default_rng(seed)
    root, q = rng.normal(size=(4, 4)), rng.normal(size=4)
    matrix = root @ root.T + np.eye(4)
    for basis in map(np.array, itertools.product([False, True], repeat=4)):
        x = np.zeros(4)
        x[basis] = np.linalg.solve(matrix[basis][:, basis], -q[basis])
        if min(x.min(), (matrix @ x + q).min()) >= -1e-12:
            break
    problem = from_numpy(lambda x: 0, np.ones(4), complementarity=lambda x: (x, matrix @ x + q))
    assert solve(problem).x == pytest.approx(x, abs=1e-7)


def test_auto_solves_the_generated_family():
    assert testing.check_pairs("auto", examples=25) == {"solves_with_exact_pairs": "holds"}


def test_the_check_fails_a_method_that_knows_nothing_of_branches():
    with pytest.raises(testing.ConformanceError, match="complementarity_problem"):
        testing.check_pairs(
            degenopt.Method(algorithm="hook-only", globalization=Idle()), examples=2
        )


class Idle:
    def moves(self, iterate, context):
        return iter(())
