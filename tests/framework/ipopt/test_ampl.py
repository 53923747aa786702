"""AMPL's protocol: Ipopt's options, a .sol file for every verdict, and others' .sol files."""

import re
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file

from degenopt import InputError, nlpsol, read_nl
from degenopt._cli import main
from degenopt._ipopt.names import is_ipopts
from degenopt._ipopt.options import understood
from degenopt._method.chosen import Implied
from degenopt._nl.sol import read_sol


@pytest.fixture
def solved(tmp_path):
    """Solves a model in one variable, by default min (x − 1)², and has Pyomo read the answer."""

    def call(
        *options, first="g3 1 1 0", objective="o5 o0 v0 n-1 n2", bound="3", parse=parse_asl_sol_file
    ):
        counts = "1 0 1 0 0,0 1,0 0,0 1 0,0 0 0 1,0 0 0 0 0,0 1,0 0,0 0 0 0 0".split(",")
        lines = first, *counts, "O0 0", *objective.split(), "b", bound, "k0", "G0 1", "0 0"
        (tmp_path / "m.nl").write_text("".join(f"{line}\n" for line in lines))
        assert main([str(tmp_path / "m"), "-AMPL", *options]) == 0
        with (tmp_path / "m.sol").open() as stream:
            return parse(stream)

    return call


def test_every_option_that_ipopt_documents_is_known():
    code = (
        "import casadi; x = casadi.SX.sym('x'); casadi.nlpsol('s', 'ipopt', {'x': x, 'f': x**2}, "
        "{'ipopt': dict(print_options_documentation='yes', print_advanced_options='yes')})(x0=1)"
    )
    manual = subprocess.check_output([sys.executable, "-c", code], text=True)
    names = re.findall(r'(?m)^([a-z]\w+) *(?:[-\d].*<|\(")', manual)
    assert len(names) > 200
    assert [name for name in names if not is_ipopts(name)] == []


@pytest.mark.parametrize(
    ("given", "keywords"),
    [
        ({"nlp_scaling_method": "none", "maxit": 7}, {"scaling": False, "max_iterations": 7}),
        ({"hessian_approximation": "limited-memory"}, {"hessian_model": Implied("lbfgs")}),
        ({"OF_mu_strategy": "adaptive"}, {"globalization": Implied("adaptive-barrier")}),
        ({"tol": "1d-6", "constr_viol_tol": 1e-9, "dual_inf_tol": 1}, {"tol": 1e-9}),
        ({"linear_solver": "feral", "outlev": 0}, {"linear_solver": "feral", "verbose": 0}),
    ],
)
def test_ipopts_notions_are_mapped(given, keywords):
    options = understood(given)
    assert (options.keywords, options.ignored) == ({"verbose": True} | keywords, [])


def test_the_barriers_options_reach_it_or_are_said_to_have_no_effect():
    hook = understood({"mu_init": 1e-5, "bound_push": 1e-6}).keywords["globalization"].component
    assert (hook.barrier, hook.margin) == (1e-5, 1e-6)
    assert understood({"mu_init": 1e-5, "method": "ssqpa"}).ignored == ["mu_init"]


@pytest.mark.parametrize(
    "given", [{"ma58_pivtol": 1}, {"mu_strategy": "fast"}, {"obj_scaling_factor": -1}], ids=str
)
def test_what_nobody_knows_or_would_change_the_model_is_an_error(given):
    with pytest.raises(InputError, match=next(iter(given))):
        understood(given)


def test_the_rest_is_ignored_in_one_line_also_from_a_file(solved, tmp_path, capsys):
    (path := tmp_path / "my options.opt").write_text("# tuned\nmax_soc 0  # none\nmax_iter 0\n")
    words = "linear_solver=mumps", "halt_on_ampl_error=yes", f"option_file_name={path}", "verbose=0"
    assert solved(*words).solve_code == 400
    [notice] = capsys.readouterr().out.splitlines()
    assert notice.endswith("max_soc, linear_solver=mumps, halt_on_ampl_error")


@pytest.mark.parametrize(
    "content",
    [
        b"max_iter 0\nmax_iter 500\n",
        b'MAX_ITER\n"0" # across lines\r\noutput_file ""\r\n',
        b"max_iter=0#as AMPL has it\n",
        b"# an old Macintosh\rmax_iter 0\r",
        *("# für den Test\nmax_iter 0\n".encode(it) for it in ("cp1252", "utf-16", "utf-16-be")),
    ],
)
def test_an_options_file_is_parsed_as_ipopt_does(solved, content, tmp_path):
    (path := tmp_path / "my.opt").write_bytes(content)
    assert solved(f"option_file_name={path}").solve_code == 400


