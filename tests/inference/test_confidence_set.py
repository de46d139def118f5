import math

import numpy as np
import pytest

from qtreg import ConfidenceSet
from qtreg.inference.confidence_set import invert_test, merge_intervals


@pytest.mark.parametrize(
    ("excess", "expected", "words"),
    [
        (lambda a: abs(a - 0.3) - 2, [(-1.7, 2.3)], "[-1.7, 2.3]"),
        (lambda a: 1 + a * a, [], "empty"),
        (lambda a: -1.0, [(-math.inf, math.inf)], "unbounded"),
        (lambda a: 2 - abs(a - 5), [(-math.inf, 3), (7, math.inf)], "disjoint, unbounded"),
        (lambda a: min(abs(a), abs(a - 12)) - 1.5, [(-1.5, 1.5), (10.5, 13.5)], "disjoint"),
        (lambda a: abs(a - 0.5) - 0.1, [(0.4, 0.6)], "[0.4, 0.6]"),
    ],
)
def test_inversion_finds_known_sets(excess, expected, words):
    found = invert_test(excess, 0.0, 1.0)
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert words in repr(ConfidenceSet(found))


def test_membership_and_union():
    accepted = ConfidenceSet(merge_intervals([(5, math.inf), (0, 2), (1, 3)]))
    assert accepted.intervals == [(0, 3), (5, math.inf)]
    assert [value in accepted for value in (-1, 0, 4, 1e300)] == [False, True, False, True]
