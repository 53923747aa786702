"""degenopt as a solver in Pyomo's factories. They know it without an import of this package."""

import degenopt_watcher  # noqa: F401