def test_a_file_that_is_absent_or_cut_off(solved, tmp_path, capsys):
    assert solved(f"option_file_name={tmp_path / 'my.opt'}").solve_code == 0
    assert "no options file" in capsys.readouterr().out
    (tmp_path / "my.opt").write_text("tol 1e-6\nmax_iter\n")
    with pytest.raises(InputError, match="without a value for 'max_iter'"):
        understood({"option_file_name": tmp_path / "my.opt"})


@pytest.mark.parametrize("name", ["ann's.txt", "T=300.txt", "two words.txt", "no#1.txt"])
def test_an_argument_stays_whole_and_the_output_file_has_ipopts_columns(solved, tmp_path, name):
    solved(f"output_file={tmp_path / name}", "max_iter", "0", "bound_push=10 mu_init=1")
    _, row, _, count, *_ = (tmp_path / name).read_text().splitlines()
    assert (len(row.split()), float(row.split()[1])) == (10, 1.0)
    assert count == "Number of Iterations....: 0"


@pytest.mark.parametrize(
    ("size", "options", "most"),
    [(1, {"tol": 1e-2}, 1e-4), (1e6, {"tol": 1e-3}, 1e-4), (1e6, {"constr_viol_tol": 1e-9}, 1e-9)],
)
def test_constr_viol_tol_is_absolute(size, options, most):
    x = ca.SX.sym("x")
    solver = nlpsol("s", "ipopt", {"x": x, "g": size * x**2}, {"ipopt": options})
    for start in np.linspace(1.5, 9, 6):
        assert abs(float(solver(x0=start, lbg=2 * size, ubg=2 * size)["g"]) - 2 * size) <= most
        assert solver.stats()["return_status"] == "Solve_Succeeded"


@pytest.mark.parametrize(
    ("size", "status"),
    [(2.0**40, "Solved_To_Acceptable_Level"), (2.0**60, "Search_Direction_Becomes_Too_Small")],
)
def test_rounding_excuses_nothing_beyond_ipopts_thresholds(size, status):
    """No double's square is nearer to 2 than 4·10⁻¹⁶."""
    x = ca.SX.sym("x")
    solver = nlpsol("s", "ipopt", {"x": x, "g": size * x**2})
    solver(x0=3, lbg=2 * size, ubg=2 * size)
    assert solver.stats()["return_status"] == status
    assert "constr_viol_tol" in solver.stats()["message"]


def test_watertaps_own_options_are_accepted():
    assert understood({"ignore_variable_scaling": True}).ignored == ["ignore_variable_scaling"]


def test_acceptable_tol_applies_to_a_run_that_ends_short(solved):
    """At the start the slope of (x − 10⁻⁴)⁴ is 4·10⁻¹²."""
    quartic = {"objective": "o5 o0 v0 n-1e-4 n4"}
    words = "tol=1e-14", "max_iter=0"
    assert solved(*words, "acceptable_tol=1e-6", **quartic).solve_code == 1
    assert solved(*words, "acceptable_tol=1e-13", **quartic).solve_code == 400


@pytest.mark.parametrize(
    ("model", "code", "cause"),
    [
        ({"objective": "o43 o16 o44 v0"}, 501, "objective is NaN"),
        ({"bound": "0 2 1"}, 200, "lower limit 2.0 and upper 1.0"),
    ],
)
def test_a_verdict_without_a_point(solved, model, code, cause):
    answer = solved(**model)
    assert (answer.solve_code, answer.primals) == (code, [])
    assert cause in answer.message


def test_objno_zero_seeks_a_feasible_point(solved):
    answer = solved("objno=0", objective="o16 v0", bound="2 3")
    assert answer.solve_code == 0
    assert answer.primals[0] >= 3


def test_empty_name_files_mean_no_names(solved, tmp_path):
    (tmp_path / "m.row").touch()
    (tmp_path / "m.col").write_text("\n")
    assert solved().primals == pytest.approx([1])


@pytest.mark.parametrize("first", ["g0", "g1 1", "g3 1 3 0", "g9 4 1 0 4 20081213 0 4 0 240"])
def test_our_own_sol_files_are_read_back(solved, first, tmp_path):
    solved(first=first, parse=list)  # Pyomo's reader knows only its own three options
    assert read_sol(tmp_path / "m.sol", read_nl(tmp_path / "m.nl"))[0] == pytest.approx([1])
