import re
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qtreg import IVQR, DataError, DataWarning, FormulaError, IdentificationError, QuantReg
from qtreg.data.formulas.parts import parse


@pytest.mark.filterwarnings("ignore:The controls miss")
@pytest.mark.parametrize(
    ("formula", "explicit"),
    [
        ("y ~ d | z + x + k", "y ~ d | z | x + k"),
        ("y ~ d + x + k | z + x + k", "y ~ d | z | x + k"),
        ("y ~ x + d + k | x + k + z", "y ~ d | z | x + k"),
        ("y ~ x + k + [d ~ z]", "y ~ d | z | x + k"),
        ("y ~ 1 + x + [d ~ z + z2] + k", "y ~ d | z + z2 | x + k"),
        ("y ~ [d ~ z]", "y ~ d | z | 1"),
        ("y~d|z", "y ~ d | z | 1"),
        ("y ~ d\n  | z\n  + x", "y ~ d | z | x"),
        ("y ~ d | z + x - 1", "y ~ d | z | 0 + x"),
        ("y ~ 0 + x + [d ~ z]", "y ~ d | z | 0 + x"),
        ("y ~ d * x | z * x", "y ~ d + d:x | z + z:x | x"),
        ("y ~ d + d:x | z + z:x + x", "y ~ d + d:x | z + z:x | x"),
        ("y ~ d | d + C(g)", "y ~ d | d | C(g)"),
    ],
)
def test_every_form_gives_the_results_of_the_three_part_form(data, formula, explicit):
    first, second = IVQR.from_formula(formula, data), IVQR.from_formula(explicit, data)
    assert first.roles == second.roles
    assert_frame_equal(first.fit().to_frame(), second.fit().to_frame(), check_exact=True)


def test_roles_keep_the_order_written(data):
    roles = IVQR.from_formula("y ~ d | z2 + z | x:w + k + x", data).roles
    assert roles.endogenous == ["d"]
    assert roles.instruments == ["z2", "z"]
    assert roles.controls == ["Intercept", "x:w", "k", "x"]


def test_a_categorical_counts_as_one_term_of_the_short_form(data):
    data["zg"] = data["g"].where(data["z"] == 1, "none")
    model = IVQR.from_formula("y ~ d | C(zg) + x", data)
    assert len(model.roles.instruments) == 3
    assert model.roles.controls == ["Intercept", "x"]
    assert "Read as: y ~ d | C(zg) | x" in str(model.fit().summary())


def test_a_treatment_that_is_its_own_instrument_gives_quantile_regression(data):
    instrumented = IVQR.from_formula("y ~ d | d | x", data).fit(0.31)
    assert_allclose(instrumented.params, QuantReg.from_formula("y ~ d + x", data).fit(0.31).params)


