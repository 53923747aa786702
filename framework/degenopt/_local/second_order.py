"""The paper's second-order condition: curvature on the critical cone, for every multiplier.

The least curvature is concave in the multiplier, so the vertices of the multiplier set decide.
At each, its minimum over the cone is an eigenvalue on one of the cone's faces.
"""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from degenopt._arrays import Indices, Matrix, Vector, dense, entries, largest
from degenopt._diagnosis.geometry import Geometry
from degenopt._form.newton import DROPPED
from degenopt._method.context import Context

_MOST_VARIABLES = 1000  # for the exact test, which takes dense eigenvalues
_MOST_WEAK = 10  # weakly active rows, of whose cone all 2ᵏ faces are visited
_MOST_CASES = 20_000  # candidates for the vertices of the multiplier set
_BOX = 1e4  # an unbounded multiplier set is cut off here, and its rays are checked apart
_FLAT = 1e-8  # a relative curvature that rounding can explain
_QUARTIC = 1e3  # times η^(2/3): above the relative curvature that x⁴ has where its slope is η
_EXACT_ETA = 1e-15  # an error bound at rounding level
_ERROR_OVER_ROOT_ETA = 100.0  # above that, a point's curvature may be off by this times √η
_NEGLIGIBLE_RATE = 1e-9  # at which a direction leaves a row, and still lies on its face
_SINGULAR_CONDITION = 1e10  # of rows that meet in no vertex
_MOST_DIMENSIONS = 20  # of a block of multipliers whose vertices are listed
_HELD_SOFTNESS = 1e-8  # of a strongly active row, in the test by inertia
_NEGLIGIBLE_CHANGE = 1e-6  # of the reduced curvature with the multiplier


class Verdict(NamedTuple):
    holds: bool | None
    reason: str
    direction: Vector | None = None


def flat_curvature(geometry: Geometry) -> float:
    """A curvature that rounding can explain, or the point's error in a quartic."""
    return float(max(_FLAT, _QUARTIC * geometry.eta ** (2 / 3)))


def second_order(geometry: Geometry, context: Context) -> Verdict:
    tolerance = flat_curvature(geometry)
    if geometry.eta > _EXACT_ETA:
        tolerance = _ERROR_OVER_ROOT_ETA * math.sqrt(geometry.eta)
    strong = ~geometry.weak
    rank = np.count_nonzero(strong) - geometry.combinations_among(strong).shape[1]
    if geometry.unconfirmed:
        return Verdict(None, "The rank of the active gradients is undecided.")
    if rank >= geometry.iterate.x.size:
        return Verdict(True, "The strongly active constraints leave no direction to move in.")
    if geometry.iterate.x.size > _MOST_VARIABLES or geometry.weak.size > 5 * _MOST_VARIABLES:
        return _by_inertia(geometry, tolerance, context)
    gradients = geometry.gradients.toarray()
    subspace = linalg.svd(gradients[strong])[2][rank:].T if rank else np.eye(gradients.shape[1])
    cone = gradients[geometry.weak] @ subspace
    cone = cone[np.abs(cone).max(axis=1) > geometry.rank_tolerance]

    def reduced(matrix: Matrix) -> Vector:
        return np.asarray(subspace.T @ dense(matrix) @ subspace)

    here = reduced(geometry.iterate.hessian)
    changes = _extreme_changes(geometry, subspace, tolerance)
    least, doubt = math.inf, None if changes is not None else "has too many vertices to check"
    for change, is_cut_off in [(0 * here, False), *(changes or ())]:
        curvature, direction = _least_on_cone(here + change, cone, tolerance)
        if curvature < -tolerance * max(1.0, largest(change.ravel())):
            if direction is None:
                return Verdict(
                    None, f"The cone of {len(cone)} weakly active rows has too many faces."
                )
            which = "another optimal" if change.any() else "this"
            reason = f"With {which} multiplier the relative curvature is {curvature:.2g}"
            return Verdict(False, reason, subspace @ direction)
        if is_cut_off and _least_on_cone(change, cone, tolerance)[0] < -tolerance * _BOX:
            doubt = "is unbounded in a direction that may lower the curvature"
        least = min(least, curvature)
    if least <= tolerance:
        return Verdict(
            None, f"The least relative curvature, {least:.1e}, is zero to working accuracy."
        )
    if doubt:
        return Verdict(
            None, f"The curvature is positive at this multiplier, but their set {doubt}."
        )
    if least == math.inf:
        return Verdict(True, "The active constraints leave no direction to move in.")
    return Verdict(True, f"The relative curvature is at least {least:.2g} for every multiplier.")


def _null_space(matrix: Vector, tolerance: float) -> Vector:
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, values, right = linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return np.asarray(right[np.count_nonzero(values > tolerance) :].T)


