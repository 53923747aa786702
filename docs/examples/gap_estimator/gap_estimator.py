"""An active set estimator that needs no exponent τ."""

import numpy as np
from attrs import frozen

from degenopt.protocols import ActiveSets, Context, Iterate, Vector, parameter


@frozen
class WidestGap:
    """Split slacks, and then multipliers, at the widest gap between η and 1 on a log scale."""

    margin: float = parameter(10.0, "[1, inf)")  # values below margin·η count as zero

    # It looks at one multiplier only, so it cannot know what the others allow.
    lacks = ("splits_at_a_vertex", "resolves_a_narrow_gap")

    def estimate(self, iterate: Iterate, context: Context) -> ActiveSets:
        floor = min(self.margin * context.threshold(iterate, 1.0), 1.0)
        equality = iterate.form.is_equality
        active = equality | is_small(-iterate.values, floor)
        weak = active & ~equality & is_small(iterate.multipliers, floor)
        return ActiveSets(strong=active & ~weak, weak=weak)


def is_small(values: Vector, floor: float) -> Vector:
    levels = np.sort(np.r_[floor, np.clip(values, floor, 1.0), 1.0])
    return values <= levels[np.argmax(levels[1:] / levels[:-1])]
