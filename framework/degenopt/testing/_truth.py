"""A problem together with its solution set."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np
from attrs import converters, field, frozen
from numpy.typing import ArrayLike

from degenopt._arrays import Mask, Vector, dense, largest
from degenopt._errors import InputError, unknown
from degenopt._form.iterate import Iterate
from degenopt._model import coerce
from degenopt._model.problem import Problem
from degenopt.testing import _formulas
from degenopt.testing._polyhedron import Polyhedron, interior_multiplier

Direction = Literal["generic", "dual", "stationary"]
Place = Literal["vertex", "interior", "critical"] | ArrayLike

_STATED = 1e-6  # a relative residual at which a stated truth is wrong, and not merely rounded
_SLOPE_ROUNDING = 1e-13  # a relative slope that is rounding error
_GRADIENT_SPREAD = 1e-8  # of the gradients' lengths, up to which the multiplier set is resolved
_ACTIVE = 1e-10  # a slack, beside its row's terms, that is the rounding of an exact solution


def _vector(value: ArrayLike) -> Vector:
    return np.array(value, float, ndmin=1)


def _mask(value: ArrayLike) -> Mask:
    return np.array(value, bool, ndmin=1)


@frozen(eq=False, repr=False, slots=False)
class KnownProblem:
    """A problem with a known solution z*, and the set S_λ of its multipliers, bounded or not.

    Masks and multipliers run over the rows of g: the equalities, the other constraints' limits,
    and the bounds. So they compare directly with an iterate's and an estimator's. `at` makes one
    from a problem of your own, and a generated one prints as the call that makes it.

    Attributes
    ----------
    solution
        z*.
    multipliers
        An optimal multiplier that is positive on all of B₊.
    equalities, strong, weak, inactive
        Masks that partition the rows; `strong` is B₊ and `weak` is B₀.
    critical
        A critical multiplier, if one is known.
    """

    problem: Problem
    solution: Vector = field(converter=_vector)
    multipliers: Vector = field(converter=_vector)
    equalities: Mask = field(converter=_mask)
    strong: Mask = field(converter=_mask)
    weak: Mask = field(converter=_mask)
    inactive: Mask = field(converter=_mask)
    seed: int = 0
    code: str = ""
    critical: Vector | None = field(
        default=None, kw_only=True, converter=converters.optional(_vector)
    )
    _values: Callable[[Any], Any] | None = field(default=None, kw_only=True, alias="values")
    """A generated problem's objective and constraints, as one function that takes symbols."""

    @classmethod
    def at(
        cls,
        problem: Problem,
        solution: ArrayLike,
        multipliers: ArrayLike | None = None,
        *,
        critical: ArrayLike | None = None,
        **fields: Any,
    ) -> Self:
        """Your own problem at its exact solution. An LP finds the partition and a multiplier.

        The solution should be isolated, since distances are measured to it alone. `multipliers`
        and `critical` are as `solve` takes them, one for each constraint. The second is checked
        to be optimal, but not to be critical.

        Examples
        --------
        >>> problem = Problem(lambda z: z[0], [1.0], gradient=lambda z: [1.0],
        ...     constraints=lambda z: [-z[0], z[0]], jacobian=lambda z: [[-1.0], [1.0]])
        >>> known = KnownProblem.at(problem, [0])
        >>> known.strong, known.vertices, known.rays.round(3)
        (array([ True,  True]), array([[1., 0.]]), array([[0.707, 0.707]]))
        """
        there = _iterate_at(problem, solution)
        equalities, sizes = there.form.is_equality, np.maximum(there.term_sizes, 1.0)
        if (violation := largest(there.violation / sizes)) > _ACTIVE:
            raise InputError(f"the solution must be exact, but violates a limit by {violation:.2g}")
        active = there.values >= -_ACTIVE * sizes
        found = interior_multiplier(dense(there.jacobian), there.gradient, equalities, active)
        if found is None:
            raise InputError("no multiplier meets the KKT conditions at this solution")
        _require_resolved(there.with_multipliers(found), active)
        strong = (found > 0) & ~equalities

        def over_rows(given: ArrayLike) -> Vector:
            return Iterate.at(problem, there.x, given).multipliers

        found = found if multipliers is None else over_rows(multipliers)
        fields["critical"] = None if critical is None else over_rows(critical)
        partition = equalities, strong, active & ~strong & ~equalities, ~active
        return cls(problem, there.x, found, *partition, **fields)

    def __attrs_post_init__(self) -> None:
        """A wrong truth would make true theorems fail and false ones pass."""
        there, masks = self._there, (self.equalities, self.strong, self.weak, self.inactive)
        fits = all(it.shape == there.values.shape for it in masks)
        if not (fits and np.all(np.sum(masks, axis=0) == 1)):
            raise InputError(f"the four masks must partition the {there.form.rows} rows of g")
        slacks = np.abs(there.values) / np.maximum(there.term_sizes, 1.0)
        is_wrong = np.where(self.inactive, there.values >= 0, slacks > _STATED)
        if (is_wrong := is_wrong | (self.equalities != there.form.is_equality)).any():
            row = is_wrong.argmax()
            raise InputError(
                f"row {row} of g ({there.form.names[row]}), which is {there.values[row]:.3g} at "
                "the solution, is in the wrong mask; the equalities come first, and bounds last"
            )
        if not (self._optimal("multipliers", self.multipliers)[self.strong] > 0).all():
            raise InputError("multipliers must be positive on every strongly active row")
        if self.critical is not None:
            self._optimal("critical", self.critical)
        if self.weak.any() and self._values is None:
            slope = -self.multipliers @ self.gradients
            widest = interior_multiplier(self.gradients, slope, self.equalities, ~self.inactive)
            if widest is not None and (rows := np.flatnonzero(widest * self.weak)).size:
                raise InputError(
                    f"row {rows[0]} is called weak, but can have a positive multiplier"
                )

    def _optimal(self, name: str, given: ArrayLike) -> Vector:
        multipliers = coerce.finite_vector(name, given, self.strong.size)
        there = self._there.with_multipliers(multipliers)
        terms = np.abs(multipliers) @ np.abs(self.gradients) + there.slope_size
        is_signed = (multipliers[self.strong] >= 0).all()
        is_complementary = largest(multipliers[self.weak | self.inactive]) <= _STATED
        is_stationary = largest(there.lagrangian_gradient / terms) <= _STATED
        if not (is_signed and is_complementary and is_stationary):
            raise InputError(
                f"{name} is not an optimal multiplier at the solution. As a λ over the rows of g, "
                f"with any wrong sign cut to 0, it is {multipliers}"
            )
        return multipliers

    def __repr__(self) -> str:
        return self.code or f"<KnownProblem of {self.problem!r} at {self.solution}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # Hypothesis would list the fields instead

    @cached_property
    def _there(self) -> Iterate:
        return _iterate_at(self.problem, self.solution)

    @cached_property
    def _set(self) -> Polyhedron:
        return Polyhedron(self.gradients, self.multipliers, self.equalities, self.strong)

    @cached_property
    def gradients(self) -> Vector:
        """g′(z*), as a dense matrix."""
        return dense(self._there.jacobian)

    @property
    def null_space(self) -> Vector:
        """An orthonormal N with S_λ = {multipliers + N·t : nonnegative on B₊}."""
        return self._set.null_space

    @property
    def vertices(self) -> Vector:
        """Those of S_λ, or of its section across the `lines`. The cost is combinatorial."""
        return self._set.vertices

    @property
    def rays(self) -> Vector:
        """The extreme unit directions in which inequalities' multipliers grow without limit."""
        return self._set.rays

    @property
    def lines(self) -> Vector:
        """An orthonormal basis, by rows, of the directions that dependent equalities leave free."""
        return self._set.lines

    @cached_property
    def vertex(self) -> Vector:
        """One vertex, chosen by the seed."""
        return self._set.vertex(self.seed)

    @property
    def epsilon(self) -> float:
        """The paper's ε_λ: the most that the least multiplier on B₊ can be, which may be ∞."""
        return self._set.epsilon

    def project(self, multipliers: Vector) -> Vector:
        """The nearest optimal multiplier."""
        return self._set.project(multipliers)

    def distance(self, iterate: Iterate) -> float:
        """The true δ(z, λ) of an unscaled iterate."""
        dual = iterate.multipliers - self.project(iterate.multipliers)
        return float(np.linalg.norm(np.r_[iterate.x - self.solution, dual]))

    def start(
        self, delta: float, at: Place = "vertex", direction: Direction = "generic"
    ) -> Iterate:
        """An iterate within |delta| of the solution and of an optimal multiplier.

        That is a "vertex", the "interior" one, the "critical" one, or the vector given. Starts
        that differ only in `delta` lie on one ray, and a negative one goes the opposite way as far
        as λ ≥ 0 allows. Along a "dual" ray only the multipliers of B₊ and of the equalities are
        wrong. Along a "stationary" one L_z is O(δ²), so only complementarity shows the error.
        """
        if direction not in get_args(Direction):
            raise unknown("direction", direction, get_args(Direction))
        base, rng = self._multiplier_at(at), np.random.default_rng([self.seed, 1])
        primal: Vector
        primal, dual = rng.normal(size=self.problem.n), rng.normal(size=base.size)
        inward = np.copysign(dual, delta)
        dual = np.where((base == 0) & ~self.equalities, inward, dual)
        if direction == "dual" and (support := self.equalities | self.strong).any():
            primal, dual = 0 * primal, dual * support
        elif direction == "stationary" and base.size:
            hessian = dense(self._there.with_multipliers(base).hessian)
            primal = np.linalg.lstsq(hessian, -dual @ self.gradients)[0]
        step = delta / np.linalg.norm(np.r_[primal, dual])
        multipliers = base + step * dual
        multipliers = np.where(self.equalities, multipliers, np.maximum(multipliers, 0.0))
        return Iterate.at(self.problem, self.solution + step * primal).with_multipliers(multipliers)

    def _multiplier_at(self, at: Place) -> Vector:
        if not isinstance(at, str):
            return self._optimal("at", at)
        names = {"vertex": "vertex", "interior": "multipliers", "critical": "critical"}
        if at not in names:
            raise unknown("starting multiplier", at, names)
        if (found := getattr(self, names[at])) is None:
            raise InputError(f"{self!r} has no known critical multiplier")
        return np.asarray(found)

    def latex(self) -> str:
        """The problem as an `aligned` block. It needs the [testing] extra, as `source` does."""
        return _formulas.latex(self.problem, self._values)

    def source(self) -> str:
        """Python that defines `problem` again, and its `solution`."""
        return _formulas.source(self.problem, self._values, self.solution)


def _require_resolved(there: Iterate, active: Mask) -> None:
    """An LP's tolerance would otherwise decide the partition, and rounding the vertices."""
    gradients = np.abs(dense(there.jacobian))
    terms = np.abs(there.multipliers) @ gradients + np.abs(there.gradient)
    is_unbalanced = (
        np.abs(there.lagrangian_gradient) > _STATED * terms + _SLOPE_ROUNDING * there.slope_size
    )
    lengths = gradients[active].max(axis=1, initial=0.0)
    if (
        is_unbalanced.any()
        or ((lengths > 0) & (lengths < _GRADIENT_SPREAD * largest(lengths))).any()
    ):
        raise InputError("the gradients at the solution differ too much in size; scale the problem")


def _iterate_at(problem: Problem, solution: ArrayLike) -> Iterate:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r:.60}")
    x = coerce.finite_vector("solution", solution, problem.n)
    if largest((there := Iterate.at(problem, x)).x - x) > _STATED:
        raise InputError("the solution lies outside the bounds")
    if not largest(there.lagrangian_gradient) + largest(there.values) < np.inf:
        raise InputError("a function or a derivative is undefined at the solution")
    return there
