"""The watch for Pyomo's import."""

import os

from support import ROOT, python

BESIDE_PYOMOS_FINDER = """
from pyomo.common.dependencies import attempt_import
attempt_import("pyomo.environ", callback=lambda module, is_there: None)
import pyomo.environ as pyo
print("degenopt" in pyo.SolverFactory, type(pyo.__loader__).__module__)
"""
MOVED = """
import sys
sys.modules["degenopt_pyomo"] = None
import pyomo.environ as pyo
print("degenopt" in pyo.SolverFactory)
"""


def test_the_import_hook_never_breaks_pyomo():
    is_registered, loader = python(BESIDE_PYOMOS_FINDER).stdout.split()
    assert (is_registered, "degenopt" in loader) == ("True", False)
    run = python(MOVED, "-W", "error::UserWarning")
    assert (run.stdout.strip(), "could not register" in run.stderr) == ("False", True)


def test_the_pth_file_is_silent_without_its_package(tmp_path):
    (tmp_path / "left.pth").write_bytes((ROOT / "framework/degenopt_pyomo.pth").read_bytes())
    environment = {name: it for name, it in os.environ.items() if name != "PYTHONPATH"}
    run = python(f"import site; site.addsitedir({str(tmp_path)!r})", "-S", env=environment)
    assert (run.returncode, run.stderr) == (0, "")
