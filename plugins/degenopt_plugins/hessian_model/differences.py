"""Second derivatives from first ones."""

from attrs import frozen

from degenopt.protocols import Context, Iterate, Matrix


@frozen
class Differences:
    """Differences of the Lagrangian's gradient: n gradients, or a few on a large sparse problem."""

    is_faithful = True
    is_differenced = True  # so the verdict leaves the problem's own Hessian alone too

    def hessian(self, iterate: Iterate, context: Context) -> Matrix:
        return iterate.form.hessian(iterate.x, iterate.multipliers, differenced=True)