def _least_on_cone(matrix: Vector, cone: Vector, tolerance: float) -> tuple[float, Vector | None]:
    """The least w·Mw over unit vectors with cone·w ≤ 0; without w, only a lower bound."""
    lowest = float(np.linalg.eigvalsh(matrix)[0])
    if lowest > tolerance or len(cone) > _MOST_WEAK:
        return lowest, None
    least, best = math.inf, None
    for on_face in product((False, True), repeat=len(cone)):
        face = _null_space(cone[list(on_face)] if on_face else cone, _NEGLIGIBLE_RATE)
        values, vectors = np.linalg.eigh(face.T @ matrix @ face)
        for value, vector in zip(values, vectors.T, strict=True):
            for direction in (face @ vector, -face @ vector):
                if value < least and (cone @ direction <= _NEGLIGIBLE_RATE).all():
                    least, best = float(value), direction
    return least, best


def _hessian_change(geometry: Geometry, change: Vector) -> Matrix:
    """How the Lagrangian's Hessian changes with the active rows' multipliers."""
    iterate = geometry.iterate
    multipliers = iterate.multipliers.copy()
    multipliers[geometry.rows] += change[: geometry.rows.size]
    return iterate.with_multipliers(multipliers).hessian - iterate.hessian


def _extreme_changes(
    geometry: Geometry, subspace: Vector, tolerance: float
) -> list[tuple[Vector, bool]] | None:
    """The reduced Hessian's change to each vertex, and whether the box made that vertex."""
    optimal, rng = geometry.optimal, np.random.default_rng(0)

    def reduced(rows: Indices, weights: Vector) -> Vector:
        change = np.zeros(optimal.signed.size)
        change[rows] = weights
        return np.asarray(subspace.T @ (_hessian_change(geometry, change) @ subspace))

    cases = [(np.zeros((subspace.shape[1],) * 2), False)]
    for rows, part in optimal.blocks:
        generic = reduced(rows, part @ rng.uniform(1, 2, part.shape[1]))
        if largest(generic.ravel()) <= tolerance:
            continue
        signed, size = optimal.signed[rows], part.shape[1]
        if size > _MOST_DIMENSIONS:
            return None
        in_block = np.isin(np.arange(optimal.signed.size), rows)
        is_bounded = bool(np.isfinite(optimal.ranges(in_block)).all())
        limits = int(signed.sum()) + (0 if is_bounded else 2 * size)
        if len(cases) * math.comb(limits, size) > _MOST_CASES:
            return None
        part = dense(part)
        slopes = np.array([reduced(rows, column) for column in part.T])
        corners = list(_vertices(part[signed], optimal.multipliers[rows][signed], is_bounded))
        cases = [
            (change + np.tensordot(t, slopes, 1), was_cut or is_cut)
            for change, was_cut in cases
            for t, is_cut in corners
        ]
    return cases


def _vertices(matrix: Vector, offsets: Vector, is_bounded: bool) -> Iterator[tuple[Vector, bool]]:
    """The vertices of offsets + matrix·t ≥ 0, within the box if that set is unbounded."""
    size = matrix.shape[1]
    if not is_bounded:
        matrix = np.vstack((matrix, np.eye(size), -np.eye(size)))
        offsets = np.r_[offsets, np.full(2 * size, _BOX)]
    seen = set()
    for tight in map(list, combinations(range(len(matrix)), size)):
        if np.linalg.cond(matrix[tight]) < _SINGULAR_CONDITION:
            t = np.linalg.solve(matrix[tight], -offsets[tight])
            key = tuple(t.round(9))
            if (
                key not in seen
                and (offsets + matrix @ t >= -_NEGLIGIBLE_RATE * max(1.0, largest(t))).all()
            ):
                seen.add(key)
                yield t, not is_bounded and largest(t) > 0.99 * _BOX


def _by_inertia(geometry: Geometry, tolerance: float, context: Context) -> Verdict:
    """A sufficient test for large models, with one sparse factorization."""
    iterate, strong, rng = geometry.iterate, ~geometry.weak, np.random.default_rng(0)
    softness = np.full(iterate.form.rows, DROPPED)
    softness[geometry.rows[strong[: geometry.rows.size]]] = _HELD_SOFTNESS
    if not context.system.factorize(iterate, softness, -tolerance):
        return Verdict(
            None,
            "The curvature could not be shown positive along the strongly active constraints, "
            "and the model is too large for the exact test.",
        )
    basis = geometry.optimal.basis
    if basis.shape[1]:  # a generic direction sees any change that a generic multiplier makes
        change = _hessian_change(geometry, basis @ rng.uniform(1, 2, basis.shape[1]))
        if entries(change).any():
            still = np.zeros(np.count_nonzero(strong))
            direction = geometry.nearest(rng.normal(size=iterate.x.size), strong, still)
            if largest(geometry.nearest(change @ direction, strong, still)) > _NEGLIGIBLE_CHANGE:
                return Verdict(
                    None,
                    "The curvature is positive at this multiplier, but it depends on the "
                    "multiplier, and the model is too large to check them all.",
                )
    return Verdict(True, "The curvature is positive along the strongly active constraints.")
