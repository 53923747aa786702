"""The verdict for a problem with complementarity pairs.

The point must be optimal on its branch, by the rule for any problem. Where pairs are biactive,
other branches meet there, and none of them may lead down.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from attrs import evolve

from degenopt._arrays import row_sizes
from degenopt._form.newton import NewtonSystem
from degenopt._local.branches import BranchConditions, Corner
from degenopt._local.conditions import Conditions
from degenopt._local.given import AsGiven
from degenopt._verdict.refutation import Better, Search
from degenopt._verdict.verdict import Verdict, judge, refuted

_OPEN_SIDE_SHARE = 0.5  # a step leaves more of a side that is truly open
_MOST_BRANCHES = 16  # whose curvature is searched one by one, each with multipliers of its own

Judgement = tuple[Verdict, Better | None]


def judge_any(
    conditions: Conditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> Judgement:
    """The verdict, with pairs or without, and the iterate that refutes the point."""
    verdict, better = judge(conditions, tol, use_hessian, system)
    if not isinstance(conditions, BranchConditions):
        return verdict, better
    if verdict and (better := _nearer_the_corner(conditions, tol, use_hessian, system)):
        message = "The KKT conditions hold, but Newton's step shows a pair to be biactive."
        verdict = _denied(verdict, message, better)
    if verdict and not conditions.is_strong:
        corner = Corner(conditions)
        if (strong := corner.with_multipliers()) and strong.is_strong:
            verdict, better = judge(conditions := strong, tol, use_hessian, system)
        else:
            verdict, better = _by_its_branches(verdict, corner)
    for other in _searches_of_other_branches(conditions, use_hessian, system) if verdict else ():
        if better := other.along_curvature():
            verdict = _denied(verdict, refuted(conditions, better), better)
            break
    stacked = np.concatenate((verdict.constraint_multipliers, verdict.bound_multipliers))
    stacked = conditions.pairs.gathered(stacked, conditions.at.values, tol)
    y, z = np.split(stacked, [conditions.paired.m])
    kind = ("strong" if conditions.is_strong else "B") if verdict else None
    return evolve(verdict, constraint_multipliers=y, bound_multipliers=z, stationarity=kind), better


def _denied(verdict: Verdict, message: str, better: Better | None = None) -> Verdict:
    x = better and better.iterate.user_point
    return evolve(verdict, is_optimal=False, message=message, better=x)


def _by_its_branches(on_branch: Verdict, corner: Corner) -> Judgement:
    lower, is_proven = corner.descent()
    if lower is not None:
        message = "The point is optimal on its branch, but another leads down from it."
        return _denied(on_branch, message, better := Better(lower, "branch")), better
    if not is_proven:
        message = "The point is unconfirmed: too many branches meet there to rule out descent."
        return _denied(on_branch, message), None
    message = (
        "The point is B-stationary: no branch leads down, though no multipliers were found for "
        f"the products. On its own branch, t{on_branch.message[1:]}"
    )
    return evolve(on_branch, message=message), None


def _searches_of_other_branches(
    conditions: BranchConditions, use_hessian: bool, system: NewtonSystem
) -> Iterator[Search]:
    """Where a held side can rise at no cost to first order, the curvature decides.

    At a strongly stationary point one multiplier serves all branches, and so does one cone.
    """
    tol, among = conditions.tol, conditions.is_biactive
    if conditions.is_strong:
        among = among & (conditions.held & (conditions.pressures <= tol)).any(axis=0)
    if not among.any() or conditions.has_no_objective:
        return
    if conditions.is_strong and conditions.has_signs[among].all():
        relaxed = Conditions.of(conditions.at_the_corner(True), conditions.x, conditions.y)
        biactive = conditions.pairs.chosen(conditions.is_biactive & conditions.has_signs)
        yield Search(relaxed, AsGiven(relaxed, use_hessian, system, biactive), tol)
        return
    for branch in filter(None, islice(conditions.branches(among, conditions.held), _MOST_BRANCHES)):
        yield Search(branch, AsGiven(branch, use_hessian, system), tol)


def _nearer_the_corner(
    conditions: BranchConditions, tol: float, use_hessian: bool, system: NewtonSystem
) -> Better | None:
    """Newton's step, if it closes a side that is open only by the point's error, and matters."""
    pairs, at = conditions.pairs, conditions.at
    slopes = np.concatenate((row_sizes(at.jacobian), np.ones(at.x.size)))[pairs.entries]
    is_close = (sides := pairs.sides(at.values)) <= math.sqrt(tol) * np.maximum(slopes, 1.0)
    is_pulled = (conditions.held & (conditions.pressures < -tol)).any(axis=0)
    is_doubtful = is_close & (sides > tol) & ~conditions.held & is_pulled
    if not is_doubtful.any() or not (
        step := (model := AsGiven(conditions, use_hessian, system)).newton
    ):
        return None
    trial = model.here.moved(model.here.x + step.direction, step.multipliers)
    after = pairs.sides(trial.stated.values)
    return (
        Better(trial, "newton") if (after < _OPEN_SIDE_SHARE * sides)[is_doubtful].any() else None
    )
