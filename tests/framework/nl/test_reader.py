"""The .nl reader gives the model that was written, or a clear error."""

import math
import pickle
import shutil
import struct
import tempfile
import time
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degenopt import InputError, from_pyomo, read_nl, solve
from degenopt._nl import expressions, timed
from support import WORKSHOP, pyomo_hs71

# v2 = 2·v0 + v1², then: maximize v2 + 3·v1, or minimize v0; −1 ≤ sin(v2) + 4·v0 ≤ 7; v0 − v1 = 5.
FULL = """g3 1 1 0	# a model with every kind of segment
 2 2 2 1 1	# vars, constraints, objectives, ranges, eqns
 1 1
 0 0
 2 2 2
 0 0 0 1
 0 0 0 0 0
 4 3
 0 0
 1 0 0 0 0
S0 1 sstatus
1 3
S5 1 scaling_factor
0 2.5
V2 1 0	#inner
0 2
o5	#^
v1
n2
C0
o41
v2
C1
n0
O0 1
v2
O1 0
n0
d1
1 0.25
x2
0 0.5
1 1.5
r
0 -1 7
4 5
b
2 -3
1 1e+2
k1
2
J0 2
0 4
1 0
J1 2
0 1
1 -1
G0 2
0 0
1 3
G1 1
0 1
"""


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.nl")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_nl(path, **options)


def assert_is_full(problem):
    x, inner = np.array([0.3, 0.7]), 0.6 + 0.49
    assert problem.maximize
    assert problem.objective(x) == pytest.approx(inner + 2.1)
    assert problem.constraints(x) == pytest.approx([math.sin(inner) + 1.2, -0.4])
    slope = np.array([2, 1.4])
    assert problem.jacobian(x) == pytest.approx(
        np.array([math.cos(inner) * slope + [4, 0], [1, -1]])
    )
    bend = np.diag([0, 2]) * (1 + 3 * math.cos(inner)) - 3 * math.sin(inner) * np.outer(
        slope, slope
    )
    assert problem.hessian(x, [3, 9]) == pytest.approx(bend)
    limits = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
    assert np.array(limits).tolist() == [[-3, -np.inf], [np.inf, 100], [-1, 5], [7, 5]]
    assert (problem.x0.tolist(), problem.multipliers.tolist()) == ([0.5, 1.5], [0, 0.25])


def test_every_kind_of_segment():
    assert_is_full(read(FULL))
    assert_is_full(pickle.loads(pickle.dumps(read(FULL))))
    second = read(FULL, objective=1)
    assert (second.maximize, second.objective([0.3, 0.7]), second.multipliers[1]) == (
        False,
        0.3,
        -0.25,
    )
    with pytest.raises(InputError, match="2 objectives"):
        read(FULL, objective=2)


def as_binary(text, order="<"):
    lines = [line.partition("#")[0].strip() for line in text.splitlines()]
    lines[5] = f"0 0 {1 if order == '<' else 2} 1"
    data, segment, real = ("b" + "\n".join(lines[:10])[1:] + "\n").encode(), "", True
    for line in lines[10:]:
        tag, words = line[0], line[1:].split()
        if tag.isalpha():
            segment, kinds = tag, "d" if tag == "n" else "i" * len(words)
            real = tag != "S" or int(words[0]) & 4
        elif segment in "rb":
            kinds = "dd"
        else:
            tag, words, kinds = "", line.split(), "id" if real else "ii"
        name = words.pop().encode() if tag == "S" else None
        data += tag.encode()
        for kind, word in zip(kinds, words, strict=False):
            data += struct.pack(order + kind, float(word) if kind == "d" else int(word))
        data += struct.pack(order + "i", len(name)) + name if name else b""
    return data


@pytest.mark.parametrize("order", "<>")
def test_binary_files(order):
    assert_is_full(read(as_binary(FULL, order)))


def test_casadi_agrees_on_the_binary_format(tmp_path):
    pyomo_hs71().write(str(tmp_path / "text.nl"))
    (path := tmp_path / "binary.nl").write_bytes(as_binary((tmp_path / "text.nl").read_text()))
    theirs, ours = ca.NlpBuilder(), read_nl(path)
    theirs.import_nl(str(path))
    values = ca.Function("f", [ca.vertcat(*theirs.x)], [ca.vertcat(theirs.f, *theirs.g)])(
        theirs.x_init
    )
    assert values.full().ravel().tolist() == [16, 25, 52]
    assert [ours.objective(ours.x0), *ours.constraints(ours.x0)] == [16, 25, 52]


def with_objective(expression):
    header = "g3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 1\n0 0\n0 0 0 0 0\n"
    return f"{header}O0 0\n{expression}\nb\n3\nG0 1\n0 0\n"


