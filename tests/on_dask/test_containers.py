"""The same data give the same fit in any container, and under any partitioning."""

import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import qtreg
from tests.on_dask.cases import dd

SIZE = 240
DAY = pd.Timestamp("2020-01-01")
# How a unit's id is written in a row, and the type that pandas holds it in.
IDS = {
    "long": (lambda unit, row: 10**17 + unit, "Int64"),
    "whole": (lambda unit, row: unit, "float64"),
    "text": (lambda unit, row: f"u{unit}" + " " * (row % 2), object),
    "category": (lambda unit, row: f"u{unit}", "category"),
    "date": (lambda unit, row: (DAY + pd.Timedelta(days=unit)).to_pydatetime(), "datetime64[us]"),
    "tuple": (lambda unit, row: (unit // 3, unit % 3), object),
}
TERMS = ["center(x)", "bs(x, df=4)", "x + I(k == 'yes')", "np.log(x + 2) + C(id)", "x + C(k)"]


def in_partitions(parts):
    """Make a Dask frame whose partitions keep their own types."""
    import dask

    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            lambda j: parts[j], range(len(parts)), meta=parts[0][:0], enforce_metadata=False
        )


def on_its_own(part, number):
    """Give a partition the types that it would have as a file of its own."""
    ids = part["id"]
    if ids.dtype == "category":
        ids = ids.cat.remove_unused_categories()
    elif ids.dtype.kind == "M":
        ids = ids.dt.as_unit(["ns", "s", "ms"][number % 3])
    elif ids.dtype.kind in "if" and ids.notna().all():
        ids = ids.astype("int64")
    return part.assign(id=ids)


def fit(data, terms, groups):
    with warnings.catch_warnings():
        # Small samples bring warnings about inference, which are not the subject here.
        warnings.simplefilter("ignore", qtreg.InferenceWarning)
        model = qtreg.QuantReg.from_formula(f"y ~ {terms}", data)
        return model.fit(0.437, cov_type="cluster", cov_kwds={"groups": groups})


def assert_same(ours, theirs):
    assert ours.nobs == theirs.nobs
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.bse, theirs.bse, rtol=0.01)


def simulate(seed):
    rng = np.random.default_rng(seed)
    unit = np.sort(rng.integers(12, size=SIZE))
    k = rng.choice(["yes", "Yes", "no"], SIZE).astype(object)
    k[-25::2] = "maybe"
    x = rng.normal(size=SIZE)
    y = x + (k == "yes") + rng.normal(size=12)[unit] + rng.normal(size=SIZE)
    data = pd.DataFrame({"y": y, "x": x, "k": k, "id": unit, "wave": np.arange(SIZE) % 8})
    return data.mask(rng.random(data.shape) < 0.03)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate([*IDS] * 2)))
def test_containers_and_partitions_agree(seed, kind):
    rng = np.random.default_rng([seed, 1])
    terms = TERMS[seed % len(TERMS)]
    groups = str(rng.choice(["id", "id:wave", "id + wave"]))
    # A cut may come twice, which leaves a partition empty.
    cuts = rng.choice([1, 2, *range(0, SIZE, 30)], 3)
    plain = simulate(seed)
    spell, dtype = IDS[kind]
    columns = plain.astype(object).where(plain.notna(), None).to_dict("list")
    columns["id"] = [u if u is None else spell(int(u), row) for row, u in enumerate(columns["id"])]
    frame = plain.assign(id=pd.Series(columns["id"], dtype=dtype))
    ends = [0, *sorted(cuts), SIZE]
    parts = [on_its_own(frame[ends[j] : ends[j + 1]], j) for j in range(len(ends) - 1)]
    if "C(id)" in terms and dtype in (object, "category") and kind != "tuple":
        # Text sorts otherwise than numbers do.
        plain["id"] = plain["id"].map("u{:.0f}".format, na_action="ignore")
    expected = fit(plain, terms, groups)
    for data in (frame, columns, polars.DataFrame(columns), pyarrow.table(columns)):
        assert_same(fit(data, terms, groups), expected)
    assert_same(fit(in_partitions(parts), terms, groups), expected)


def test_parquet_files_whose_dates_have_different_units(tmp_path):
    data = simulate(0).assign(day=lambda t: DAY + pd.to_timedelta(t.wave, unit="D"))
    for half, unit in enumerate(["ns", "us"]):
        part = data[half * 120 : half * 120 + 120]
        part.assign(day=part.day.dt.as_unit(unit)).to_parquet(tmp_path / f"{half}.parquet")
    assert_same(fit(dd.read_parquet(tmp_path), "x", "day"), fit(data, "x", "wave"))


@pytest.mark.parametrize(
    ("terms", "groups"),
    [("I(k == 'yes')", "id"), ("x + center(k == 'yes')", "id"), ("x", "k:id"), ("x", "answer:id")],
)
def test_text_is_cleaned_as_a_whole(terms, groups):
    data = simulate(1).assign(answer=lambda t: t.k.replace("maybe", "NO"))
    frame = in_partitions([data[:100], data[100:]])
    assert_same(fit(frame, f"x + {terms}", groups), fit(data, f"x + {terms}", groups))


@pytest.mark.parametrize(
    ("first", "second", "mixture"),
    [
        (lambda ids: ids, lambda ids: ids.astype(str), "numbers and text"),
        (lambda ids: ids + 10**17, lambda ids: ids + 1e17, "long integers and floats"),
    ],
)
def test_partitions_whose_ids_cannot_be_matched(first, second, mixture):
    data = simulate(2).dropna().astype({"wave": int})
    parts = [data[:100].assign(id=first(data.wave)), data[100:].assign(id=second(data.wave))]
    with pytest.raises(qtreg.DataError, match=f"'id' mixes {mixture}"):
        fit(in_partitions(parts), "x", "id")
    with pytest.raises(qtreg.DataError, match=f"mixes {mixture}"):
        fit(in_partitions(parts), "x + C(id)", "wave")


def test_ordered_categories_are_joined_in_their_order():
    data = simulate(3).dropna()
    order = ["low", "mid", "high"]
    data["k"] = pd.Categorical.from_codes(data.id.astype(int) // 4, order, ordered=True)

    def cut(at):
        parts = (data[data.id < at], data[data.id >= at])
        return in_partitions([p.assign(k=p.k.cat.remove_unused_categories()) for p in parts])

    terms = "x + I(k > 'low')"
    assert_same(fit(cut(6), terms, "id"), fit(data, terms, "id"))
    with pytest.raises(qtreg.DataError, match="do not settle the order"):
        fit(cut(4), terms, "id")
