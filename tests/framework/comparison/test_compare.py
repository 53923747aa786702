"""`compare`, its stored rows, and the figures."""

import json
import math
import multiprocessing
import os
import shutil
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

from degenopt import Comparison, InputError, Method, compare, plots
from degenopt._cli import main
from degenopt._comparison.starts import Center, Starts
from degenopt._comparison.store import EMPTY_ROW
from degenopt.testing import EXAMPLES, KnownProblem
from degenopt_plugins.active_set.id0 import ID0
from support import HS71_F, ROOT, WORKSHOP, hs71, python

QUIET = {"progress": False, "jobs": 1}


def test_the_command_runs_methods_and_peers_and_writes_everything(tmp_path, capfd):
    words = [
        WORKSHOP,
        "generated:convex:1",
        "cutest:HS71",
        "--methods",
        "auto,ssqpa+adjuster=none,ipopt,slsqp",
    ]
    assert main(["compare", *map(str, words), "--out", str(tmp_path), "--starts", "1"]) == 0
    assert "24 of 24 rows" in capfd.readouterr().err
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert len(rows) == 24
    assert rows.query(
        "problem == 'cutest/HS71' and start == 0"
    ).objective.tolist() == pytest.approx([HS71_F] * 4)
    assert rows.query("problem == 'examples/workshop'").objective.tolist() == pytest.approx(
        [2] * 8, abs=1e-6
    )
    assert pd.read_csv(tmp_path / "summary.csv").query("method == 'auto'").solved.tolist() == [
        2,
        2,
        2,
    ]
    assert (
        json.loads((tmp_path / "settings.json").read_text())["versions"]["numpy"] == np.__version__
    )
    assert (tmp_path / "profile_seconds.pdf").read_bytes().startswith(b"%PDF")


def test_a_crash_a_hang_or_an_exception_costs_one_row():
    def method(action):
        class Acts:
            def run(self, iterate, context):
                print("noise on standard output")
                action()

        return Method(algorithm=Acts())

    methods = {
        "crash": method(lambda: os._exit(3)),
        "hang": method(lambda: time.sleep(1000)),
        "error": method(lambda: 1 / 0),
        "optimal": "auto",
    }
    rows = compare(hs71(), methods, time_limit=2, **QUIET).rows
    assert [row["status"] for row in rows] == list(methods)
    assert "ZeroDivisionError" in rows[2]["note"]


def test_a_killed_run_resumes_and_keeps_its_rows(tmp_path):
    arguments = "generated:convex:3", ["auto"], tmp_path
    first = compare(*arguments, **QUIET).rows
    (path := tmp_path / "rows.csv").write_bytes(path.read_bytes()[:-9])  # killed while writing
    second = compare(*arguments, **QUIET).rows
    assert second[:2] == first[:2]
    assert second[2]["seconds"] != first[2]["seconds"]
    assert Comparison.read(tmp_path).rows == second


def test_rows_made_with_other_settings_are_never_mixed_in(tmp_path):
    def edited(power):
        code, body = {}, f"return {power} * abs(iterate.lagrangian_gradient).sum()"
        exec(f"class Mine:\n def measure(self, iterate): {body}", code)
        return Method(error_bound=code["Mine"]())

    same = {
        "problems": {"p": hs71()},
        "methods": {"m": edited(1), "n": Method()},
        "out": tmp_path,
        **QUIET,
    }
    compare(**same)
    before = (tmp_path / "rows.csv").read_bytes()
    for change in (
        {"tol": 1e-6},
        {"seed": 1},
        {"problems": {"p": hs71(upper=6)}},
        {"methods": {"m": edited(2)}},
        {"methods": {"n": Method(active_set=ID0(tau=0.75))}},
    ):
        with pytest.raises(InputError, match="other settings"):
            compare(**same | change)
    compare(**same | {"methods": {"m": edited(1)}})
    assert (tmp_path / "rows.csv").read_bytes() == before


