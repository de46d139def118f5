"""An id has one meaning in fe(), groups and C(), whatever holds it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import qtreg
from qtreg import IVQR, DataError, DataWarning, FormulaError, LocationScaleQR, OptionError, QuantReg
from qtreg.data.from_formula import FormulaSource

FIRM = np.repeat(np.arange(30), 20)
YEAR = np.tile(np.arange(2000, 2020), 30)
DAY = pd.Timestamp("2020-01-01")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    effect = rng.normal(size=30)[FIRM]
    x = effect + rng.normal(size=600)
    return pd.DataFrame(
        {"y": x + effect + rng.normal(size=600), "x": x, "firm": FIRM, "year": YEAR}
    )


def clustered(data, groups, formula="y ~ x"):
    model = QuantReg.from_formula(formula, data)
    return model.fit(0.47, cov_type="cluster", cov_kwds={"groups": groups})


def spelt(spell):
    """Label each row, but for the first, which has no id."""
    return [None, *(spell(int(f), y < 2010) for f, y in zip(FIRM[1:], YEAR[1:], strict=True))]


def objects(data, ids):
    return data.assign(id=pd.Series(ids, dtype=object))


def in_polars(data, ids):
    return polars.DataFrame({**data.to_dict("list"), "id": ids})


def long(firm, early):
    return 10**17 + firm


def pair(firm, early):
    return firm // 6, firm % 6


def zoned(firm, early):
    day = (DAY + pd.Timedelta(days=firm)).tz_localize("UTC")
    return day.as_unit("s") if early else day.tz_convert("Asia/Tokyo")


def dated(firm, early):
    day = DAY + pd.Timedelta(days=firm)
    return day.date() if early else day


CASES = {
    "long in polars": (long, in_polars),
    "long in Arrow": (long, lambda t, ids: pyarrow.table({**t.to_dict("list"), "id": ids})),
    "long and nullable": (long, lambda t, ids: t.assign(id=pd.array(ids, "Int64"))),
    "long in a dict": (long, lambda t, ids: {**t.to_dict("list"), "id": ids}),
    "long in records": (long, lambda t, ids: objects(t, ids).to_dict("records")),
    "long decimals": (lambda firm, early: Decimal(10**20 + firm), objects),
    "whole floats": (lambda firm, early: firm if early else float(firm), objects),
    "tuples": (pair, objects),
    "tuples in polars": (pair, in_polars),
    "padded text": (lambda firm, early: f"f{firm}" if early else f" f{firm} ", objects),
    "zones": (zoned, objects),
    "dates and times": (dated, objects),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("formula", ["y ~ x + fe({})", "y ~ x + C({})"])
def test_awkward_ids_mean_what_plain_ones_do(panel, case, formula):
    spell, hold = CASES[case]
    data = hold(panel, spelt(spell))
    ours = clustered(data, "id", formula.format("id"))
    plain = clustered(panel[1:], "firm", formula.format("firm"))
    assert_allclose([ours.params["x"], ours.bse["x"]], [plain.params["x"], plain.bse["x"]], 1e-6)
    assert_allclose(ours.predict(data)[1:], plain.fittedvalues, atol=1e-7)


@pytest.mark.parametrize(
    ("spell", "hold"), [(long, list), (long, polars.Series), (long, pyarrow.array), (pair, list)]
)
def test_groups_given_beside_the_data(panel, spell, hold):
    assert_allclose(clustered(panel, hold(spelt(spell))).bse, clustered(panel[1:], "firm").bse)


def test_effects_of_tuples_are_saved(panel, tmp_path):
    results = QuantReg.from_formula("y ~ x + fe(id)", objects(panel, spelt(pair))).fit()
    results.save(tmp_path / "fit")
    assert len(qtreg.load(tmp_path / "fit").fixed_effects["id"]) == 30


@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda firm, early: firm if early else str(firm), "numbers and text"),
        (lambda firm, early: (1, firm if early else f"{firm:03d}"), "numbers and text"),
        (lambda firm, early: dated(firm, early) if early else f"day {firm}", "dates and other"),
        (lambda firm, early: (dated if early else zoned)(firm, early), "dates with and without"),
    ],
)
@pytest.mark.parametrize(("term", "groups"), [("fe(id)", "firm"), ("C(id)", "firm"), ("1", "id")])
def test_ids_of_two_types_are_refused(panel, spell, cause, term, groups):
    with pytest.raises(DataError, match=f"'id' mixes {cause}"):
        clustered(objects(panel, spelt(spell)), groups, f"y ~ x + {term}")


@pytest.mark.parametrize(
    ("ids", "doubt"),
    [
        (1e17 + 8 * FIRM, "may have merged"),
        ((2e7 + FIRM).astype(np.float32), "may have merged"),
        (spelt(lambda firm, early: firm if early else f"F{firm}"), "written both ways"),
    ],
)
@pytest.mark.parametrize("term", ["fe(id)", "C(id)"])
def test_doubtful_ids_are_questioned(panel, ids, doubt, term):
    with pytest.warns(DataWarning, match=doubt):
        QuantReg.from_formula(f"y ~ x + {term}", panel.assign(id=ids))


@pytest.mark.filterwarnings("ignore:There are only 20 clusters")
def test_groups_may_be_crossed_or_added(panel):
    data = panel.assign(late=YEAR >= 2010, cell=2 * FIRM + (YEAR >= 2010))
    for written, meant in [
        ("firm:late", "cell"),
        ("firm + year", ["firm", "year"]),
        ("`firm` : late + year", ["cell", "year"]),
        (["firm:late", "year"], ["cell", "year"]),
    ]:
        assert_allclose(clustered(data, written).bse, clustered(data, meant).bse)
    named = data.assign(**{"firm:late": YEAR})
    assert_allclose(clustered(named, "firm:late").bse, clustered(data, "year").bse)
    assert clustered(data.assign(late=data.late.where(YEAR > 2000)), "firm:late").nobs == 570


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        ("firm:yaer", DataError, "'yaer'.*Did you mean 'year'"),
        ("firm + year + x", OptionError, "one or two"),
        ("firm:", OptionError, "lacks a name"),
    ],
)
def test_groups_that_cannot_be_read(panel, groups, error, message):
    with pytest.raises(error, match=message):
        clustered(panel, groups)


@pytest.mark.parametrize("model", [LocationScaleQR, IVQR])
def test_effects_after_a_bar_get_a_hint(panel, model):
    for after, hint in [("year + firm", r"fe\(year\) \+ fe\(firm\)"), ("firm", r"fe\(firm\)")]:
        with pytest.warns(DataWarning, match=rf"For fixed effects write y ~ x \+ {hint}"):
            model.from_formula(f"y ~ x | {after}", panel)
    with pytest.raises(qtreg.IdentificationError, match=r"Too few instruments.*fe\(firm\)"):
        model.from_formula("y ~ x + I(x**2) | firm", panel)
    for formula in ("y ~ x | firm^year", "y ~ 1 | firm | x ~ year"):
        with pytest.raises(FormulaError, match=r"fixest.*fe\("):
            model.from_formula(formula, panel)


def test_ordinary_instruments_get_no_hint(panel):
    schooling = np.clip(np.random.default_rng(0).normal(12, 2, 600).round(), 0, 18)
    data = panel.assign(offer=FIRM % 2, schooling=schooling)
    for formula in ("y ~ x | offer + year", "y ~ x | schooling + year", "y ~ x | year | firm"):
        assert IVQR.from_formula(formula, data).roles.controls[1] in ("year", "firm")


@pytest.mark.parametrize("hold", [polars.Series, pyarrow.array, np.ma.masked_equal])
def test_long_ids_outside_the_table_keep_their_digits(panel, hold):
    if hold is np.ma.masked_equal:
        own = hold(np.append(0, 10**17 + FIRM[1:]), 0)
    else:
        own = hold([None, *(10**17 + FIRM[1:]).tolist()])
    expected = QuantReg.from_formula("y ~ x + C(firm)", panel[1:]).exog
    ours = QuantReg.from_formula("y ~ x + C(own)", panel, eval_env={"own": own})
    assert_allclose(ours.exog, expected)
    columns = {"y": panel.y, "x": panel.x, "own": own}
    assert_allclose(QuantReg.from_formula("y ~ x + C(own)", columns).exog, expected)


def test_other_spellings_of_joint_clusters(panel):
    data = panel.assign(late=YEAR > 2009)
    expected = clustered(data, 2 * FIRM + data.late)
    for groups in ("firm#late", "C(firm):C(late)"):
        assert_allclose(clustered(data, groups).bse, expected.bse)
    for groups in ("firm*late", "firm, late", "firm late"):
        with pytest.raises(OptionError, match="several columns"):
            clustered(data, groups)


@pytest.mark.parametrize("model", [LocationScaleQR, IVQR])
@pytest.mark.parametrize("after", ["C(year) + C(firm)", "C(firm) + C(year)", "wave + Q('name')"])
def test_the_hint_knows_an_unbalanced_panel_in_any_spelling(panel, model, after):
    data = panel.assign(wave=YEAR - 2000, name=[f"f{chr(1040 + each)}" for each in FIRM])
    data = data.astype({"name": "category"}).sample(450, random_state=0)
    with pytest.warns(DataWarning, match=r"write y ~ x \+ fe\(\w+\) \+ fe\(\w+\)\."):
        model.from_formula(f"y ~ x | {after}", data)


@pytest.mark.parametrize("after", ["qob + year", "C(qob) + C(year)", "C(judge)", "judge + year"])
def test_categories_are_questioned_only_where_instruments_are_unusual(panel, after):
    rng = np.random.default_rng(0)
    data = panel.assign(qob=rng.integers(1, 5, 600), judge=rng.integers(0, 25, 600))
    formula = f"y ~ x | {after}"
    assert not IVQR.from_formula(formula, data)._design.notes
    design = FormulaSource(formula, data, None, "drop", {}, instruments_unusual=True).build({})
    assert [note.category for note in design.notes] == [DataWarning]
