"""Plots of runs and of comparisons."""

import numpy as np
import pytest

from degenopt import InputError, from_numpy, plots, read_nl, solve
from support import WORKSHOP, hs71


def test_the_observed_order_of_newtons_method_is_two():
    """Here η⁺ = η²/2, so log η⁺ / log η is within 0.15 of 2 once η < 0.01."""
    newton = from_numpy(lambda x: np.exp(x[0]) - x[0], [0.5])
    assert plots.observed_order(solve(newton, "sqp", tol=1e-13)) == pytest.approx(2, abs=0.15)


def test_the_pictures_show_the_run(tmp_path):
    result = solve(read_nl(WORKSHOP), "ssqpa", identify=True)
    curve, rings = plots.convergence(result).axes[0].lines
    assert curve.get_ydata()[0] == result.start.eta
    assert rings.get_xdata().tolist() == [
        record.iteration for record in result.history if record.adjusted
    ]
    ax = (figure := plots.classification(result)).axes[0]
    last = dict(
        zip(
            (it.get_text() for it in ax.get_yticklabels()),
            ax.collections[0].get_array()[:, -1],
            strict=True,
        )
    )
    assert last == {"budget": 2, "budget_in_cents": 2, "furnace": 2, "overtime": 1, "storage": 0}
    plots.save(figure, tmp_path / "classes.png")
    assert [path.name for path in tmp_path.iterdir()] == ["classes.png"]
    with pytest.raises(InputError, match="identify=True"):
        plots.classification(solve(hs71()))
