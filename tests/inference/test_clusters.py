import numpy as np
import pandas as pd
import pytest

import qtreg
from benchmarks.designs import chernozhukov_hansen as designs
from qtreg import IVQR
from qtreg.inference.clusters import Clusters
from tests.simulation import assert_rate, covers, replications


@pytest.fixture(scope="module")
def sample():
    return designs.shared_shocks(1000, np.random.default_rng(0))


@pytest.mark.slow
def test_clustered_intervals_cover_where_unclustered_ones_fail():
    fits = [IVQR.from_formula(*designs.shared_shocks(2000, rng)).fit() for rng in replications(300)]
    assert_rate(
        [covers(fit.get_robustcov_results("cluster", groups="g"), 1) for fit in fits], 0.92, 0.97
    )
    assert np.mean([covers(fit, 1) for fit in fits]) < 0.8


@pytest.mark.parametrize("step", [1, 7, 50, 1000])
def test_totals_in_blocks_equal_groupby(step):
    rng = np.random.default_rng(0)
    labels, values = pd.Series(rng.geometric(0.2, 300)), rng.normal(size=(300, 2))
    blocks = Clusters(labels, "g").totals(lambda rows: values[rows], len(values), 2**20 // step)
    totals = np.concatenate([block for _, block in blocks])
    np.testing.assert_allclose(totals, pd.DataFrame(values).groupby(labels, sort=False).sum())


def test_copies_within_a_cluster_add_no_information(sample):
    formula, data = sample
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g", "bandwidth": 0.3}}
    once, thrice = (
        IVQR.from_formula(formula, pd.concat([data] * k)).fit([0.3, 0.6], **options) for k in (1, 3)
    )
    pd.testing.assert_frame_equal(thrice.bse, once.bse, rtol=0.02)
    once, thrice = (
        each.get_robustcov_results("cluster", **options["cov_kwds"], small_sample=False)
        for each in (once, thrice)
    )
    pd.testing.assert_frame_equal(thrice.cov_params(), once.cov_params())


@pytest.mark.parametrize("form", ["name", "array", "shuffled series", "text"])
def test_groups_stay_aligned_when_rows_are_dropped(sample, form):
    formula, data = sample
    holed = data.assign(z=data.z.mask(data.index % 7 == 0), g=data.g.mask(data.index % 11 == 0))
    groups = {
        "name": "g",
        "array": holed.g.to_numpy(),
        "shuffled series": holed.g.sample(frac=1, random_state=0),
        "text": holed.g.map("group {}".format, na_action="ignore").tolist(),
    }[form]
    results = IVQR.from_formula(formula, holed).fit(cov_type="cluster", cov_kwds={"groups": groups})
    expected = IVQR.from_formula(formula, holed.dropna()).fit(
        cov_type="cluster", cov_kwds={"groups": "g"}
    )
    pd.testing.assert_frame_equal(results.to_frame(), expected.to_frame())
    assert results.resid.index.equals(holed.dropna().index)


def test_few_clusters_give_few_degrees_of_freedom_and_one_is_an_error(sample):
    results = IVQR.from_formula(*sample).fit()
    few = results.get_robustcov_results("cluster", groups=sample[1].g % 8)
    assert few.effective_df.max() <= 7 < results.effective_df.min()
    with pytest.raises(qtreg.DataError, match="only one cluster"):
        results.get_robustcov_results("cluster", groups=np.zeros(1000))
    with pytest.raises(qtreg.OptionError, match="needs cov_kwds"):
        results.get_robustcov_results("cluster")
