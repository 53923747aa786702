"""Problems beyond the paper's assumption, and the named examples, checked from their functions."""

from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import find, given
from hypothesis import strategies as st
from scipy import linalg, optimize

from degenopt import InputError, from_numpy
from degenopt.protocols import Iterate
from degenopt.testing import EXAMPLES, FAMILIES, KnownProblem, degenerate_problems
from support import fewer

SOSC = "second-order condition"


class Truth:
    """What SciPy finds at a known problem's solution, over the rows of g."""

    def __init__(self, known):
        self.at = at = Iterate.at(known.problem, known.solution)
        self.equal, self.active = at.form.is_equality, at.values > -1e-10
        self.signed = self.active & ~self.equal
        self.strong = np.array([self.most(it) > 1e-8 for it in np.eye(len(at.values))], bool)
        self.strong &= self.signed

    def extreme(self, cost, box=np.inf):
        limits = np.c_[np.where(self.equal, -box, 0), np.where(self.active, box, 0)]
        return optimize.linprog(
            -cost, A_eq=self.at.jacobian.T, b_eq=-self.at.gradient, bounds=limits
        )

    def most(self, cost):
        found = self.extreme(cost)
        return -found.fun if found.status == 0 else {3: np.inf}[found.status]

    def has_licq(self):
        return np.linalg.matrix_rank(self.at.jacobian[self.active], 1e-9) == self.active.sum()

    def has_mfcq(self):
        """Gauvin's theorem: it holds exactly if the multipliers are bounded."""
        costs = np.eye(self.active.size)
        return all(self.most(it) < np.inf for it in np.r_[costs, -costs])

    def least_curvature(self, multipliers):
        """A quadratic's least value on a cone is an eigenvalue on one of its faces."""
        jacobian, hessian = self.at.jacobian, self.at.with_multipliers(multipliers).hessian
        held, weak = jacobian[self.strong | self.equal], jacobian[self.signed & ~self.strong]
        least = np.inf
        for on_face in product((False, True), repeat=len(weak)):
            rows = np.r_[held, weak[np.array(on_face, bool)], [0 * self.at.x]]
            face = linalg.null_space(rows, 1e-10)
            values, vectors = np.linalg.eigh(face.T @ hessian @ face)
            for value, w in zip(values, (face @ vectors).T, strict=True):
                if (weak @ w <= 1e-10).all() or (weak @ w >= -1e-10).all():
                    least = min(least, value)
        return least

    def sample(self, count=12):
        """Corners of the multiplier set, cut off far out."""
        costs = np.random.default_rng(0).normal(size=(count, self.active.size))
        return [self.extreme(cost, 1e4).x for cost in costs if cost.size]

    def agrees_with(self, known):
        assert self.at.violation == pytest.approx(0, abs=1e-10)
        assert (known.inactive == ~self.active).all()
        assert (known.strong == self.strong).all()
        for multipliers in (known.multipliers, known.vertex, *known.vertices):
            there = self.at.with_multipliers(multipliers)
            assert np.r_[there.lagrangian_gradient, there.complementarity] == pytest.approx(
                0, abs=1e-9
            )
        assert self.has_mfcq() == (len(known.rays) + len(known.lines) == 0)
        for direction in (*known.rays, *known.lines):
            assert direction @ self.at.jacobian == pytest.approx(0, abs=1e-9)


def has_constant_rank(known):
    near = known.solution + 1e-2 * np.random.default_rng(0).normal(size=known.problem.n)
    here, there = (known.problem.jacobian(it) for it in (known.solution, near))
    rows = np.flatnonzero(~known.inactive)
    subsets = (list(it) for size in range(rows.size) for it in combinations(rows, size + 1))
    rank = np.linalg.matrix_rank
    return all(rank(here[it], 1e-9) == rank(there[it], 1e-9) for it in subsets)


@fewer
@given(st.data())
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("qualification", ["mfcq", "crcq", "none"])
def test_a_problem_has_the_qualification_asked_for(qualification, whole, data):
    known = data.draw(degenerate_problems(qualification=qualification, whole=whole, strong=(0, 4)))
    (truth := Truth(known)).agrees_with(known)
    assert truth.has_mfcq() == (qualification == "mfcq")
    assert qualification == "mfcq" or has_constant_rank(known) == (qualification == "crcq")
    assert all(truth.least_curvature(it) > 1e-2 for it in (known.multipliers, *truth.sample(3)))


@fewer
@given(st.data())
@pytest.mark.parametrize("whole", [False, True])
def test_the_curvature_vanishes_at_a_critical_multiplier(whole, data):
    options = {"qualification": ("mfcq", "none"), "critical": True, "whole": whole}
    known = data.draw(degenerate_problems(**options))
    (truth := Truth(known)).agrees_with(known)
    assert truth.least_curvature(known.critical) == pytest.approx(0, abs=1e-9)
    assert truth.least_curvature(known.multipliers) > 1e-3
    start = known.start(1e-9, "critical")
    assert start.multipliers == pytest.approx(known.critical, abs=1e-9)


def test_dependent_equalities_have_a_line_of_multipliers():
    known = FAMILIES["dependent"](0)
    assert np.linalg.matrix_rank(known.problem.jacobian(known.solution)[:2], 1e-9) == 1
    far = known.start(0).with_multipliers(known.multipliers - 1e3 * known.lines[0])
    assert known.distance(far) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("known", EXAMPLES.values(), ids=EXAMPLES)
