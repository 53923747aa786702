"""The forward and reverse derivatives of `nlpsol`, by p and by the limits.

They are those of one smooth piece of the solution. The start has no effect, and so the slope 0.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse

from degenopt._arrays import Vector, row_sizes
from degenopt._errors import InputError
from degenopt._ipopt.casadi.callback import Callback, Shapes
from degenopt._model.problem import Problem
from degenopt._sensitivity.piece import Piece
from degenopt._sensitivity.sensitivity import one_sided_at


def derivative(
    name: str,
    inputs: Shapes,
    outputs: Shapes,
    problem_at: Callable[..., Problem],
    count: int,
    is_reverse: bool,
) -> Callback:
    """As CasADi wants it: from the inputs, the outputs and `count` seeds side by side."""
    seeded, wanted = (outputs, inputs) if is_reverse else (inputs, outputs)
    nominal = {**inputs, **{f"out_{it}": shape for it, shape in outputs.items()}}
    seeds, results = (
        {f"{'adj' if is_reverse else 'fwd'}_{it}": (a, b * count) for it, (a, b) in part.items()}
        for part in (seeded, wanted)
    )

    @lru_cache(maxsize=1)  # a Jacobian comes in several batches of seeds
    def jacobian_at(*values: bytes) -> _Jacobian:
        _, p, *limits, _, _, x, _, _, _, y, _ = (np.frombuffer(it) for it in values)
        return _Jacobian(problem_at(x, p, *limits), x, y)

    @np.errstate(all="ignore")
    def evaluate(*values: Vector) -> list[Vector]:
        jacobian = jacobian_at(*(it.tobytes() for it in values[: len(nominal)]))
        product = jacobian.transposed_times if is_reverse else jacobian.times
        each = zip(*(np.split(it, count) for it in values[len(nominal) :]), strict=True)
        return [np.concatenate(it) for it in zip(*(product(*it) for it in each), strict=True)]

    return Callback(name, nominal | seeds, results, evaluate)


class _Jacobian:
    """A piece's, extended by the chain rule to g = c(x, p) and to lam_p = −L_p(x, p, y)."""

    def __init__(self, problem: Problem, x: Vector, y: Vector) -> None:
        self._problem, self._y, count = problem, y, problem.parameters.size
        one_sided, moving = one_sided_at(problem, x, y), np.ones(count + y.size + x.size, bool)
        # The limit of a row without a gradient, such as x² ≤ 0, moves x like a root.
        model, self._refusal = one_sided.usual.model, "no derivative by the limit of a flat row"
        is_active, self._is_refused = model.strong | model.weak, np.zeros(y.size + x.size, bool)
        self._is_refused[model.source[is_active & (row_sizes(model.gradients) == 0)]] = True
        try:
            self._piece = Piece(one_sided, moving)
        except InputError as error:  # the limits are seldom wanted, so p may still have its own
            if not count:
                raise
            self._is_refused[model.source[is_active]], self._refusal = True, str(error)
            self._piece = Piece(one_sided, np.arange(moving.size) < count)
        self._point = np.r_[x, problem.parameters]
        functions = problem.lifted.functions if count else problem
        self._slopes = sparse.csr_array(functions.jacobian(self._point))

    def _curvature_times(self, move: Vector) -> Vector:
        if not (self._problem.parameters.size and move.any()):
            return np.zeros(move.size)
        return self._problem.lifted.hessian_times(self._point, self._y, move)

    def times(self, _: Vector, p: Vector, *others: Vector) -> list[Vector]:
        (lbx, ubx, lbg, ubg, *_duals), n, m = others, self._problem.n, self._problem.m
        limits = np.where(self._piece.is_at_upper, np.r_[ubg, ubx], np.r_[lbg, lbx])
        if limits[self._is_refused].any():
            raise InputError(self._refusal)
        x, f, y, z = np.split(self._piece.times(np.r_[p, limits], True), [n, n + 1, n + 1 + m])
        move = np.r_[x, p]
        return [
            x,
            f,
            self._slopes @ move,
            z,
            y,
            -(self._curvature_times(move) + y @ self._slopes)[n:],
        ]

    def transposed_times(
        self, x: Vector, f: Vector, g: Vector, z: Vector, y: Vector, lam_p: Vector
    ) -> list[Vector]:
        n, m, move = x.size, y.size, np.r_[0 * x, -lam_p]
        pull = g @ self._slopes + self._curvature_times(move)
        weights = np.r_[x + pull[:n], f, y + self._slopes @ move, z]
        p, limits = np.split(self._piece.transposed_times(weights), [lam_p.size])
        limits[self._is_refused] = np.nan  # a graph whose limits are constant drops these
        lower, upper = np.where([~self._piece.is_at_upper, self._piece.is_at_upper], limits, 0.0)
        return [0 * x, p + pull[n:], lower[m:], upper[m:], lower[:m], upper[:m], 0 * x, 0 * y]
