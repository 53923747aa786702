"""The command line: its output, exit codes and files."""

import json
import shutil
import subprocess
import sys

import pytest

from degenopt import InputError, Problem, _files
from degenopt._cli import main
from degenopt._cli.points import read_point
from support import WORKSHOP


@pytest.fixture
def run(capfd):
    def call(*words):
        code = main([str(word) for word in words])
        return code, *capfd.readouterr()

    return call


@pytest.fixture
def stub(tmp_path):
    shutil.copy(WORKSHOP, tmp_path / "stub.nl")
    return tmp_path / "stub"


def test_solve_prints_a_table_and_a_summary(run):
    code, out, _ = run("solve", WORKSHOP, "--method", "ssqpa", "--active-set", "ffk")
    assert code == 0
    assert all(text in out for text in ("eta", "multipliers adjusted", "optimal", "steel"))


@pytest.mark.parametrize(
    ("flags", "code", "status"),
    [([], 0, "optimal"), (["--max-iterations", 1], 1, "iteration_limit")],
)
@pytest.mark.filterwarnings("ignore:lp=pulp was never called")  # if the limit comes first
def test_json_is_all_that_is_printed(run, flags, code, status):
    found, out, err = run(
        "solve", WORKSHOP, "--json", "--method", "ssqpa", "--qp", "highs", "--lp", "pulp", *flags
    )
    assert (found, json.loads(out)["status"], err) == (code, status, "")


@pytest.mark.parametrize(
    "words",
    [
        ["solve", "missing.nl"],
        ["solve", WORKSHOP, "--method", "newton"],
        ["solve", WORKSHOP, "--tol", 0],
        ["diagnose", WORKSHOP.parent],
        ["-AMPL"],
    ],
)
def test_bad_input_is_one_line_and_code_2(run, words):
    code, out, err = run(*words)
    assert (code, out, err.count("\n")) == (2, "", 1)


def test_plugins(run):
    assert "fischer-burmeister" in run("plugins")[1]
    assert {"role": "lp", "name": "pulp", "package": "degenopt", "error": None} in json.loads(
        run("plugins", "--json")[1]
    )["plugins"]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("1\r\n1\r\n1e-5\r\n", 0),
        ("\ufeff[1, 1, 0]", 0),
        ('{"steel": 1, "glass": 1, "overtime": 0}', 0),
        ("0 0 3", 1),
        ("1,0\n1,0\n0", 2),
        ("1 1", 2),
        ('{"steel": 1}', 2),
        ('{"format": 2, "x": [1, 1, 0]}', 2),
        ("[1, 1,", 2),
    ],
)
def test_diagnose_at_a_point_from_a_file(run, tmp_path, content, code):
    (tmp_path / "point").write_bytes(content.encode())
    found, out, _ = run("diagnose", WORKSHOP, "--point", tmp_path / "point", "--json")
    assert found == code
    if code < 2:
        assert json.loads(out)["weakly_active"] == ([] if code else ["overtime"])


def test_diagnose_reads_what_solve_and_the_ampl_protocol_write(run, stub):
    stub.with_suffix(".json").write_text(run("solve", WORKSHOP, "--json")[1])
    assert run(stub, "-AMPL")[0] == 0
    for point in (
        [],
        ["--point", stub.with_suffix(".json")],
        ["--point", stub.with_suffix(".sol")],
    ):
        code, out, _ = run("diagnose", WORKSHOP, *point)
        assert (code, "Weakly active (1): overtime" in out) == (0, True)


def test_ampl_options_come_from_the_environment_and_the_command(run, stub, monkeypatch):
    monkeypatch.setenv("degenopt_options", "max_iter 1 verbose=0")
    assert run(f"{stub}.nl", "-AMPL") == (0, "", "")
    assert "objno 0 400" in stub.with_suffix(".sol").read_text()
    run(stub, "-AMPL", "max_iter=100")
    assert "objno 0 0" in stub.with_suffix(".sol").read_text()
    assert "did you mean 'tol'" in run(stub, "-AMPL", "tols=1")[2]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (path := tmp_path / "answer.sol").write_text("old")
    with pytest.raises(KeyboardInterrupt), _files.replacing(path) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert [(it.name, it.read_text()) for it in tmp_path.iterdir()] == [("answer.sol", "old")]


@pytest.mark.parametrize(
    "content",
    [
        "flow[a,1],1234.5\nT,-0.25\n",
        'Results\n\nlower,name,value\n0,"flow[a,1]","1,234.5"\n,T,-2.5E-01\n,,\n',
        "sep=;\r\nName;Wert;Einheit\r\nT;−0,25;K\r\nflow[a,1];1.234,5;kg\r\n",
        "T\tflow[a, 1]\n(0.25)\t1 234.5\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_point_from_a_spreadsheet(content, encoding, tmp_path):
    (tmp_path / "point.csv").write_bytes(content.encode(encoding))
    problem = Problem(sum, [0, 0], variable_names=["flow[a,1]", "T"])
    assert read_point(tmp_path / "point.csv", problem)[0].tolist() == [1234.5, -0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;1,234\nb;2\n", "line 1: the mark in 1,234 may be for decimals or thousands"),
        ("name,value\na,1,5\nb,2\n", "line 2: more than one cell"),
        ("a,1\nb,#DIV/0!\n", "line 2: b needs a number"),
        ("a,1\nb,2\na,3\n", "line 3: a has had another value"),
        ("a,1\nB,2\n", "no value for 'b'; it has 'B'"),
    ],
)
def test_a_spreadsheet_that_is_ambiguous_or_incomplete_is_refused(content, message, tmp_path):
    (tmp_path / "point.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_point(tmp_path / "point.csv", Problem(sum, [0, 0], variable_names=["a", "b"]))


def test_a_solve_imports_no_more_than_it_needs():
    code = "import sys, degenopt._cli as it; it.main(sys.argv[1:]); print(*sys.modules)"
    loaded = set(
        subprocess.check_output([sys.executable, "-c", code, "solve", WORKSHOP], text=True).split()
    )
    unwanted = "degenopt._comparison degenopt._diagnosis scipy.optimize scipy.sparse.linalg rich"
    assert "casadi" in loaded
    assert not loaded & {*unwanted.split(), "qpsolvers", "highspy", "pulp"}
