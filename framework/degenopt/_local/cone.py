"""The critical cone, and the Lagrangian's curvature on it.

A *face* is the subspace on which some of the rows are zero. If the curvature is negative along a
direction d of the cone and along any v of the same face, it stays so along d + t·v for one sign of
t, until that meets a row which v leaves. So a search need only go on to the faces of those rows.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Indices, Mask, Matrix, Vector, generic, largest
from degenopt._form.iterate import Iterate
from degenopt._form.kkt import Analysis
from degenopt._form.newton import DROPPED, NewtonSystem
from degenopt._lazy import once
from degenopt._method.registry import resolve

# These are sizes in the scaled problem, whose largest slope or curvature is about 1.
ZERO = 1e-7  # a slack, a multiplier or a rate that counts as none
NO_SIDES = np.zeros((2, 0), np.intp)
_LEAST_SHARE = 1e-3  # of the flat curvature: a shift that keeps a solve finite along it
_SHIFTS = 24  # powers of 4 times the flat curvature, among which a convexifying shift is sought
_STIFFENING_SHIFT = 1.0  # a shift that leaves no direction flat
_TANGENT = 100.0  # times √softness: a direction that leaves a held row faster is not on its face
_BLOCKING_RATE = 1e-3  # a rate against a loose row that further iterations will not remove
_INVERSE_ITERATIONS = 3  # each gains a factor of 1,000 on a flat direction
_MOST_INVERSE_ITERATIONS = 30  # for a negative one, whose larger shift separates less
_INDEPENDENT_SHARE = 1e-4  # the share of a vector that must be left to count as a further direction
# The least curvature on a cone is NP-hard to find, so the search is cut off.
_MOST_DENSE_FACES = 256
_MOST_SPARSE_FACES = 32


class Ray(NamedTuple):
    """A direction, the rows that are held along it, and their multipliers.

    `curvature` is that along it, as a multiple of what counts as flat.
    """

    direction: Vector
    held: Mask
    multipliers: Vector
    curvature: float = math.nan

    @property
    def is_negative(self) -> bool:
        return self.curvature < -1


def own_system(analysis: Analysis | None = None, solver: str = "by-size") -> NewtonSystem:
    """A Newton system with a linear solver of our choice, whichever a run has."""
    return NewtonSystem(resolve("linear_solver", solver), analysis)


class Cone:
    """The directions that keep the `held` rows at zero and the `loose` ones at most zero.

    Parameters
    ----------
    here
        The rows' gradients, and the Hessian.
    softness
        What each row gets when it is held, since rows may be dependent.
    flat
        A curvature that counts as none: one number, or one for each variable.
    pairs
        The two loose rows of each biactive pair, of which a direction may leave only one.

    Attributes
    ----------
    is_cut_off
        Whether the latest search by `rays` has left faces unvisited.
    """

    is_cut_off = False

    def __init__(
        self,
        here: Iterate,
        held: Mask,
        loose: Mask,
        softness: Vector,
        flat: float | Vector,
        system: NewtonSystem,
        pairs: Indices = NO_SIDES,
    ) -> None:
        self.here, self.held, self.loose, self.flat, self.pairs = here, held, loose, flat, pairs
        self._softness, self._system = softness, system
        self._face: Mask | None = None  # whose factors the system has, if they are convex
        self._shift: float | Vector = 0.0

    def is_clearly_convex(self) -> bool:
        """Whether one factorization shows more than flat curvature wherever the held rows allow."""
        return self.factorize(self.held, -self.flat)

    def factorize(self, face: Mask, shift: float | Vector) -> bool:
        """Whether the curvature on this face is positive with this shift."""
        softness = np.where(face, self._softness, DROPPED)
        is_positive = self._system.factorize(self.here, softness, shift)
        self._face, self._shift = face if is_positive else None, shift
        return is_positive

    def convexify(self, face: Mask, anew: bool = False) -> bool:
        """Factorize with about the least shift that does so, unless the face has its factors."""
        if not anew and self._face is not None and self._face.tobytes() == face.tobytes():
            return True
        if self.factorize(face, _LEAST_SHARE * self.flat):
            return True
        too_low, enough, power = -1, _SHIFTS, 0
        while enough - too_low > 1:
            if self.factorize(face, self.flat * 4.0**power):
                enough = power
            else:
                too_low = power
            power = (too_low + enough) // 2
        return self._face is not None or self.factorize(face, self.flat * 4.0**enough)

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        """With the factors of the latest face."""
        return self._system.solve(top, bottom)

    def correction(self, gaps: Vector, longest: float = math.inf) -> Vector:
        """The move that closes these gaps in the rows of the latest face.

        It is the one of least curvature, which can run far along a flat direction. Once it exceeds
        `longest`, the Hessian is shifted so much that corrections are about the shortest moves.
        """
        move = self._system.solve(np.zeros(self.here.x.size), -gaps)[0]
        if (
            largest(move) > longest
            and self._face is not None
            and np.max(self._shift) < _STIFFENING_SHIFT
        ):
            self.factorize(self._face, self._shift + _STIFFENING_SHIFT)
            return self.correction(gaps)
        return move

    def projection(self, rows: Mask) -> Vector:
        """The move that brings these rows to zero."""
        return self.correction(self.here.values * rows) if self.convexify(rows) else 0 * self.here.x

    def least_curved(self, face: Mask, known: Vector | None = None) -> Ray | None:
        """A direction on the face whose curvature is flat or negative; None if there is none.

        It comes of inverse iteration, and is judged by its own curvature: the inertia of a sparse
        factorization can be wrong where rows are dependent. It is orthogonal to `known` ones.
        """
        here, flat = self.here, self.flat
        if not self.convexify(face, anew=known is None):
            self.is_cut_off = True
            return None
        direction = generic(here.x.size, 0 if known is None else known.size)
        inward = -np.sign(here.transposed.dot(1.0 * (self.loose > face)))
        direction = np.where(inward, inward * (1.5 + direction), direction)
        direction[here.form.fixed] = 0.0
        is_shifted = bool(np.max(self._shift / flat) > _LEAST_SHARE * 2)
        for count in range(1, _MOST_INVERSE_ITERATIONS + 1):
            direction = self._system.solve(flat * direction, np.zeros(face.size))[0]
            size = largest(direction)
            if known is not None:
                direction -= known.dot(direction).dot(known)
            if not largest(direction) > _INDEPENDENT_SHARE * size:
                return None
            direction /= largest(direction)
            if count < _INVERSE_ITERATIONS:
                continue
            rates = here.jacobian.dot(direction)
            if (rates[face] ** 2 > _TANGENT**2 * self._softness[face]).any():
                return None
            curvature = direction.dot(here.hessian.dot(direction)) / direction.dot(flat * direction)
            of_loose = rates[self.loose > face]
            is_blocked = of_loose.max(initial=0.0) > _BLOCKING_RATE < -of_loose.min(initial=0.0)
            if not is_shifted or (curvature < -1 and is_blocked):  # it then only guides the search
                break
        return Ray(direction, face, here.multipliers, curvature) if curvature <= 1 else None

    @once
    def least(self) -> Ray | None:
        """The same where only the held rows are zero."""
        return self.least_curved(self.held)

    def share_of(self, change: Matrix) -> float:
        """A change in the Hessian beside the curvature, along a tangent to the held rows."""
        tangent = self._generic_tangent
        curvature = abs(tangent.dot(self.here.hessian @ tangent))
        return float(np.abs(tangent).dot(np.abs(change @ tangent)) / curvature)

    @once
    def _generic_tangent(self) -> Vector:
        """Each variable has its say in it, however small its own curvature."""
        form = self.here.form
        slopes = np.sqrt(self.flat) * generic(form.n) * form.stated.rows.is_free
        return self.solve(slopes, np.zeros(form.rows))[0]

    def flat_directions(self, face: Mask, most: int) -> Vector:
        """Orthonormal rows that span them, up to so many."""
        found = np.zeros((0, self.here.x.size))
        while len(found) < most and (ray := self.least_curved(face, found)):
            found = np.vstack((found, ray.direction / np.linalg.norm(ray.direction)))
        return found

    def rays(self, through_flat_faces: bool) -> Iterator[tuple[Ray, bool]]:
        """Along flat or negative curvature, face after face; and whether each lies in the cone.

        The smaller faces of one that is merely flat have no negative curvature, so they are
        searched only if asked for, and only until a flat ray of the cone is found.
        """
        faces, seen = [(0.0, 0, self.held)], {self.held.tobytes()}
        self.is_cut_off = False
        for _ in range(_MOST_DENSE_FACES if self.here.form.small else _MOST_SPARSE_FACES):
            if not faces:
                return
            if (ray := self.least_curved(face := heapq.heappop(faces)[2])) is None:
                continue
            rates = self.here.jacobian.dot(ray.direction)
            is_moved = self.loose & ~face & (np.abs(rates) > ZERO)
            is_split = is_moved[self.pairs].all(axis=0)
            for sign in () if is_split.any() else (1.0, -1.0):
                is_inside = not (is_moved & (sign * rates > 0)).any()
                held = face.copy()
                held[self.pairs] |= ~is_moved[self.pairs]
                if is_inside or not self.pairs.size:
                    yield ray._replace(direction=sign * ray.direction, held=held), is_inside
                through_flat_faces &= not is_inside
            if ray.is_negative or through_flat_faces or is_split.any():
                for excess, smaller in self._faces_within(face, rates * is_moved, is_split):
                    if smaller.tobytes() not in seen:
                        seen.add(smaller.tobytes())
                        heapq.heappush(faces, (excess, -len(seen), smaller))
        self.is_cut_off |= bool(faces)

    def _faces_within(
        self, face: Mask, rates: Vector, is_split: Mask
    ) -> Iterator[tuple[float, Mask]]:
        """Those to search next, each with how far the direction still lies outside the cone.

        `rates` are its rates in the loose rows. Every branch holds one side of a pair, so the
        pairs that have none held yet are decided first.
        """
        each, is_open = np.arange(face.size), ~face[self.pairs].any(axis=0)
        if is_open.any():
            first = np.argmax(is_open * (1 + is_split + rates[self.pairs].any(axis=0)))
            yield from ((0.0, face | (each == row)) for row in self.pairs[:, first])
            return
        for excesses in (np.maximum(rates, 0.0), np.maximum(-rates, 0.0)):
            for row in np.argsort(excesses)[-_MOST_SPARSE_FACES:]:
                if excesses[row]:
                    yield excesses.sum() - excesses[row], face | (each == row)
            yield 0.0, face | (excesses > 0)
