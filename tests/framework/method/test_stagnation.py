"""The count of iterations without a new low."""

import numpy as np

from degenopt.protocols import Stagnation


def test_stagnation_counts_from_the_last_low():
    monitor = Stagnation(gain=0.5, first=8.0)
    assert [monitor.note(it) for it in (5.0, 3.9, 2.0, np.nan, 1.9)] == [0, 1, 0, 0, 1]
    monitor.note(1.0)
    assert (monitor.idle, monitor.least) == (1, 1.9)
    monitor.note(1.0, has_gained=True)
    assert monitor.idle == 0
