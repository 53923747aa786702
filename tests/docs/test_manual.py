"""Every example runs: docstrings, the pages' code blocks, and the scripts in docs/examples."""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest

import degenopt
from degenopt._cli import main
from support import ROOT, WORKSHOP

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = ROOT / "docs/examples"


def test_docstrings():
    names = [
        it.name
        for it in pkgutil.walk_packages(degenopt.__path__, "degenopt.")
        if "__main__" not in it.name
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    """Python blocks and `degenopt` commands run, and print each line of a text block after them."""
    shutil.copytree(EXAMPLES, tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    text, namespace, printed = page.read_text("utf-8"), {"__name__": "__main__"}, None
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif language == "sh":
            for command in re.findall(r"(?:^|&& )degenopt ([^&\n]*)", block, re.MULTILINE):
                if "CORPUS" not in command:  # the benchmark problems are not part of the project
                    brief = " --time-limit 0.05" * (page.name == "benchmarks.md")
                    assert main(shlex.split(command + brief, comments=True)) == 0
        elif language == "text":
            for line in block.splitlines():
                assert line.strip() == "..." or line.strip() in printed
        printed = capsys.readouterr().out
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    modules = map(
        importlib.import_module,
        ("degenopt", "degenopt.protocols", "degenopt.testing", "degenopt.plots"),
    )
    names = [name for module in modules for name in module.__all__]
    names += [it.name for it in degenopt.plugins() if it.package == "degenopt" and it.role != "qp"]
    assert [name for name in names if not re.search(rf"`{re.escape(name)}\b", text)] == []


def test_the_bundled_model_is_the_one_that_its_script_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "workshop.py"), run_name="__main__")
    written, bundled = degenopt.read_nl("workshop.nl"), degenopt.read_nl(WORKSHOP)
    assert written.constraint_names == bundled.constraint_names
    assert (written.constraints([2, 3, 5]) == bundled.constraints([2, 3, 5])).all()


@pytest.mark.parametrize(
    ("script", "arguments", "expected"),
    [
        ("experiment.py", ["--problems", "2"], "ssqpa"),
        ("diagnosis_accuracy.py", ["--problems", "2"], "diagnose"),
        ("control.py", [], "degenopt"),
        ("directions.py", [WORKSHOP, "--directions", "4"], "solves"),
        ("kink.py", [], "[-1.  1.]"),
        ("growth.py", ["100", "200"], "optimal"),
    ],
)
def test_scripts(script, arguments, expected, tmp_path):
    command = [sys.executable, EXAMPLES / script, *arguments]
    assert expected in subprocess.check_output(command, cwd=tmp_path, encoding="utf-8")


def test_a_plugin_from_outside_works_beside_a_broken_one(tmp_path):
    site = tmp_path / "site"
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target"]
    subprocess.run(
        [sys.executable, "-m", "pip", *install, site, EXAMPLES / "gap_estimator"], check=True
    )
    (broken := site / "faulty-1.0.dist-info").mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text(
        "[degenopt.active_set]\nfaulty = no_such_module:X\nid0 = os:getcwd\n"
    )

    def run(*words):
        options = {
            "env": os.environ | {"PYTHONPATH": str(site)},
            "cwd": tmp_path,
            "encoding": "utf-8",
        }
        return subprocess.run([sys.executable, *words], capture_output=True, check=False, **options)

    listing = run("-m", "degenopt", "plugins").stdout
    assert re.search(r"gap +gap-estimator", listing)
    assert re.search(r"faulty +faulty +BROKEN: ModuleNotFoundError", listing)
    assert "is broken" in run("-m", "degenopt", "solve", WORKSHOP, "--active-set", "faulty").stderr
    assert (
        "holds"
        in run("-c", "import degenopt.testing as t; print(t.check_active_set('gap'))").stdout
    )
    run(
        "-m",
        "degenopt",
        "compare",
        WORKSHOP,
        "--methods",
        "ssqpa,ssqpa+active_set=gap",
        "--out",
        "out",
    )
    assert [line["solved"] for line in degenopt.Comparison.read(tmp_path / "out").summary()] == [
        1,
        1,
    ]
