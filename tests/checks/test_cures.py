"""Advice names only options and estimators that accept the model."""

import warnings
from dataclasses import replace

import pytest

import qtreg
from qtreg.models.features import cured_options
from tests.frozen import faults

FAULTS = {
    name: case
    for group in faults.GROUPS
    for name, case in group()
    if "refuses" not in name and case.derive is None
}


def follow(case, cure):
    cured = replace(case, options=cured_options(case.options, cure))
    if cure.estimator is not None:
        cured = replace(cured, estimator=cure.estimator, method="fit")
    if cure.estimator not in (None, "LATE"):
        cured = cured.fit(q=case.options.get("q", 0.5))
    if cured.options.get("cov_type") == "bootstrap":
        cured = cured.fit(cov_kwds=cured.options["cov_kwds"] | {"reps": 4})
    results = cured.run()
    return results if cure.member is None else getattr(results, cure.member)()


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_every_cure_that_a_fit_offers_can_be_followed(name):
    case = FAULTS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qtreg.QtregWarning)
        try:
            record = case.run()._record
        except qtreg.QtregError:
            pytest.skip("these data are refused, and so get no advice")
        notes = (*record.description.notes, *getattr(record, "cov_notes", ()))
        cures = {cure.text: cure for note in notes for cure in note.cures}
        for cure in cures.values():
            if cure.estimator or cure.options or cure.member:
                assert follow(case, cure) is not None
