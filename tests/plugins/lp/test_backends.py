"""The LP backends."""

import _thread
import signal
import threading

import numpy as np
import pytest
from scipy import sparse

from degenopt.protocols import LinearProgram
from degenopt_plugins.lp.highs import Highs


@pytest.fixture
def interruptible():
    """A process that a shell has started in the background ignores the interrupt."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("interruptible")
def test_an_interrupt_ends_a_long_lp():
    """It is sent once the solver's thread is at work, and the LP would take minutes."""
    rng, n = np.random.default_rng(0), 6000
    matrix = sparse.random_array((n, n), density=0.005, rng=rng, data_sampler=rng.normal)
    program = LinearProgram(matrix.tocsr(), -np.ones(n), np.ones(n), np.zeros(n), np.full(n, 9.0))
    minimize_cost, interrupt = (
        Highs().load(program, 60),
        threading.Timer(0.3, _thread.interrupt_main),
    )
    before = set(threading.enumerate())
    interrupt.start()
    with pytest.raises(KeyboardInterrupt):
        minimize_cost(-np.ones(n))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize(("entry", "least"), [(1e16, [1.0]), (np.inf, None)])
def test_a_row_with_a_huge_entry_is_never_left_out(entry, least):
    """Without the row, the least of −x would be at the bound 5."""
    row = sparse.csr_array([[entry]]), np.array([-np.inf]), np.array([1e16])
    found = Highs().load(LinearProgram(*row, np.zeros(1), np.full(1, 5.0)), 60)(-np.ones(1))
    assert found.x == (least and pytest.approx(least))
