"""Operations on arrays, against what mathematics says of them."""

import numpy as np
import pytest

from degenopt._arrays import eigenpairs


@pytest.mark.parametrize("size", [1e100, 1e230, 1e260, 1e290])
@pytest.mark.parametrize("seed", range(5))
def test_eigenvalues_are_found_however_far_apart_the_entries_are(size, seed):
    """A border b around a negligible block has the eigenvalues ±‖b‖, and zeros."""
    rng = np.random.default_rng(seed)
    half, border = 1e-12 * rng.normal(size=(6, 6)), rng.normal(size=5)
    half[0, 1:] = size * border
    values, vectors = eigenpairs(half + half.T)
    assert values / size == pytest.approx(np.linalg.norm(border) * np.array([-1, 0, 0, 0, 0, 1]))
    assert vectors.T @ vectors == pytest.approx(np.eye(6))


def test_a_small_eigenvalue_of_a_graded_matrix_is_kept():
    assert eigenpairs(np.diag([1e40, -1e-20]))[0] == pytest.approx([-1e-20, 1e40], abs=0, rel=1e-12)
