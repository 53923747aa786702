"""Methods changed by strings such as `ssqp+subproblem.sigma=0.5`."""

import pytest

from degenopt import InputError, solve
from degenopt.protocols import Context
from support import hs71


@pytest.mark.parametrize(
    ("name", "mu"),
    [
        ("ssqp+subproblem.sigma=0.5", 1e-2),
        ("ssqp+subproblem.sigma=0.5+subproblem.factor=1e+1", 1e-1),
        ("ssqp+subproblem.sigma=0.25+subproblem=subspace", 1e-1),
        ("auto+subproblem.factor=3", 3e-4),
    ],
)
def test_a_name_sets_parameters(name, mu):
    assert Context(name).subproblem.stabilization(1e-4) == pytest.approx(mu)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ssqp+subproblem.sigm=0.5", "sigma"),
        ("ssqp+subproblem.sigma=2", "sigma"),
        ("ssqp+subproblem.sigma=big", "a value like 0.9"),
        ("ssqp+subproblem.convexify=0", "a value like True"),
        ("ssqp+subproblem.sigma=", "ROLE.PARAMETER=VALUE"),
        ("ssqp+subproblem.sigma=1+subproblem.sigma=0.5", "two values"),
        ("ssqp+sub.sigma=1", "subproblem"),
        ("subproblem.sigma=1", "method's name"),
    ],
)
def test_a_wrong_name_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        solve(hs71(), name)


def test_parameters_that_bound_each_other_are_set_in_any_order():
    settings = ["active_set.tau=0.3", "active_set.tau_hat=0.1"]
    for words in (settings, settings[::-1]):
        assert solve(hs71(), "+".join(["ssqpa", *words])).status == "optimal"