def test_text_stays_text_in_a_spreadsheet_and_reads_back(tmp_path):
    labels = ["=1+1", "1-2", "'quoted", '@a,"b"']
    compare(dict.fromkeys(labels, WORKSHOP), ["auto"], tmp_path, **QUIET)
    assert pd.read_csv(tmp_path / "rows.csv").problem.tolist() == [f"'{label}" for label in labels]
    assert [row["problem"] for row in Comparison.read(tmp_path).rows] == labels


def test_format_1_opens(tmp_path):
    shutil.copy(ROOT / "tests/promises/stored_0.1.0/rows_with_a_crash.csv", tmp_path / "rows.csv")
    solved, crashed = Comparison.read(tmp_path).rows
    assert (solved["problem"], solved["claimed"], solved["objective"], solved["iterations"]) == (
        "3bar",
        True,
        2.5,
        7,
    )
    assert (crashed["status"], crashed["error"], crashed["note"]) == (
        "crash",
        math.inf,
        "code -11, no core",
    )
    (tmp_path / "rows.csv").write_text((tmp_path / "rows.csv").read_text().rstrip())
    assert len(Comparison.read(tmp_path).rows) == 2
    assert (solved["phases"], solved["usage"]) == ("", "")
    (tmp_path / "rows.csv").write_text((tmp_path / "rows.csv").read_text().replace("\n1,", "\n3,"))
    with pytest.raises(InputError, match="line 2: not a row of format 1"):
        Comparison.read(tmp_path)


def test_on_a_dask_cluster_and_a_process_pool():
    from distributed import Client, LocalCluster

    def solved(executor):
        return compare("generated:convex:3", ["auto"], executor=executor, progress=False).summary()[
            0
        ]["solved"]

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        assert solved(client.get_executor()) == 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert solved(pool) == 3


