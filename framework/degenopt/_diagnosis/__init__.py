"""Why a model is degenerate at a point."""
