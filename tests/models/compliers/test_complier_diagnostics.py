import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import qtreg
from benchmarks.designs import frolich_melly as design
from qtreg import errors
from qtreg.models.complier_quantreg.model import ComplierQuantReg
from qtreg.models.local_qte.model import LocalQTE

DATA = design.simulate(900, np.random.default_rng(0))
DATA["site"] = DATA.index % 3


@pytest.fixture(params=[LocalQTE, ComplierQuantReg])
def fit(request):
    def run(data=DATA, formula=design.FORMULA, **options):
        return request.param.from_formula(formula, data).fit(0.5, **options)

    return run


def test_shares_and_mean_characteristics_are_those_of_the_true_types(fit):
    rng, size = np.random.default_rng(1), 40_000
    x = rng.standard_normal(size)
    z, taste = rng.random(size) < expit(0.7 * x), x + rng.standard_normal(size)
    types = {"compliers": (taste > -0.5) & (taste < 1.5), "always_takers": taste >= 1.5}
    types["never_takers"] = taste <= -0.5
    d = types["always_takers"] | (types["compliers"] & z)
    data = pd.DataFrame({"y": rng.standard_normal(size), "d": d, "z": z, "x": x, "high": x > 0})
    results = fit(data, "y ~ d | z | x", cov_type="none")
    means, further = results.complier_means(), results.complier_means("I(1 * high)")
    # Every type shows itself in over 1,500 rows, so its mean errs by about 0.025.
    for name, rows in types.items():
        assert results.shares[name] == pytest.approx(rows.mean(), abs=0.02)
        assert means.loc["x", name] == pytest.approx(x[rows].mean(), abs=0.08)
        assert further[name].item() == pytest.approx((x[rows] > 0).mean(), abs=0.04)
    assert f"{results.shares['compliers']:.1%}" in str(results.summary())


def test_an_absent_type_has_no_mean(fit):
    results = fit(DATA.assign(d=DATA["d"] * DATA["z"]))
    assert results.shares["always_takers"] == 0
    assert results.complier_means().isna().sum().tolist() == [0, 0, 3, 0]


def test_trimming_is_dropping_rows_when_the_score_is_known(fit):
    kept = DATA[DATA["p"].between(0.3, 0.7)]
    results, smaller = fit(propensity=DATA["p"], trim=0.3), fit(kept, propensity=kept["p"])
    assert f"{len(DATA) - len(kept)} rows of 900 trimmed" in " ".join(results.notes)
    assert results.shares.to_numpy() == pytest.approx(smaller.shares.to_numpy())
    # Only the tuning of series and bandwidths sees the rows that were trimmed.
    assert abs(results.params["d"] - smaller.params["d"]) < 0.25 * smaller.bse["d"]


def test_the_diagnostics_survive_saving(fit, tmp_path):
    results = fit(propensity=DATA["p"], trim=0.2)
    results.save(tmp_path / "fit")
    loaded = qtreg.load(tmp_path / "fit")
    assert loaded.complier_means().equals(results.complier_means())
    ax = loaded.plot_propensity()
    heights, edges, _ = ax.patches[-1].get_data()
    on = DATA["p"][DATA["z"] == 1]
    assert heights == pytest.approx(np.histogram(on, edges)[0] / len(on))
    assert [line.get_xdata()[0] for line in ax.lines] == [0.2, 0.8]


def test_a_many_valued_instrument_uses_two_values(fit):
    data = DATA.assign(z=np.where(DATA["site"] == 0, 5, 10 * DATA["z"]), village=DATA.index // 9)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["village"].to_numpy()}}
    with pytest.warns(errors.DataWarning, match="leaves 600 rows of 900"):
        extremes = fit(data, **options)
    options["cov_kwds"] = {"groups": "village"}
    named = fit(data, instrument_values=(10, 0), **options)
    plain = fit(DATA.assign(village=data["village"]).query("site > 0"), **options)
    for results in (extremes, named):
        assert results.nobs == 600
        assert results.params.to_numpy() == pytest.approx(plain.params.to_numpy())
        assert results.bse.to_numpy() == pytest.approx(plain.bse.to_numpy())
    assert "flipped" in " ".join(named.notes)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(d=DATA["site"]), "binary treatment, but 'd' has 3 values"),
        (DATA.assign(z=DATA["x1"] > 0), "predict 'z' perfectly"),
        (pd.concat([DATA.assign(z=0), DATA.assign(z=1)]), "no compliers"),
    ],
)
def test_what_cannot_be_estimated_names_its_cause(fit, data, message):
    with pytest.raises(qtreg.QtregError, match=message):
        fit(data)


def test_few_compliers_get_a_warning(fit):
    data = pd.concat([DATA.assign(z=0), DATA.assign(z=1), DATA[:80]])
    with pytest.warns(errors.WeakInstrumentWarning, match="Compliers are few"):
        fit(data, cov_type="none")


def test_poor_overlap_gets_a_warning(fit):
    data = design.simulate(2000, np.random.default_rng(2), confounding=3.5)
    with pytest.warns(errors.IdentificationWarning, match="Overlap is poor"):
        fit(data, trim=0, cov_type="none")


def test_an_empty_cell_is_named():
    data = DATA.assign(z=np.where(DATA["site"] == 0, 1, DATA["z"]))
    with pytest.warns(errors.IdentificationWarning, match="300 rows of 900 trimmed.*cell is empty"):
        LocalQTE.from_formula("y ~ d | z | C(site)", data).fit(propensity="cells")
    with pytest.raises(errors.IdentificationError, match="cell is empty"):
        ComplierQuantReg.from_formula("y ~ d | z | C(site)", data).fit(propensity="cells")
