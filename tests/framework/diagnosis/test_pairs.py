"""What a diagnosis says of a point with complementarity pairs."""

import numpy as np
from hypothesis import given, settings

from degenopt import diagnose, from_numpy, testing
from support import both, corner, scholtes4


@settings(max_examples=15)
@given(testing.complementarity_problems(2))
def test_the_diagnosis_of_generated_pairs(known):
    diagnosis = diagnose(known.problem, known.solution)
    assert diagnosis.pairs == known.zero
    assert diagnosis.stationarity == known.stationarity
    assert diagnosis.mpcc_licq is (known.stationarity == "strong")
    assert diagnosis.mfcq is not False


def test_the_diagnosis_of_a_rough_answer_and_of_none():
    problem = from_numpy(np.sum, [1, 1], lower=0, complementarity=both)
    rough = diagnose(problem, [1e-4, 1e-4])
    assert (rough.biactive, rough.mpcc_licq) == ({"pair[0]"}, True)
    assert "Neither side is zero in pair[0]" in diagnose(problem, [1, 1]).report()
    refuted = diagnose(from_numpy(corner, [1, 1], complementarity=both), [0, 0])
    assert refuted.message.startswith("Not a local solution")


def test_no_constraint_is_called_redundant_for_depending_on_the_sides():
    summary = " ".join(diagnose(scholtes4(), [0, 0, 0]).summary)
    assert "MPCC-LICQ fails" in summary
    assert "remove" not in summary
