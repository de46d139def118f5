"""A broad set of fits gives the recorded numbers, warnings, notes, summaries and errors.

This finds changes, not faults: the other tests say whether the numbers are right. Choose cases
with ``-m slow -k "ivqr and cluster"``, and see ``record.py`` to accept a change that is meant.
"""

import math

import pytest

from tests.frozen.answers import answers_of, differences
from tests.frozen.record import CASES, NAMED_CASES, read


@pytest.fixture(scope="module")
def records():
    return read()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_as_recorded(records, name):
    if lines := differences(records[name], answers_of(CASES[name]), CASES[name].tolerance):
        pytest.fail("\n".join(lines), pytrace=False)


def test_each_case_has_one_record(records):
    assert sorted(name for name, _ in NAMED_CASES) == sorted(records)


@pytest.mark.parametrize(
    ("was", "now"),
    [
        ([1.0, 2.0], [1.0 + 1e-8, 2.0]),
        ([1.0], [math.nan]),
        ([math.inf], [-math.inf]),
        ([1.0], [1.0, 1.0]),
        (["weak"], ["Weak"]),
        (["weak", "few"], ["few", "weak"]),
        ([], ["weak"]),
    ],
)
def test_each_kind_of_change_is_noticed(was, now):
    assert differences({"answer": was}, {"answer": now}, 1e-9)
    assert differences({"answer": was}, {}, 1e-9)
    assert not differences({"answer": now}, {"answer": now}, 1e-9)
