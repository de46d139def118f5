"""Columns that only the rounding of their storage keeps from being collinear."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import qtreg

pytestmark = pytest.mark.filterwarnings("ignore::qtreg.InferenceWarning")


def through_csv(values, **options):
    return pd.read_csv(io.StringIO(values.to_csv(index=False, **options))).iloc[:, 0]


STORAGE = {
    "float32": lambda values: values.astype("float32"),
    "seven digits": lambda values: through_csv(values, float_format="%.7g"),
    "float32 in a file": lambda values: through_csv(values.astype("float32")),
}


def panel(level=0.0):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(400), 20)
    x, u, v, error = rng.standard_normal((4, 400))
    parts = level + rng.standard_normal(20)[firm] + rng.standard_normal(20)[year]
    data = pd.DataFrame({"y": x + error, "x": x, "firm": firm, "year": 2000 + year, "parts": parts})
    return data.assign(u=level + u, v=v, total=level + u + v)


def fit(controls, data):
    return qtreg.QuantReg.from_formula(f"y ~ x + {controls}", data).fit(0.33)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("level", [0, 10, 3000])
@pytest.mark.parametrize(
    ("controls", "rounded"),
    [
        ("parts + fe(firm) + fe(year)", ["parts"]),
        ("C(firm) + C(year) + parts", ["parts"]),
        ("parts + C(firm) + C(year)", ["parts"]),
        ("parts + fe(firm) + C(year)", ["parts"]),
        ("u + v + total", ["u", "v", "total"]),
        ("total + u + v + fe(firm)", ["total"]),
    ],
)
def test_the_same_column_is_dropped_as_in_double_precision(controls, rounded, level, storage):
    exact = panel(level)
    stored = exact.assign(**{name: STORAGE[storage](exact[name]) for name in rounded})
    fits = []
    for data in (exact, stored):
        with pytest.warns(qtreg.CollinearityWarning, match="dropped"):
            fits.append(fit(controls, data))
    assert list(fits[1].params.index) == list(fits[0].params.index)
    assert fits[1].params["x"] == pytest.approx(fits[0].params["x"], abs=1e-3)


@pytest.mark.parametrize("effects", ["", " + fe(firm)"])
@pytest.mark.parametrize(
    "controls",
    [
        "year + I(year**2) + I(year**3)",
        "three + squared",
        "quarter + I(quarter**2)",
        "month + I(month**2) + I(month**3)",
        "start + end",
    ],
)
def test_honest_columns_stay(controls, effects):
    data = panel()
    rng = np.random.default_rng(1)
    three = (2000 + data["year"] % 3).astype("float32")
    start = 1_700_000_000 + 60 * rng.integers(10, size=400)
    data = data.assign(three=three, squared=three**2, start=start)
    data["end"] = start + rng.integers(30, size=400)
    data["quarter"] = (2000 + rng.integers(8, size=400) / 4).astype("float32")
    data["month"] = (2000 + rng.integers(240, size=400) / 12).astype("float32")
    terms = fit(controls + effects, data).params.index
    assert len(terms.drop(["Intercept", "x"], errors="ignore")) == controls.count("+") + 1


def test_partitions_drop_it_too():
    stored = panel(10).astype(dict.fromkeys(["u", "v", "total"], "float32"))
    with pytest.warns(qtreg.CollinearityWarning, match="'total' is collinear"):
        qtreg.QuantReg.from_formula("y ~ x + u + v + total", dd.from_pandas(stored, npartitions=2))
