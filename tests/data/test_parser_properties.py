"""Properties of the formula parser, on seeded random strings."""

import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

from qtreg import IVQR, FormulaError, QtregError, QtregWarning, QuantReg
from qtreg.data.formulas.parts import parse

COLUMNS = ["va", "vb", "vc", "vd", "ve", "vg", "vk"]
FACTORS = [*COLUMNS, "C(vk)", "np.log(ve)", "I(va**2)", "`vb`", "{vc * vd}", "vd.diff().shift(1)"]
OPERATORS = ["+"] * 8 + ["-", "*", "*", ":", ":", "/", "%in%"]
PIECES = [
    *FACTORS,
    *"+-*/:^~|()[]{}`'\".,%\\#=<>&!@; \n\t\0é²\ud800",
    *["0", "1", "2", "0.5", "1e3", "**", "%in%", "**2", "**(0)", "(0)", "-1", "y", "lambda", "if"],
    *["I(", "C(", "Q(", "bs(", "poly(", "center(", "np.", "np", ".shift(", ".groupby(", "Sum"],
    *[".fillna(", ".where(", "np.where(", "df=", "levels=", "None", "'a'", "[0]", "[:5]", "()"],
]
PRIVATE = re.compile(r"\b_[A-Z]\w+|_qtreg|FactorValues|LayeredMapping|Evaluated|ContrastChoice")


def make_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (120, 6)), columns=["y", *COLUMNS[:5]])
    data.loc[7, "va"] = np.nan
    return data.assign(vg=rng.choice(list("ab"), 120), vk=rng.integers(0, 3, 120))


def random_terms(rng, atoms=FACTORS, depth=0):
    def operand():
        if depth > 1 or rng.random() < 0.75:
            return rng.choice(atoms)
        return f"({random_terms(rng, atoms, depth + 1)}){rng.choice(['', '', '', '**2'])}"

    further = (f" {rng.choice(OPERATORS)} {operand()}" for _ in range(rng.randrange(3)))
    return operand() + "".join(further)


def random_formula(rng):
    """Return a formula of any form, often with some damage."""
    form = rng.choice(["y ~ {}", "y ~ {}", "y ~ {} | {}", "y ~ {} | {} | {}", "y ~ {} + [{} ~ {}]"])
    atoms = FACTORS if rng.random() < 0.7 else [*FACTORS, "0", "1", "2"]
    text = form.format(*(random_terms(rng, atoms, rng.randrange(3)) for _ in range(3)))
    for _ in range(rng.choice([0, 0, 1, 1, 2, 5])):
        place = rng.randrange(len(text) + 1)
        text = text[:place] + rng.choice(PIECES) + text[place + rng.choice([0, 0, 1, 3]) :]
    return text


def build_or_refuse(formula, data):
    """Check both properties of one string, and return whether it gave a model."""
    model = IVQR if "|" in formula or formula.count("~") > 1 else QuantReg
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QtregWarning)
        try:
            design = model.from_formula(formula, data)._design
        except QtregError as error:
            assert not PRIVATE.search(str(error)) or PRIVATE.search(formula), formula
            return False
    dropped = [note.text for note in design.notes if re.search("^Dropped|and dropped", note.text)]
    account = " ".join([design.outcome, *design.terms, *design.instrument_names, *dropped])
    # A long list of dropped columns is cut short, and a comment names no variable.
    if " more " not in account and "#" not in formula:
        for name in set(re.findall(r"\w+", formula)).intersection(COLUMNS):
            assert name in account, formula
    return True


@pytest.mark.parametrize("seed", range(3))
def test_any_string_is_refused_or_gives_a_model_that_accounts_for_its_variables(seed):
    rng = random.Random(seed)
    data = make_data()
    built = [build_or_refuse(random_formula(rng), data) for _ in range(400)]
    assert 40 < sum(built) < 360


def test_terms_and_their_order_are_those_of_formulaic():
    rng = random.Random(0)
    compared = 0
    for _ in range(600):
        text = random_terms(rng, COLUMNS) + rng.choice(["", "", " - 1", " + 0"])
        try:
            parts = parse(f"y ~ {text}")
        except FormulaError:
            continue
        ours = ["1"] * parts.intercept + list(map(str, parts.controls))
        assert ours == list(map(str, Formula(text, _ordering="none"))), text
        compared += 1
    assert compared > 300


def test_the_three_part_form_that_is_shown_reads_back_the_same():
    rng = random.Random(0)
    compared = 0
    for _ in range(400):
        try:
            parts = parse(f"y ~ {random_terms(rng)} | {random_terms(rng)}")
        except FormulaError:
            continue
        if parts.instruments:
            again = parse(parts.explicit())
            assert (again.endogenous, again.instruments) == (parts.endogenous, parts.instruments)
            assert again.controls == parts.controls
            compared += 1
    assert compared > 100
