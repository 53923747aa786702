"""An adjuster that stays near the multiplier that it is given."""

import numpy as np
from attrs import frozen
from scipy import sparse

from degenopt.protocols import ActiveSets, Context, Iterate, LinearProgram, Vector, parameter
from degenopt_plugins._band import Band
from degenopt_plugins.adjuster.interior import InteriorMultipliers


@frozen
class MinimumChange:
    """The nearest multiplier, in the 1-norm, whose least entry is `fraction` of the most possible.

    This lands in the paper's set S_λ^ν with ν = `fraction`, which is all that its convergence
    theorem needs, and leaves a multiplier that is already there as it is.
    """

    tau: float = parameter(0.8, "(0, 1)")
    fraction: float = parameter(0.25, "(0, 1)")

    def adjust(self, iterate: Iterate, active: ActiveSets, context: Context) -> Vector | None:
        interior = InteriorMultipliers(self.tau).adjust(iterate, active, context)
        signed = active.strong & ~iterate.form.is_equality
        if interior is None or not signed.any():
            return interior
        band = Band(iterate, active.strong, context.threshold(iterate, self.tau))
        program = band.program(floor=self.fraction * interior[signed].min())
        matrix, size = sparse.csr_array(program.matrix), band.rows.size
        split = LinearProgram(  # v = rise − fall, both nonnegative
            sparse.hstack((matrix, -matrix), format="csr"),
            program.row_lower,
            program.row_upper,
            np.concatenate((np.maximum(program.lower, 0.0), np.zeros(size))),
            np.concatenate((program.upper, np.maximum(-program.lower, 0.0))),
        )
        change = context.lp.load(split, context.time_left)(np.ones(2 * size)).x
        return interior if change is None else band.multipliers(change[:size] - change[size:])
