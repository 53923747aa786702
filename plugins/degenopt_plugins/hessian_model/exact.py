"""The problem's own second derivatives."""

from attrs import frozen

from degenopt import InputError
from degenopt.protocols import Context, Iterate, Matrix, largest


@frozen
class Exact:
    """The Hessian that the problem supplies."""

    is_faithful = True

    def hessian(self, iterate: Iterate, context: Context) -> Matrix:
        form = iterate.form
        if not form.original.has_hessian:
            raise InputError(
                "hessian_model='exact' needs a problem with a Hessian; supply one, or choose "
                "'differences', 'bfgs', 'sr1' or 'lbfgs'"
            )
        is_level = not (largest(iterate.multipliers) or largest(iterate.gradient))
        if is_level and context.state(form.original, lambda: iterate.has_no_objective):
            return form.zero_hessian  # so a system of equations never builds its Hessian
        return iterate.exact_hessian()