@pytest.mark.parametrize(
    ("formula", "regressors", "instruments"),
    [
        ("y ~ C(d) | C(z) | C(g) + C(k)", 6, 1),
        ("y ~ C(d) | C(z) | 0 + C(g)", 4, 1),
        ("y ~ C(d) | C(z) | 0", 2, 2),
        ("y ~ d | C(z):C(g) | C(g)", 4, 3),
        ("y ~ d:C(g) | z:C(g) | C(g)", 6, 3),
        ("y ~ d | z | x:C(g) + x", 5, 1),
    ],
)
def test_categoricals_make_no_dummy_trap_across_parts(data, formula, regressors, instruments):
    model = IVQR.from_formula(formula, data)
    assert (len(model.exog_names), len(model.roles.instruments)) == (regressors, instruments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y d", "one '~'"),
        ("y ~ d ~ z", "one '~'"),
        ("y ~ d | z | x | k", "too many bars"),
        ("y ~ d | | x", "empty part"),
        ("y + x ~ d | z", "one outcome"),
        ("y - x ~ d | z", r"one outcome.*I\("),
        ("y ~ d | z + log(x", "closing"),
        ("y ~ d | z + x)", "unmatched"),
        ("y ~ d | z + `x", "closing"),
        ("y ~ d | z + x k", "back-quotes"),
        ("y ~ d | z + .", "List the columns"),
        ("y ~ x * [d ~ z]", "term of their own"),
        ("y ~ d | z | d + x", "both endogenous and a control"),
        ("y ~ d | z | z + x", "both an instrument and a control"),
        ("y ~ d | z * x", "three parts"),
        ("y ~ d + x", "QuantReg"),
        ("y ~ d | z + y", "'y' also stands on the right"),
        ("log(y) ~ d | z + y:x", "also stands on the right"),
        ("y ~ d | z + lg(x)", "Did you mean 'log'"),
        ("y ~ d | z + factor(g)", r"Write C\("),
        ("y ~ d | z + I(x^2)", r"x\*\*2"),
        ("y ~ d | z + C(k) + I(k^2)", r"x\*\*2"),
        ("y ~ d | z + I(g * 2)", r"Cannot evaluate the term 'I\(g \* 2\)'"),
        ("y ~ d | z + C(g, Treatment('q'))", "not among the provided levels"),
        ("y ~ d | z + I(1)", "one value for each"),
        ("C(k) ~ d | z", "one numeric column"),
        (None, "must be a string"),
    ],
)
def test_a_bad_formula_is_explained(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        IVQR.from_formula(formula, data)


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("x + x^2", "I(x**2)"),
        ("x**2", "I(x**2)"),
        ("x*x", "I(x*x)"),
        ("x:x", "I(x*x)"),
        ("2:x", "I(2*x)"),
        ("x - k", "I(x - k)"),
        ("x + (x**2)", "I(x**2)"),
        ("g*(x + x^2)", "I(x**2)"),
        ("w + (x - k)", "I(x - k)"),
        ("g/(x*x)", "I(x*x)"),
    ],
)
def test_arithmetic_that_formula_algebra_would_swallow_is_refused(data, terms, cure):
    with pytest.raises(FormulaError) as caught:
        QuantReg.from_formula(f"y ~ {terms}", data)
    assert cure in str(caught.value)


def test_formula_algebra_still_works(data):
    model = QuantReg.from_formula("y ~ (x + k + w)**2 - x:k - 1", data)
    assert set(model.exog_names) == {"x", "k", "w", "x:w", "k:w"}


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x*k - x:k", {"Intercept", "x", "k"}),
        ("(x + k):(x + k)", {"Intercept", "x", "k", "x:k"}),
        ("(x + k)*(x + k) - (1)", {"x", "k", "x:k"}),
        ("(x*k - x:k):w - 1", {"x:w", "k:w"}),
    ],
)
def test_algebra_that_loses_nothing_is_accepted(data, terms, names):
    assert set(QuantReg.from_formula(f"y ~ {terms}", data).exog_names) == names


def test_a_column_named_1_is_not_taken_for_the_intercept(data):
    data["1"] = data["x"]
    with pytest.raises(FormulaError, match=r"Q\('1'\)"):
        QuantReg.from_formula("y ~ `1` + k", data)
    assert len(QuantReg.from_formula("y ~ Q('1') + k", data).exog_names) == 3


def test_quantreg_refuses_instruments(data):
    with pytest.raises(FormulaError, match="IVQR"):
        QuantReg.from_formula("y ~ d | z", data)


@pytest.mark.parametrize("formula", ["y ~ d + k | z | x", "y ~ d + x | x", "y ~ C(g) | z"])
def test_too_few_instruments(data, formula):
    with pytest.raises(IdentificationError, match="Too few instruments"):
        IVQR.from_formula(formula, data)


def test_a_control_made_from_the_treatment_warns(data):
    with pytest.warns(DataWarning, match="'d:x' is made from the endogenous 'd'"):
        IVQR.from_formula("y ~ d | z | x + d:x", data)


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        (" + ".join(["x"] * 20_000), FormulaError, "limit is 50,000"),
        ("I(" * 21 + "x" + ")" * 21, FormulaError, "more than 20 deep"),
        (" * ".join(f"x{n}" for n in range(40)), FormulaError, "2,000 terms"),
        ("(" + " + ".join("abcdefghijkl") + ")**50", FormulaError, "2,000 terms"),
        ("C(x):C(w)", DataError, r"160,000 of them from 'C\(x\):C\(w\)'"),
        ("bs(x, df=100000000)", DataError, "2,000 columns"),
        ("poly(x, 100000000)", DataError, "2,000 columns"),
        ("poly(np.exp(x), 100000000)", DataError, "2,000 columns"),
    ],
    ids=range(8),
)
def test_limits_on_size(data, terms, error, message):
    with pytest.raises(error, match=message):
        QuantReg.from_formula(f"y ~ {terms}", data)