UNARY = {13: math.floor, 14: math.ceil, 15: abs, 37: math.tanh, 38: math.tan, 39: math.sqrt}
UNARY |= {40: math.sinh, 42: math.log10, 45: math.cosh, 47: math.atanh, 49: math.atan}
UNARY |= {50: math.asinh, 51: math.asin, 53: math.acos}


@pytest.mark.parametrize(
    ("words", "value"),
    [
        *((f"o{code} v0", function(0.4)) for code, function in UNARY.items()),
        ("o52 o3 n1 v0", math.acosh(2.5)),
        ("o48 v0 n-1", math.atan2(0.4, -1)),
        ("o4 n-1 v0", math.fmod(-1, 0.4)),
        ("o6 n1 v0", 0.6),
        ("o1 l3 s2", 1),
        ("o11 3 n1 v0 n2", 0.4),
        ("o12 2 v0 n-1", 0.4),
        ("o35 o21 o22 v0 n1 o34 o24 v0 n0 n5 n6", 5),
        ("o35 o20 o28 v0 n1 o29 v0 n0.4 o43 n-1 n6", 6),
        ("o35 o21 o23 v0 n0.4 o30 v0 n1 n5 n6", 5),
    ],
)
def test_operators(words, value):
    assert read(with_objective("\n".join(words.split()))).objective([0.4]) == pytest.approx(value)


def test_deep_expressions(monkeypatch):
    text = with_objective("o0\nv0\n" * 20_000 + "o41\nv0")
    assert read(text).gradient([0.0]) == [20_001]
    monkeypatch.setattr(expressions, "MAX_DEPTH", 100)
    with pytest.raises(InputError, match="nested over 100 levels"):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 0 0 0 0 0\n 4 3", " 0 1 0 0 0\n 4 3", "integer or binary variables"),
        (" 0 0 0 1", " 0 1 0 1", "imported functions"),
        (" 2 2 2 1 1", " 2000000000000 2 2 1 1", "promises 2000000000000 variables"),
        ("o41", "o64", r"line 21: operator o64 \(piecewise-linear term\)"),
        ("sstatus", "sosno", "special ordered sets"),
        ("O0 1\nv2", "O0 1\nv3", "line 26: variable 3"),
        ("C1\n", "C0\n", "C0 appears twice"),
        ("k1\n2", "k1\n1", "segment k contradicts"),
        ("0 -1 7", "0 8 7", "line 35: no value lies between"),
        ("0 0.5", "0 0,5", "line 32: expected an integer and a number"),
        ("0 0.5", "0 nan", "finite"),
        ("n2", "n2_0", "line 19"),
        ("J1 2\n0 1\n1 -1\n", "", "2 Jacobian entries"),
    ],
)
def test_errors_are_one_line_with_the_cause(old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        read(FULL.replace(old, new))
    assert "\n" not in str(caught.value)


def test_what_is_no_nl_file(tmp_path):
    (tmp_path / "empty.nl").touch()
    (tmp_path / "diet.mod").write_text("var x >= 0;\nminimize cost: x;\n")
    for name, message in (
        ("", "folder"),
        ("empty.nl", "empty"),
        ("diet.mod", "ampl -og"),
        ("no.nl", "No such"),
    ):
        with pytest.raises(InputError, match=message):
            read_nl(tmp_path / name)


@pytest.mark.parametrize("data", [FULL.encode(), as_binary(FULL)], ids=["text", "binary"])
def test_every_cut_is_refused(data):
    for length in range(len(data)):
        with pytest.raises(InputError):
            read(data[:length])


@given(st.sampled_from([FULL.encode(), as_binary(FULL)]), st.data())
def test_a_damaged_file_gives_a_model_or_a_clear_error(content, data):
    at = data.draw(st.integers(0, len(content) - 1))
    insert = data.draw(
        st.binary(max_size=3)
        | st.text("0123456789-.e \nonvCVJGSkrbxd", max_size=12).map(str.encode)
    )
    try:
        problem = read(content[:at] + insert + content[at + data.draw(st.integers(0, 6)) :])
    except InputError as error:
        assert "model.nl" in str(error)
    else:
        assert problem.hessian(problem.x0, np.zeros(problem.m)).shape == (2, 2)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: (text + "\n \n\n").encode(),
    ],
)
def test_files_as_editors_save_them(tmp_path, save):
    (tmp_path / "m.nl").write_bytes(save(FULL))
    (tmp_path / "m.col").write_bytes(save("größe\n流量['a b']\n"))
    (tmp_path / "m.row").write_bytes(save("é\nsecond\ngoal\nother goal\n"))
    assert_is_full(problem := read_nl(tmp_path / "m.nl"))
    assert problem.variable_names + problem.constraint_names == (
        "größe",
        "流量['a b']",
        "é",
        "second",
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"a\n", "1 names"), ("a\nb\né\n".encode("cp1252"), "line 3: not UTF-8")],
)
def test_name_files_that_do_not_fit(tmp_path, content, message):
    shutil.copy(WORKSHOP, tmp_path / "m.nl")
    (tmp_path / "m.col").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_nl(tmp_path / "m.nl")


