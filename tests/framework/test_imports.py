"""What importing the package loads."""

import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter

from support import ROOT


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
