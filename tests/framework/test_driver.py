"""Limits, callbacks, the history, the registry, and the check behind every status."""

import json
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

import numpy as np
import pytest

from degenopt import InputError, Method, Status, from_numpy, solve
from support import ROOT, Scripted, hs71, kkt_error


def test_the_history_and_the_callback_see_every_iteration():
    seen = []
    result = solve(hs71(), "ssqpa", callback=seen.append)
    assert seen == list(result.history)
    assert [record.iteration for record in seen] == list(range(1, result.iterations + 1))
    assert all(0 < record.step_length <= 1 and record.stabilization > 0 for record in seen)
    assert seen[-1].eta == result.eta
    assert all(record.active for record in seen if record.adjusted)


def raising(kind):
    def callback(record):
        if record.iteration == 3:
            raise kind

    return callback


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"max_iterations": 0}, "iteration_limit", 0),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda record: record.iteration == 3}, "interrupted", 3),
        ({"callback": raising(StopIteration)}, "interrupted", 3),
        ({"callback": raising(KeyboardInterrupt)}, "interrupted", 3),
    ],
)
def test_stopping_early(options, status, iterations):
    result = solve(hs71(), **options)
    assert (result.status, result.success, result.iterations) == (status, False, iterations)
    assert any((record.x == result.x).all() for record in (result.start, *result.history))


PARABOLA = from_numpy(lambda x: x[0] ** 2, [0.4])


@pytest.mark.parametrize(
    ("then", "status"), [(None, Status.STALLED), (KeyboardInterrupt, Status.INTERRUPTED)]
)
def test_the_best_point_is_returned_not_the_last(then, status):
    result = solve(PARABOLA, algorithm=Scripted(0.3, 0.01, 0.2, then=then))
    assert (result.status, result.x[0]) == (status, 0.01)


def test_a_lying_error_bound_earns_no_success():
    class Zero:
        def measure(self, iterate):
            return 0.0

    assert solve(PARABOLA, error_bound=Zero(), algorithm=Scripted(0.1)).status == "stalled"
    result = solve(problem := hs71(), error_bound=Zero())
    assert result.success == (kkt_error(problem, result) <= 1e-8)


def test_a_move_to_an_undefined_point_ends_the_run():
    assert solve(PARABOLA, algorithm=Scripted(0.3, np.nan)).status == "evaluation_error"


def test_an_unreachable_tolerance_stalls_at_a_good_point():
    result = solve(hs71(), tol=1e-30)
    assert result.status == "stalled"
    assert result.kkt_error < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "interior_point"}, "did you mean 'interior-point'.*ssqpa"),
        ({"active_set": "id1"}, "ffk, id0"),
        ({"qp": "gurobbi"}, "daqp.*factorization"),
        ({"active_set": object()}, r"ActiveSetEstimator.*estimate\(iterate, context\).*ffk, id0"),
        ({"algorithm": Scripted}, "pass an instance"),
        ({"error_bound": type("Wrong", (), {"measure": lambda self: 0})()}, r"measure\(iterate\)"),
        ({"method": Method(lp="simplex")}, "highs, pulp"),
        ({"max_iteration": 5}, "did you mean 'max_iterations'"),
        ({"tol": -1}, "tol"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"x0": [1, 2]}, "x0 must have length 4"),
        ({"multipliers": [1]}, "multipliers must have length 2"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_options_name_what_would_do(options, message):
    with pytest.raises(InputError, match=message):
        solve(hs71(), **options)


def test_a_result_is_strict_json():
    text = json.dumps(solve(hs71(), "ssqpa").to_dict(), allow_nan=False)
    assert json.loads(text)["status"] == "optimal"


def test_importing_loads_no_plugin_and_no_heavy_library():
    heavy = "degenopt_plugins casadi pulp highspy qpsolvers matplotlib hypothesis pyomo rich jax"
    code = f"import sys, degenopt.testing; print(sorted(sys.modules.keys() & {heavy.split()}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_framework_and_the_plugins_meet_only_at_public_names():
    for path in ROOT.glob("framework/**/*.py"):
        assert "import degenopt_plugins" not in path.read_text("utf-8")
        assert "from degenopt_plugins" not in path.read_text("utf-8")
    for path in ROOT.glob("plugins/**/*.py"):
        assert "degenopt._" not in path.read_text("utf-8")


def test_no_packages_import_each_other():
    imports = defaultdict(set)
    for path in (root := ROOT / "framework/degenopt").glob("**/*.py"):
        package = path.relative_to(root).parts[0].removesuffix(".py")
        text = path.read_text("utf-8")
        imports[package] |= set(re.findall(r"^ *from degenopt(?:\.| import )(\w+)", text, re.M))
    imports = {package: others - {package} for package, others in imports.items()}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("_form") < order.index("_method") < order.index("_run")
