"""The problem's own second derivatives."""

from attrs import frozen

from degenopt import InputError
from degenopt.protocols import Context, Iterate, Matrix


@frozen
class Exact:
    """The Hessian that the problem supplies."""

    is_faithful = True

    def hessian(self, iterate: Iterate, context: Context) -> Matrix:
        if not iterate.form.problem.has_hessian:
            raise InputError(
                "hessian_model='exact' needs a problem with a Hessian; supply one, or choose "
                "'differences', 'bfgs', 'sr1' or 'lbfgs'"
            )
        is_level = not (iterate.multipliers.any() or iterate.gradient.any())
        if is_level and context.state(iterate.form.original, lambda: iterate.has_no_objective):
            return iterate.form.zero_hessian  # so a system of equations never builds its Hessian
        return iterate.form.hessian(iterate.x, iterate.multipliers)
