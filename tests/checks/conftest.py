import warnings

import pytest

import qtreg


@pytest.fixture
def warned():
    """Run an action, and return its answer and the text of each qtreg warning."""

    def run(action, *args, **kwargs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qtreg.QtregWarning)
            answer = action(*args, **kwargs)
        return answer, [str(each.message) for each in caught]

    return run
