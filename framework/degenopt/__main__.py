"""`python -m degenopt`."""

from degenopt._cli import main

raise SystemExit(main())
