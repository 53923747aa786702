"""A program written against a release keeps working, and what it stored still opens.

Each `released_*.txt` and `stored_*/` was written by that release, and is never written again.
"""

import importlib
import inspect
import json
import platform
import re
from functools import reduce
from importlib.metadata import version
from pathlib import Path

import attrs
import pytest

import degenopt
from degenopt._cli import main
from support import WORKSHOP

HERE = Path(__file__).parent
RELEASES = "0.1.0", "0.2.0", "0.3.0"
TEXT = "".join((HERE / f"released_{it}.txt").read_text() for it in RELEASES)
LINES = sorted({it for it in TEXT.splitlines() if not it.startswith("#")})


def listed(kind):
    return [line.split()[1:] for line in LINES if line.startswith(f"{kind} ")]


def calls(parameters):
    """The least and the most that a released call could give, by position and by keyword."""
    names = [it for it in parameters if not it.startswith("*")]
    for chosen in ([it for it in names if not it.endswith("?")], names):
        keywords = [it.strip(":?") for it in chosen if it.startswith(":")]
        ordered = [it.strip("?") for it in chosen if not it.startswith(":")]
        yield ordered, keywords
        yield [], ordered + keywords


@pytest.mark.parametrize(
    "line", [it for it in LINES if it.startswith("degenopt")], ids=lambda it: it.split()[0]
)
def test_released_names_take_released_calls(line):
    module, path, parameters = re.fullmatch(r"(\S+):(\S+)(?: \((.*)\))?", line).groups()
    *owners, name = path.split(".")
    owner = reduce(getattr, owners, importlib.import_module(module))
    assert hasattr(owner, name) or (attrs.has(owner) and name in attrs.fields_dict(owner))
    if parameters is not None:
        signature = inspect.signature(getattr(owner, name))
        for ordered, keywords in calls(parameters.split()):
            bound = signature.bind(*ordered, **{it: it for it in keywords})
            assert all(bound.arguments[it] == it for it in ordered)
        kinds = {it.kind for it in signature.parameters.values()}
        assert "**" not in parameters or inspect.Parameter.VAR_KEYWORD in kinds


@pytest.mark.parametrize("words", listed("command"), ids=lambda it: it[0])
def test_released_flags(words, capsys):
    with pytest.raises(SystemExit):
        main([words[0], "--help"])
    assert set(words[1:]) <= set(re.findall(r"-[-\w]+", capsys.readouterr().out))


@pytest.mark.parametrize("words", listed("role"), ids=lambda it: it[0])
def test_released_components(words):
    assert set(words[1:]) <= {it.name for it in degenopt.plugins(words[0]) if not it.error}


def fields(value):
    """The paths to all that a JSON value holds, with one entry for each list."""
    if isinstance(value, list):
        return {("[]", *path) for item in value for path in fields(item)}
    if isinstance(value, dict):
        return {
            (key, *path)
            for key, it in value.items()
            if key not in ("weights", "components")  # whose own keys are the model's or the run's
            for path in {(), *fields(it)}
        }
    return set()


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("command", ["solve", "diagnose"])
def test_stored_json_opens_and_today_has_all_its_fields(command, release, capsys):
    stored = HERE / f"stored_{release}/{command}.json"
    assert main(["diagnose", str(WORKSHOP), "--point", str(stored), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["weakly_active"] == ["overtime"]
    main([command, str(WORKSHOP), "--json"])
    today = json.loads(capsys.readouterr().out)
    assert today["format"] == 1
    assert fields(json.loads(stored.read_text())) <= fields(today)


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_comparison_opens_and_is_not_mixed_with_new_rows(release, tmp_path):
    for name in ("rows.csv", "settings.json"):
        (tmp_path / name).write_bytes((HERE / f"stored_{release}" / name).read_bytes())
    is_current = release == version("degenopt")  # any other version is another setting in itself
    with pytest.raises(degenopt.InputError, match="other settings"):
        degenopt.compare(WORKSHOP, ["auto"], tmp_path, tol=1e-6 if is_current else 1e-8)
    comparison = degenopt.Comparison.read(tmp_path)
    assert [(it["method"], it["iterations"]) for it in comparison.rows] == [
        ("ipopt", 16),
        ("auto", 10),
    ]
    assert [it["solved"] for it in comparison.summary()] == [1, 1]


def test_rows_of_format_2_keep_the_columns_that_it_added():
    _, ours = degenopt.Comparison.read(HERE / "stored_0.2.0").rows
    assert (ours["reading"], ours["phases"]) == (0.003682577000290621, "barrier ssqp")
    assert "globalization.barrier=1/0" in ours["usage"]


def test_a_stored_comparison_resumes_with_the_options_that_it_lacks_at_their_defaults(tmp_path):
    settings = json.loads((HERE / "stored_0.3.0/settings.json").read_text())
    settings["versions"] = {it: version(it) for it in settings["versions"] if it != "python"}
    settings["versions"]["python"] = platform.python_version()
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    (tmp_path / "rows.csv").write_bytes((HERE / "stored_0.3.0/rows.csv").read_bytes())
    stored = degenopt.Comparison.read(tmp_path).rows
    methods = ["ipopt", "ssqp+subproblem.sigma=0.5"]
    rows = degenopt.compare({"w/workshop": WORKSHOP}, methods, tmp_path, progress=False).rows
    assert rows[0] == stored[0]
    assert degenopt.Comparison.read(tmp_path).rows[:2] == stored
    assert rows[1]["claimed"]