@pytest.mark.parametrize(
    ("problems", "methods", "message"),
    [
        ("missing.nl", ["auto"], "does not exist"),
        (ROOT / "tests", ["auto"], "no .nl file"),
        ("HS0", ["auto"], "CUTEst.*no problem named"),
        ("generated:round", ["auto"], "convex"),
        (WORKSHOP, ["ipop"], "did you mean 'ipopt'"),
        (WORKSHOP, ["auto+adjuster=best"], "interior"),
        (WORKSHOP, [Method()], "label"),
        (WORKSHOP, [], "no method"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(problems, methods, message):
    with pytest.raises(InputError, match=message):
        compare(problems, methods)


def made_up():
    def row(problem, method, seconds, error=0.0, objective=0.0):
        fields = {
            "claimed": True,
            "seconds": seconds,
            "error": error,
            "sharp_error": error,
            "objective": objective,
        }
        return EMPTY_ROW | {"problem": problem, "method": method, **fields}

    rows = row("p", "a", 1), row("p", "b", 4, 1e-7, 1.0), row("q", "a", 3), row("q", "b", 1, 1.0)
    return Comparison(list(rows))


def test_the_summary_and_the_profile():
    counts = [
        [line[key] for key in ("solved", "sharp", "best", "false", "time")]
        for line in made_up().summary()
    ]
    assert counts == [[2, 2, 2, 0, 1], [1, 0, 0, 1, 4]]
    first, second = plots.performance_profile(made_up()).axes[0].lines
    assert set(first.get_ydata()) == {1}
    assert second.get_xydata()[:2].tolist() == [[1, 0], [4, 0.5]]


def test_pounce_reads_the_file_itself_and_the_whole_time_counts_reading():
    comparison = compare({"file": WORKSHOP, "no file": hs71()}, ["pounce", "auto"], **QUIET)
    theirs, ours, refused, _ = comparison.rows
    assert (theirs["objective"], refused["status"]) == (pytest.approx(2), "error")
    whole = (ours["reading"] + ours["seconds"]) / (theirs["reading"] + theirs["seconds"])
    assert min(ours["reading"], theirs["reading"]) > 0
    assert comparison.summary()[1]["whole"] == round(whole, 2)


@pytest.mark.parametrize(
    "guise", [{"units": True}, {"derivatives": "first"}, {"derivatives": "none"}]
)
def test_answers_in_a_guise_are_judged_on_the_problem_itself(guise, tmp_path):
    rows = compare(
        [hs71(), "generated:regular:1"], ["auto", "slsqp"], tmp_path, **guise, **QUIET
    ).rows
    assert rows[0]["objective"] == pytest.approx(HS71_F)
    assert max(rows[0]["error"], rows[2]["error"]) <= 1e-6
    assert all((row["calls"] > row["iterations"]) == ("derivatives" in guise) for row in rows)
    with pytest.raises(InputError, match="other settings"):
        compare(hs71(), ["auto"], tmp_path, **QUIET)


def test_auto_is_the_black_box_method_without_a_hessian_as_in_solve():
    methods = ["auto", "auto+qp=daqp", "black-box", "auto+hessian_model=differences"]
    rows = compare(hs71(), methods, derivatives="first", **QUIET).rows
    assert ["LimitedMemoryBFGS" in row["usage"] for row in rows] == [True, True, True, False]
    assert rows[0]["calls"] == rows[2]["calls"]


def test_a_study_runs_solve_with_its_options_from_drawn_starts(tmp_path):
    """From z ≈ 0 and λ < −1 the unshifted step is fast, and the shifted one is not."""
    known = KnownProblem.at(EXAMPLES["square"].problem, [0], [-3])
    options = {"starts": 2, "radius": 0.01, "dual_radius": 0.5, "assisted": False, **QUIET}
    options |= {"globalization": "full-step", "max_iterations": 8, "scaling": False}
    fast = compare({"square": known}, ["ssqp"], tmp_path, convexify=False, **options)
    assert [it["status"] for it in fast.rows[1:]] == ["optimal"] * 2
    slow = compare({"square": known}, ["ssqp"], **options)
    assert [it["iterations"] for it in slow.rows[1:]] == [8, 8]
    with pytest.raises(InputError, match="other settings"):
        compare({"square": known}, ["ssqp"], tmp_path, convexify=False, **options | {"radius": 1})


def test_drawn_starts_fill_their_box_and_have_the_right_signs():
    problem, center = hs71(), Center(np.array([1.0, 3, 3, 5]), np.array([-0.5, 0]))
    drawn = [Starts(0, 0.5, 2).drawn(problem, number, center) for number in range(1, 200)]
    points, multipliers = map(np.array, zip(*drawn, strict=True))
    assert points.min(axis=0) == pytest.approx([1, 2.5, 2.5, 4.5], abs=0.05)
    assert points.max(axis=0) == pytest.approx([1.5, 3.5, 3.5, 5], abs=0.05)
    assert [*multipliers.min(axis=0), *multipliers.max(axis=0)] == pytest.approx(
        [-2.5, -2, 0, 2], abs=0.1
    )


def test_a_profile_counts_factorizations_and_refuses_what_was_not_measured():
    def row(method, usage):
        solved = {"claimed": True, "error": 0.0, "objective": 0.0, "seconds": 1.0}
        return EMPTY_ROW | solved | {"problem": "p", "method": method, "usage": usage}

    ours = [row("a", "linear_solver.lapack=4/0"), row("b", "lp.highs=9/0 linear_solver.x=12/0")]
    ratios = Comparison(ours).performance_ratios("factorizations")
    assert (ratios["a"].tolist(), ratios["b"].tolist()) == ([1], [3])
    with pytest.raises(InputError, match="calls"):
        plots.performance_profile(Comparison(ours), "calls")
    with pytest.raises(InputError, match="ipopt"):
        plots.performance_profile(Comparison([*ours, row("ipopt", "")]), "factorizations")


def test_a_module_that_compares_as_it_is_imported_starts_no_further_children(tmp_path):
    """The child must import it for the class. It compares only twice, should the guard fail."""
    (tmp_path / "study.py").write_text(
        textwrap.dedent("""
            import os
            import degenopt
            class Bound:
                def measure(self, iterate):
                    return 1.0
            os.environ["DEPTH"] = depth = os.environ.get("DEPTH", "") + "+"
            if len(depth) <= 2:
                rows = degenopt.compare("generated:convex:1", ["ssqp"], error_bound=Bound()).rows
        """)
    )
    printed = python("import study; print(study.rows[0])", cwd=tmp_path).stdout
    assert '`if __name__ == "__main__":`' in printed