def test_an_example_has_its_solution_set_and_fails_what_it_says(known):
    (truth := Truth(known)).agrees_with(known)
    holds = {
        "LICQ": truth.has_licq(),
        "MFCQ": truth.has_mfcq(),
        "strict complementarity": not (truth.signed & ~truth.strong).any(),
        SOSC: min(map(truth.least_curvature, truth.sample())) > 1e-9,
    }
    assert known.fails == tuple(name for name, it in holds.items() if not it)
    assert known.fails
    assert known.citation
    if known.critical is not None:
        assert truth.least_curvature(known.critical) <= 1e-9


@pytest.mark.parametrize("known", EXAMPLES.values(), ids=EXAMPLES)
def test_an_examples_solution_is_a_strict_minimizer(known):
    """SLSQP minimizes an exact penalty on a sphere around it, which is less inside."""
    radius, center, there = 0.05, known.solution, Iterate.at(known.problem, known.solution)

    def penalized(direction):
        x = center + radius * direction / np.linalg.norm(direction)
        outside = np.maximum(known.problem.lower - x, x - known.problem.upper).clip(0).sum()
        point = Iterate.at(known.problem, x)
        return point.objective - there.objective + 1e5 * (abs(point.violation).sum() + outside)

    for start in np.random.default_rng(0).normal(size=(2, center.size)):
        assert optimize.minimize(penalized, start, method="SLSQP", tol=1e-12).fun > 0


def test_there_are_enough_examples_from_the_literature():
    assert sum(not it.citation.startswith("Derived") for it in EXAMPLES.values()) >= 25
    with pytest.raises(KeyError, match="hs55"):
        EXAMPLES["hs56"]


def test_a_problem_built_by_hand_may_have_unbounded_multipliers():
    """For min z with −z ≤ 0 and z ≤ 0 they are (1 + t, t) with t ≥ 0."""
    problem = from_numpy(lambda z: z[0], [1], constraints=lambda z: [-z[0], z[0]])
    known = KnownProblem(problem, [0], [2, 1], [0, 0], [1, 1], [0, 0], [0, 0])
    assert known.vertices.tolist() == [[pytest.approx(1), 0]]
    assert known.epsilon == np.inf
    assert known.project(np.array([100.0, 101])) == pytest.approx([101, 100])
    assert known.project(np.array([-5.0, 0])) == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        (([0], [2, 2], [0, 0], [1, 1], [0, 0], [0, 0]), "not an optimal multiplier"),
        (([0], [1, 0], [0, 0], [1, 0], [0, 1], [0, 0]), "called weak"),
        (([0], [1, 0], [0, 0], [1, 0], [0, 0], [0, 1]), "wrong mask"),
        (([0], [2, 1], [0, 0], [1, 1], [0, 1], [0, 0]), "partition"),
        (([1], [2, 1], [0, 0], [1, 1], [0, 0], [0, 0]), "wrong mask"),
    ],
)
def test_a_wrong_truth_is_refused(truth, cause):
    problem = from_numpy(lambda z: z[0], [1], constraints=lambda z: [-z[0], z[0]])
    with pytest.raises(InputError, match=cause):
        KnownProblem(problem, *truth)


def test_a_truth_that_rounding_would_decide_is_refused():
    tiny = from_numpy(lambda z: z[0], [1], constraints=lambda z: [-z[0], -1e-12 * z[0]])
    for problem in (tiny, from_numpy(lambda z: z[0] + 1e9 * z[1], [1, 1], lower=0)):
        with pytest.raises(InputError, match="scale the problem"):
            KnownProblem.at(problem, np.zeros(problem.n))


def same_functions(known):
    exec(known.source(), namespace := {})
    again, x = namespace["problem"], np.random.default_rng(0).uniform(size=known.problem.n)
    assert namespace["solution"] == pytest.approx(known.solution)
    assert again.objective(x) == pytest.approx(known.problem.objective(x))
    assert again.constraints(x) == pytest.approx(known.problem.constraints(x))
    for name in ("lower", "upper", "constraint_lower", "constraint_upper"):
        assert (getattr(again, name) == getattr(known.problem, name)).all()


@fewer
@given(degenerate_problems(whole=True, qualification=("mfcq", "none"), variables=(1, 4)))
def test_whole_problems_have_small_integers_and_print_as_code(known):
    at = known.start(0, "interior")
    data = np.r_[at.gradient, at.values, at.jacobian.ravel(), known.multipliers]
    assert (data == data.round()).all()
    assert abs(data).max() < 100
    assert "." not in known.latex().replace("s.t.", "")
    same_functions(known)


@pytest.mark.parametrize("known", [EXAMPLES["hs55"], EXAMPLES["ffk-3"], FAMILIES["bounded"](0)])
def test_other_problems_print_as_code_too(known):
    same_functions(known)


def test_the_formulas_in_latex():
    text = " ".join(EXAMPLES["critical-vertex"].latex().split())
    assert all(it in text for it in (r"\min", r"- z_{1} \le 0", r"z_{2}^{2}", r"\end{aligned}"))


def test_a_whole_counterexample_shrinks_to_the_smallest():
    """Two multipliers need two constraints, and one variable will do."""
    known = find(degenerate_problems(whole=True), lambda it: len(it.vertices) > 1)
    assert (known.problem.n, known.problem.m) == (1, 2)
    assert abs(known.gradients).tolist() == [[1], [1]]
