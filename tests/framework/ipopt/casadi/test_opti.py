"""`opti.solve()` inside `as_ipopt`, beside the same model with CasADi's Ipopt."""

import contextlib
import copy
import gc

import casadi as ca
import numpy as np
import pytest

import degenopt
from support import QUIET_IPOPT


def disc(inside, is_scaled=False, **options):
    """The point of a disc that is nearest to a target."""
    opti = ca.Opti()
    x, target = opti.variable(2), opti.parameter(2)
    opti.minimize(ca.sumsqr(x - target))
    opti.subject_to(edge := ca.sumsqr(x) <= target[0] / 3, 10 if is_scaled else 1)
    opti.subject_to(floor := opti.bounded(0.9, x[1], 7))
    opti.set_value(target, [3, 1])
    opti.set_initial(x, [0.1, 1])
    if is_scaled:
        opti.set_linear_scale(x, [10, 0.1], [1, 2])
    with degenopt.as_ipopt() if inside else contextlib.nullcontext():
        opti.solver("ipopt", QUIET_IPOPT, options)
    return opti, target, ca.vertcat(x, opti.f, opti.dual(edge), ca.vec(opti.dual(floor)))


@pytest.mark.parametrize("is_scaled", [False, True])
def test_values_and_duals_are_ipopts_also_after_changes(is_scaled):
    found = []
    for inside in (True, False):
        opti, target, wanted = disc(inside, is_scaled)
        first = opti.solve()
        opti.set_value(target, [6, -1])
        second = opti.solve()
        opti.subject_to(wanted[0] <= 0.5)
        found.append([it.value(wanted) for it in (first, second, opti.solve(), opti, opti.debug)])
        assert ("message" in first.stats()) == ("message" in opti.debug.stats()) == inside
        assert isinstance(first, ca.OptiSol)
        opti.set_initial(first.value_variables())
    assert np.array(found[0]) == pytest.approx(np.array(found[1]), abs=1e-5)


@pytest.mark.parametrize("is_scaled", [False, True])
def test_to_function_and_its_derivative(is_scaled):
    opti, target, wanted = disc(False, is_scaled)
    opti.set_value(target, [6, 9])
    by_ipopt = opti.solve().value(wanted)  # CasADi's own `to_function` does not undo the scaling

    opti, target, wanted = disc(True, is_scaled)
    function = opti.to_function("F", [target], [wanted], ["target"], ["wanted"])
    del opti
    gc.collect()
    found = function(target=[6, 9])["wanted"].full().ravel()
    assert found == pytest.approx(by_ipopt, abs=1e-5)
    assert function.stats()["return_status"] == "Solve_Succeeded"
    # x = √(t₀/3)·t/|t|, which along t grows as a square root.
    slopes = function.jacobian()([6, 9], 0).full()[:2] @ [6, 9]
    assert slopes == pytest.approx(found[:2] / 2, abs=1e-6)


def test_a_failure_raises_and_leaves_its_point():
    opti, _, wanted = disc(True, max_iter=1)
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        opti.solve()
    assert (opti.return_status(), opti.stats()["iter_count"]) == ("Maximum_Iterations_Exceeded", 1)
    assert opti.solve_limited().value(wanted) == pytest.approx(opti.debug.value(wanted))


def test_a_callback_sees_each_iterate():
    (opti, _, wanted), seen = disc(True), []
    opti.callback(lambda number: seen.append((number, *opti.debug.value(wanted[:2]))))
    solution = opti.solve()
    assert [it[0] for it in seen] == list(range(solution.stats()["iter_count"] + 1))
    assert (seen[0][1:], seen[-1][1:]) == ((0.1, 1), pytest.approx(solution.value(wanted[:2])))
    opti.callback()
    opti.solve()
    assert len(seen) == solution.stats()["iter_count"] + 1


def test_what_ipopt_refuses_is_solved_and_can_be_diagnosed():
    opti = ca.Opti()
    x = opti.variable()
    opti.subject_to([x == 2, x**2 == 4])
    with degenopt.as_ipopt():
        opti.solver("ipopt", QUIET_IPOPT)
    for each in (opti, opti.copy(), copy.copy(opti)):
        assert each.solve().value(x) == pytest.approx(2)
    solver = opti.debug.casadi_solver
    assert not degenopt.diagnose(solver.problem, solver.result).licq


def test_a_solver_stays_what_it_was_chosen_as():
    before, _, _ = disc(False)
    with degenopt.as_ipopt(), pytest.warns(UserWarning, match="outside as_ipopt"):
        assert "message" not in before.solve().stats()
    opti, _, _ = disc(True)
    opti.solve()
    opti.solver("ipopt", QUIET_IPOPT)
    assert "message" not in opti.solve().stats()
