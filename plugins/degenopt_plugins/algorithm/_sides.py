"""The sides of an iterate's complementarity pairs, in the run's scaling."""

import numpy as np

from degenopt.protocols import Iterate, Vector


def scales(iterate: Iterate) -> Vector:
    """What the run multiplies each entry of (c, x) by."""
    form = iterate.form
    result = np.ones(form.lower.size)
    if form.constraint_scales is not None:
        result[: form.problem.m] = form.constraint_scales
    return result


def units(iterate: Iterate) -> Vector:
    """The amount of each side that the run's scaling takes for 1."""
    pairs = iterate.form.problem.pairs
    return np.asarray(np.abs(pairs.factors) / scales(iterate)[pairs.entries])


def sides(iterate: Iterate) -> Vector:
    """G and H in those units."""
    return np.asarray(iterate.form.problem.pairs.sides(iterate.evaluation.values) / units(iterate))
