"""The estimate of Facchinei, Fischer and Kanzow (1998)."""

from attrs import frozen

from degenopt.protocols import ActiveSets, Context, Iterate, parameter


@frozen
class FFK:
    """A = {i : gᵢ ≥ −η^τ}, of which those with λᵢ ≥ η^τ̂ are called strongly active.

    A is right near any solution. The split is right only if λ is positive wherever some optimal
    multiplier is, for instance when the multiplier is unique.
    """

    tau: float = parameter(0.8, "(0, 1)")
    tau_hat: float = parameter(0.4, "(0, 1)")

    lacks = ("splits_at_a_vertex",)

    def estimate(self, iterate: Iterate, context: Context) -> ActiveSets:
        equality = iterate.form.is_equality
        active = equality | (iterate.values >= -context.threshold(iterate, self.tau))
        strong = equality | (iterate.multipliers >= context.threshold(iterate, self.tau_hat))
        return ActiveSets(active & strong, active > strong)
