import numpy as np
import pandas as pd
import pytest

import qtreg
from qtreg import IVQR, QuantReg


def slopes(data, term="fe(firm)"):
    return QuantReg.from_formula(f"y ~ d + x + {term}", data).fit(0.4, cov_type="none").params


@pytest.mark.parametrize(
    "label",
    [
        lambda firm: firm.map("f{}".format),
        lambda firm: firm.map("f{}".format).astype("category").cat.add_categories("unused"),
        lambda firm: 2**62 - firm,
        lambda firm: firm / 7,
        lambda firm: firm.astype("Int64"),
        lambda firm: pd.Timestamp("2020-01-01", tz="Europe/Paris") + pd.to_timedelta(firm, "D"),
    ],
)
def test_any_type_of_column_labels_levels_and_survives_a_file(panel, label, tmp_path):
    data = panel.assign(firm=label(panel["firm"]))
    results = QuantReg.from_formula("y ~ d + x + fe(firm)", data).fit(0.4, cov_type="none")
    np.testing.assert_allclose(results.params, slopes(panel), rtol=1e-9)
    np.testing.assert_allclose(results.predict(data.head(9)), results.fittedvalues.head(9))
    results.save(tmp_path / "fit.qtreg")
    loaded = qtreg.load(tmp_path / "fit.qtreg").fixed_effects["firm"]
    assert loaded.to_dict() == results.fixed_effects["fe(firm)"].to_dict()
    assert set(loaded.index) == set(data["firm"])


def test_singletons_go_repeatedly_and_are_counted(panel):
    # The second row is alone in its firm only once the first has gone for its year.
    extra = panel.head(2).assign(firm=100, year=[50, 0])
    model = QuantReg.from_formula("y ~ x + fe(firm) + fe(year)", pd.concat([panel, extra]))
    assert model.nobs == len(panel)
    assert "2 rows dropped: singletons" in model.fit().notes[0]


def test_a_missing_level_drops_its_row_or_raises(panel):
    data = panel.assign(firm=panel["firm"].where(panel.index > 2))
    assert QuantReg.from_formula("y ~ x + fe(firm)", data).nobs == len(panel) - 3
    with pytest.raises(qtreg.DataError, match="firm"):
        QuantReg.from_formula("y ~ x + fe(firm)", data, missing="raise")


def test_what_the_effects_absorb_is_named(panel):
    data = panel.assign(size=np.sqrt(panel["firm"]), both=panel["firm"] + panel["year"] ** 2)
    with pytest.warns(qtreg.CollinearityWarning, match="Absorbed.*'size'.*'both'"):
        model = QuantReg.from_formula("y ~ x + size + both + fe(firm) + fe(year)", data)
    assert model.exog_names == ["x"]
    with pytest.raises(qtreg.IdentificationError, match="endogenous term 'size'"):
        IVQR.from_formula("y ~ size | z | x + fe(firm)", data)
    with pytest.raises(qtreg.IdentificationError, match="instrument 'size'"):
        IVQR.from_formula("y ~ d | size | x + fe(firm)", data)


def test_nested_levels_are_reported_and_change_nothing(panel):
    data = panel.assign(sector=panel["firm"] // 10)
    results = QuantReg.from_formula("y ~ d + x + fe(firm) + fe(sector)", data).fit(0.4)
    alone = QuantReg.from_formula("y ~ d + x + fe(firm)", data).fit(0.4)
    assert any("Redundant levels of the fixed effects: 5" in note for note in results.notes)
    np.testing.assert_allclose(results.params, alone.params, rtol=1e-8)
    np.testing.assert_allclose(results.bse, alone.bse, rtol=0.05)


@pytest.mark.parametrize(
    ("model", "formula", "message"),
    [
        (QuantReg, "y ~ x:fe(firm)", "cannot be part of the product"),
        (QuantReg, "y ~ x + fe(log(firm))", "takes the names of columns"),
        (QuantReg, "y ~ x + fe(frim)", "firm"),
        (QuantReg, "y ~ x | firm", r"y ~ x \+ fe\(firm\)"),
        (QuantReg, "y ~ fe(firm)", "no regressor beside"),
        (IVQR, "y ~ d | fe(firm) | x", "among the controls"),
        (qtreg.LocalQTE, "y ~ on | z | fe(firm)", r"Write C\(firm\) instead"),
    ],
)
def test_a_misplaced_term_says_what_to_write(panel, model, formula, message):
    with pytest.raises(qtreg.QtregError, match=message):
        model.from_formula(formula, panel)


def test_options_that_cannot_absorb_say_so(panel):
    model = IVQR.from_formula("y ~ d | z + x + fe(firm)", panel)
    for options in ({"method": "gel"}, {"instruments": "efficient"}):
        with pytest.raises(qtreg.OptionError, match=r"C\(g\)"):
            model.fit(**options)
    for call in (model.average_effect, model.unconditional):
        with pytest.raises(qtreg.UnavailableError, match=r"C\(g\)"):
            call()
    with pytest.raises(qtreg.OptionError, match=r"fe\(g\)"):
        IVQR.from_formula("y ~ d | z + x", panel).fit(bias_correction="jackknife")


def test_the_callers_own_fe_wins(panel):
    fe = np.sqrt  # noqa: F841
    assert QuantReg.from_formula("y ~ fe(firm)", panel).exog_names == ["Intercept", "fe(firm)"]


def test_many_dummies_get_a_note(panel):
    data = panel.assign(cell=np.arange(len(panel)) % 100)
    notes = QuantReg.from_formula("y ~ x + C(cell)", data).fit(cov_type="none").notes
    assert any("fe(cell)" in note for note in notes)
    assert not QuantReg.from_formula("y ~ x + C(year)", data).fit(cov_type="none").notes
