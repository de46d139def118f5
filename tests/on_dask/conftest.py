import pytest

from qtreg._dask.data import pilot, rows, sketch
from qtreg._dask.data.passes import Partitions
from qtreg._dask.linear import clusters, solver
from qtreg._fast import thread_blocks
from qtreg.models.shared.linear import estimate as linear


@pytest.fixture(scope="module", autouse=True)
def small_client():
    """Shrink what the client may hold, so that small data take the path of large data.

    The client then holds up to 1,500 rows. Fits in memory count more than that as millions too.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pilot, "PILOT_ROWS", 3000)
        patch.setattr(thread_blocks, "LEAST_ROWS", 1501)
        patch.setattr(linear, "_LIGHT_ROWS", 1.0)
        patch.setattr(solver, "BAND_ROWS", 3000)
        patch.setattr(clusters, "FEW_CLUSTERS", 500)
        patch.setattr(sketch, "ROUGH", 64)
        patch.setattr(sketch, "FINE", 1024)
        patch.setattr(rows, "_BLOCK_CELLS", 2**16)
        yield


@pytest.fixture
def passes(monkeypatch):
    """The purpose and the answer of each pass that the test has made."""
    answers = []
    reduce = Partitions.reduce

    def recorded(partitions, measure, purpose):
        answers.append((purpose, reduce(partitions, measure, purpose)))
        return answers[-1][1]

    monkeypatch.setattr(Partitions, "reduce", recorded)
    return answers
