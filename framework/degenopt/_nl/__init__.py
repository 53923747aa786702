"""AMPL's .nl model files and .sol answers (Gay, "Writing .nl Files", 2005)."""