def test_too_many_cells_are_refused_before_they_are_allocated():
    rows = np.arange(400_000)
    with pytest.raises(DataError, match="500,000,000 cells"):
        QuantReg.from_formula("y ~ C(firm)", {"y": rows, "firm": rows % 1_500})


@pytest.mark.parametrize(
    ("formula", "as_control"),
    [
        ("y ~ d*x | z*x + w", "y ~ d + d:x | z + z:x | x + w"),
        ("y ~ d + x | z + x + w", "y ~ d | z | x + w"),
    ],
)
def test_an_instrument_that_may_be_meant_as_a_control_warns(data, formula, as_control):
    with pytest.warns(DataWarning, match="instruments, including 'w'") as caught:
        roles = IVQR.from_formula(formula, data).roles
    assert (roles.instruments[-1], roles.controls) == ("w", ["Intercept", "x"])
    as_read, other = re.findall(r"write (.*?)\.(?: |$)", str(caught[0].message))
    assert IVQR.from_formula(as_read, data).roles == roles
    assert other == as_control


@pytest.mark.parametrize("formula", ["y ~ d + x | z + z2 + x", "y ~ d*x | (z + z2)*x"])
def test_further_instruments_that_cannot_be_controls_are_silent(data, formula):
    assert IVQR.from_formula(formula, data).roles.instruments[:2] == ["z", "z2"]


@pytest.mark.parametrize(
    "formula", ["y ~ d*x | z*x | w", "y ~ d*x | z*x | x + w", "y ~ w + [d*x ~ z*x]"]
)
def test_a_term_that_instruments_itself_beside_a_treatment_is_a_control(data, formula):
    expected = (["d", "d:x"], ["z", "z:x"], ["Intercept", "x", "w"])
    assert IVQR.from_formula(formula, data).roles == expected


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ d | z | x + w**(0)",
        "y ~ d | z | (x + w)**0",
        "y ~ d | z | (x + w)**2**2",
        "y ~ d | z | 0*x + w",
        "y ~ d | z | x + w + 0:w",
        "y ~ d | z | x + w:(0)",
        "y ~ d | z | x %in% (0)",
        "y ~ d | z | (x - x):w",
        "y ~ d | z | (x - 1):w",
        "y ~ d | z | (0 + x)",
        "y ~ d | z | x + w - x**2",
        "y ~ d | z | x + ()",
        "y ~ d | z | x + ``",
        "y ~ d | z | x + {1}",
        "y | w ~ d | z",
        "(y - 1) ~ d | z",
        "(y + 1) ~ d | z",
    ],
)
def test_operators_that_would_lose_a_term_are_refused(data, formula):
    with pytest.raises(FormulaError):
        IVQR.from_formula(formula, data)


def test_a_variable_that_a_minus_sign_removes_is_reported(data):
    results = QuantReg.from_formula("y ~ x + w - w", data).fit()
    assert results.notes == ["Dropped by a minus sign in the formula: 'w'."]


@pytest.mark.parametrize("power", [5, 999])
def test_a_power_is_limited_by_its_terms_and_not_by_its_products(data, power):
    names = ["x", "w", "k", "z", "z2"]
    model = QuantReg.from_formula(f"y ~ ({' + '.join(names)})**{power}", data)
    subsets = {frozenset(each) for size in range(1, 6) for each in combinations(names, size)}
    assert len(model.exog_names) == 32
    assert {frozenset(name.split(":")) for name in model.exog_names[1:]} == subsets


@pytest.mark.parametrize(
    ("formula", "cure"),
    [("y ~ x + w | g", r"x \+ fe\(g\)"), ("y ~ x | g + k", r"fe\(g\) \+ fe\(k\)")],
)
def test_fixed_effects_after_a_bar_are_explained_to_a_model_without_instruments(formula, cure):
    with pytest.raises(FormulaError, match=f"{cure}.*IVQR"):
        parse(formula, exogenous=True)
