"""Problems from CUTEst."""

import pytest

import degenopt
from degenopt import InputError, solve
from support import HS71_F


def test_cutest():
    assert solve(degenopt.from_cutest("hs71")).objective == pytest.approx(HS71_F)
    assert solve(degenopt.from_cutest("HS35")).objective == pytest.approx(1 / 9)
    with pytest.raises(InputError, match="no problem named"):
        degenopt.from_cutest("HS0")