def trees():
    leaves = st.integers(0, 2).map(lambda j: ("x", j)) | st.floats(-3, 3).map(
        lambda value: ("n", round(value, 2))
    )
    unary, binary = (
        st.sampled_from(["sin", "cos", "atan", "square", "named"]),
        st.sampled_from("+-*/"),
    )
    return st.recursive(
        leaves, lambda it: st.tuples(unary, it) | st.tuples(binary, it, it), max_leaves=8
    )


def build(tree, model):
    kind, *parts = tree
    if kind in ("x", "n"):
        return model.x[parts[0]] if kind == "x" else parts[0]
    a, b = build(parts[0], model), build(parts[-1], model)
    if kind == "named":
        model.add_component(
            f"e{len(list(model.component_objects()))}", named := pyo.Expression(expr=a)
        )
        return named
    plain = {
        "+": lambda: a + b,
        "-": lambda: a - b,
        "*": lambda: a * b,
        "/": lambda: a / (2 + b**2),
        "square": lambda: a**2,
    }
    return plain[kind]() if kind in plain else getattr(pyo, kind)(a)


@given(trees(), st.lists(trees(), max_size=3), st.booleans())
def test_models_written_by_pyomo(goal, rows, maximize):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize={0: 0.3, 1: -0.7, 2: 1.1})
    spread = sum(x**4 for x in model.x.values())
    model.goal = pyo.Objective(expr=build(goal, model) + spread, sense=-1 if maximize else 1)
    model.rows = pyo.ConstraintList()
    for row in rows:
        model.rows.add((-1, build(row, model) + model.x[0] ** 3, 2))
    problem = from_pyomo(model)
    assert (problem.maximize, problem.m) == (maximize, len(rows))
    assert problem.objective(problem.x0) == pytest.approx(pyo.value(model.goal))
    slacks = problem.constraint_upper - problem.constraints(problem.x0)
    assert slacks == pytest.approx(
        [model.find_component(it).uslack() for it in problem.constraint_names]
    )


@pytest.mark.parametrize(
    ("bounds", "row", "x", "y"),
    [
        ("2 0", "5 1 1", 3, 0),
        ("1 1", "5 2 1", 1, -1),
        ("0 0 1", "5 3 1", 1, -1),
        ("3", "5 0 1", 3, 0),
    ],
)
def test_complementarity(bounds, row, x, y):
    """Minimize (x − 3)² + (y + 1)², where y complements x's bounds."""
    text = (
        "g3 1 1 0\n2 1 1 0 0\n0 1 1 0 0 0\n0 0\n0 2 0\n0 0 0 1\n0 0 0 0 0\n1 2\n0 0\n0 0 0 0 0\n"
        "C0\nn0\nO0 0\no0\no5\no0\nv0\nn-3\nn2\no5\no0\nv1\nn1\nn2\n"
        f"r\n{row}\nb\n{bounds}\n3\nk1\n0\nJ0 1\n1 1\nG0 2\n0 0\n1 0\n"
    )
    result = solve(read(text))
    assert result.success
    assert result.x == pytest.approx([x, y], abs=1e-7)


@pytest.mark.parametrize("piece", [1, 30])
def test_a_file_is_the_same_in_pieces_of_any_size(piece, monkeypatch, tmp_path):
    """The workshop's optimum is 2. Its last line is in the last piece."""
    monkeypatch.setattr("degenopt._nl.text._PIECE", piece)
    assert solve(read_nl(WORKSHOP)).objective == pytest.approx(2)
    lines = WORKSHOP.read_text().splitlines()
    (path := tmp_path / "model.nl").write_text("\n".join([*lines[:-1], "", "2 x1", ""]))
    with pytest.raises(InputError, match=f"line {len(lines) + 1}: expected .*, found '2 x1'"):
        read_nl(path)


def test_long_reading_is_announced_and_counts_against_the_time_limit(monkeypatch, capsys):
    monkeypatch.setattr(timed, "_NOTICE_SECONDS", 0.01)
    monkeypatch.setattr(timed, "read_nl", lambda *_, **__: time.sleep(0.3))
    assert timed.read_timed(WORKSHOP, 0, 0.2)[1] == 0
    assert "reading workshop.nl" in capsys.readouterr().err
