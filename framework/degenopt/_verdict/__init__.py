"""Whether a point is optimal. Nothing here knows of a run, its scaling or its components."""
