"""A model leaves the process as it found it, and later edits leave the model alone."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from qtreg import IVQR, LATE, DataError, QuantReg
from qtreg.data.columns import snapshot

TERMS = "np.log(x - 2) + g*w + C(k, Sum) + bs(z2, df=4) + I(x.groupby(k).shift(1) > 3)"


def test_overlapping_threads_leave_the_warning_filters_alone(data):
    first_in = threading.Event()
    second_in = threading.Event()
    first_out = threading.Event()

    def build(arrive, wait_for):
        def pause(values):
            arrive.set()
            assert wait_for.wait(30)
            return values

        return QuantReg.from_formula("y ~ np.log(pause(x))", data).nobs

    before = list(warnings.filters)
    # The first thread in is the first out, which is the order that leaks a filter.
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(build, first_in, second_in)
        assert first_in.wait(30)
        second = pool.submit(build, second_in, first_out)
        assert first.result() == 400
        first_out.set()
        assert second.result() == 400
    assert warnings.filters == before


@pytest.mark.parametrize("hold", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes])
def test_nothing_swaps_the_warning_filters_while_a_design_is_built(data, monkeypatch, hold):
    data = hold(data.assign(d=data["d"].map({0: "no", 1: "yes"})))
    swaps = []
    enter = warnings.catch_warnings.__enter__

    def spy(self):
        swaps.append(sys._getframe(1).f_code.co_name)
        return enter(self)

    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", spy)
        model = IVQR.from_formula(f"y ~ d | z | {TERMS}", data, weights="w")
        model._design.encoder.encode(data.loc[model._design.index], model.exog_names)
    assert swaps == []


@pytest.fixture
def arrays(data):
    data["d"] = data["d"].where(data.index % 4 > 0, data["k"] % 2)
    data["town"] = (data.index % 80).to_numpy(dtype=float)
    data.loc[0, "town"] = np.nan
    return {name: data[name].to_numpy(dtype=float, copy=True) for name in data.columns.drop("g")}


def clustered(model):
    return model.fit(cov_type="cluster", cov_kwds={"groups": "town"})


@pytest.mark.parametrize("through", ["pandas", "numpy"])
def test_later_edits_reach_neither_clusters_nor_complier_means(arrays, through):
    frame = pd.DataFrame(arrays, copy=False)
    model = LATE.from_formula("y ~ d | z | x", frame)
    before = clustered(model)
    means = before.complier_means("w")
    for name in ("y", "x", "w", "town"):
        if through == "pandas":
            frame.loc[:99, name] = 1.0
        else:
            arrays[name][:100] = 1.0
    after = clustered(model)
    assert_frame_equal(after.to_frame(), before.to_frame())
    assert_frame_equal(after.complier_means("w"), means)


def test_a_large_frame_shares_unused_columns_only_where_pandas_guards_them(arrays, monkeypatch):
    monkeypatch.setattr(snapshot, "_COPY_UP_TO_CELLS", 0)
    frame = pd.DataFrame(arrays, copy=False)
    model = LATE.from_formula("y ~ d | z | x", frame)
    before = clustered(model).to_frame()
    arrays["y"][:100] = 1.0
    frame.loc[:99, "town"] = 1.0
    assert_frame_equal(clustered(model).to_frame(), before)
    arrays["town"][:100] = 1.0
    if snapshot._COPIES_ON_WRITE:
        with pytest.raises(DataError, match="'town' has changed since the model was built"):
            clustered(model)
    else:
        assert_frame_equal(clustered(model).to_frame(), before)


@pytest.mark.parametrize("gap", [False, True])
def test_a_large_frame_keeps_one_copy_of_a_column_that_the_design_holds(arrays, gap, monkeypatch):
    monkeypatch.setattr(snapshot, "_COPY_UP_TO_CELLS", 0)
    arrays["y"][0] = np.nan if gap else 0.0
    model = QuantReg.from_formula("y ~ x + np.exp(w)", pd.DataFrame(arrays, copy=False))
    design = model._design
    for name in ("y", "x", "w"):
        before = arrays[name].copy()
        arrays[name][:] = 1.0
        np.testing.assert_array_equal(design.source.column(name, "groups"), before)
    is_shared = np.shares_memory(design.source.column("x", "groups"), design.regressors)
    assert is_shared == (snapshot._COPIES_ON_WRITE and not gap)
