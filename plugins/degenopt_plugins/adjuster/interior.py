"""The paper's interior multiplier estimate."""

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import (
    ActiveSets,
    Context,
    Iterate,
    LinearProgram,
    Vector,
    largest,
    parameter,
)
from degenopt_plugins._band import Band


@frozen
class InteriorMultipliers:
    """Maximize the least strongly active multiplier, over those stationary to within η^τ.

    The LP uses up its band, so η rises to about η^τ. Without MFCQ it can be unbounded, or nearly
    so; then it is solved again with no multiplier moved by more than max(1, ‖λ‖∞).
    """

    tau: float = parameter(0.8, "(0, 1)")

    def adjust(self, iterate: Iterate, active: ActiveSets, context: Context) -> Vector | None:
        band = Band(iterate, active.strong, context.threshold(iterate, self.tau))
        if not band.is_signed.any():  # nothing to maximize
            return np.where(active.strong, iterate.multipliers, 0.0)
        for reach in (np.inf, 1.0):
            program = _with_least(band, band.program(reach))
            cost = np.zeros(program.lower.size)
            cost[-1] = -1.0
            solution = context.lp.load(program, context.time_left)(cost)
            if solution.x is not None:
                multipliers = band.multipliers(solution.x[:-1])
                if largest(multipliers) <= 1e4 * band.size:
                    return multipliers
            if solution.status == "infeasible":
                break
        return None


def _with_least(band: Band, program: LinearProgram) -> LinearProgram:
    """Add an unknown t/unit, and the rows t ≤ λ̂ᵢ."""
    signed = np.flatnonzero(band.is_signed)
    count, (top, last) = signed.size, program.matrix.shape
    stationarity, added = sparse.coo_array(program.matrix), top + np.arange(count)
    values = np.concatenate((stationarity.data, np.repeat([1.0, -1.0], count)))
    rows = np.concatenate((stationarity.row, added, added))
    columns = np.concatenate((stationarity.col, signed, np.full(count, last)))
    return LinearProgram(
        sparse.csr_array((values, (rows, columns)), shape=(top + count, last + 1)),
        np.concatenate((program.row_lower, -band.origin[signed] / band.unit)),
        np.concatenate((program.row_upper, np.full(count, np.inf))),
        np.append(program.lower, 0.0),
        np.append(program.upper, np.inf),
    )
