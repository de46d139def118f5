"""Frozen fits of bad data. A name with "warns" or "refuses" says what its fit is meant to draw."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from tests.frozen.case import (
    COMPLIER,
    IVQR,
    LATE,
    LOCAL_QTE,
    LOCATION_SCALE,
    MISCLASSIFIED,
    PLUGIN,
    QUANTREG,
    TEXTBOOK,
    bootstrap,
    cluster,
    replicates,
)
from tests.frozen.fits import ESTIMATORS, NEW_ROWS, PROFILES, conf_set
from tests.frozen.samples import (
    altered,
    fay_factors,
    many_instruments,
    offered_by,
    on_dask,
    panel,
    trial,
)

WEAK = partial(trial, strength=0.05)
# The bias that a missed curve is said to bring depends on the signs of residuals that are zero but
# for rounding, so these cases hold no digits in their texts.
CURVED = offered_by(
    lambda rows: expit(np.minimum(rows["x"] ** 2, 3) - 1), outcome=lambda rows: rows["x"] ** 2
)
CEILING = altered(y=lambda rows: rows["y"].clip(upper=11))
# The faults that every estimator is shown, whether or not they harm it.
COMMON = {
    "weak": WEAK,
    "ceiling": CEILING,
    "discrete": altered(y=lambda rows: rows["y"].round()),
    "heap": altered(y=lambda rows: rows["y"].mask((rows["y"] - 10.6).abs() < 0.3, 10.6)),
    "gap": altered(y=lambda rows: rows["y"] + 6 * (rows["y"] > rows["y"].median())),
    "rare_offer": offered_by(lambda rows: 0.03, size=803),
}


def on_every_estimator():
    for estimator, case in ESTIMATORS.items():
        for name, sample in COMMON.items():
            yield f"{estimator}-bad_data-{name}", case.on(sample=sample)
        yield f"{estimator}-bad_data-curve", case.on(sample=CURVED).without_digits()
        few = case.on(sample=altered(town=lambda rows: rows["town"] % 9))
        yield f"{estimator}-bad_data-few_clusters", few.fit(**cluster())
    for estimator, case in (("quantreg", QUANTREG), ("ivqr", IVQR)):
        for name, sample in COMMON.items():
            yield f"{estimator}-dask-bad_data-{name}", case.on(sample=on_dask(sample))
        yield f"{estimator}-dask-bad_data-curve", case.on(sample=on_dask(CURVED)).without_digits()
    for name in ("weak", "ceiling"):
        case = IVQR.on(sample=COMMON[name])
        yield f"ivqr-average_effect-warns-{name}", case.call("average_effect", points=9)
        yield f"ivqr-unconditional-warns-{name}", case.call("unconditional", points=9)
    for estimator in ("ivqr", "local_qte", "late"):
        yield (
            f"{estimator}-conf_set-warns-weak",
            ESTIMATORS[estimator].on(sample=WEAK).then(conf_set),
        )


def instruments():
    judges = IVQR.on("y ~ d | C(judge)", many_instruments).fit(q=0.5)
    yield "ivqr-warns-many_instruments", judges
    yield "location_scale-warns-many_instruments", LOCATION_SCALE.on(judges.formula, judges.sample)
    yield (
        "ivqr-warns-jackknife_before_clusters",
        judges.fit(instruments="jackknife").then(
            lambda res: res.get_robustcov_results("cluster", groups="town", **TEXTBOOK)
        ),
    )
    unreached = altered(
        2001,
        d=lambda rows: np.where(rows["u"] > 0.6, rows["noise"] > 0, rows["d"]) * 1,
        y=lambda rows: rows["d"] + rows["u"],
    )
    yield "ivqr-warns-weak_in_a_tail", IVQR.on("y ~ d | z", unreached).fit(q=[0.3, 0.9])
    yield "ivqr-notes-modest_first_stage", IVQR.on("y_dose ~ dose | I(s + 5 * x2) | x").fit(q=0.5)
    yield "ivqr-warns-weak_for_one_treatment", IVQR.on("y ~ dose + d | s + x2 | x").fit(q=0.5)
    at_edge = IVQR.fit(grid=np.linspace(2, 3, 5))
    yield "ivqr-warns-grid_edge", at_edge
    yield "ivqr-conf_band-warns-not_converged", at_edge.then(lambda res: res.conf_band())
    # This instrument moves the outcome and not the treatment, so no effect can explain it.
    useless = IVQR.on("I(y + 5 * b) ~ d | b | x").fit(q=[0.25, 0.8])
    yield "ivqr-warns-no_root", useless.warnings_only()
    yield "ivqr-dask-warns-no_root", useless.on(sample=on_dask(trial)).fit(q=0.8).warnings_only()

    yield (
        "ivqr-average_effect-refuses-no_root",
        useless.call("average_effect", points=9),
    )
    yield (
        "location_scale-warns-no_root",
        LOCATION_SCALE.on("y ~ d | I(cohort < 17) | x").warnings_only(),
    )


def functional_form():
    product = offered_by(
        lambda rows: expit(rows["x"] * rows["x2"]), outcome=lambda rows: rows["x"] * rows["x2"]
    )
    yield "ivqr-warns-product", IVQR.on("y ~ d | z | x + x2", product).without_digits()
    yield "late-warns-rejected_logit", LATE.on(sample=CURVED).fit(propensity="logit")
    yield "late-warns-rejected_known_score", LATE.fit(propensity=0.3)
    varying = altered(
        4001,
        y=lambda rows: 4 * rows["d"] * rows["x"] + rows["u"] * np.exp(rows["x"]),
    )
    yield "ivqr-warns-efficient_far_off", IVQR.on(sample=varying).fit(instruments="efficient")
    skewed = altered(2001, y=lambda rows: np.where(rows["d"], np.exp(rows["noise"]), rows["noise"]))
    exogenous = LOCATION_SCALE.on("y ~ d + x")
    yield "location_scale-warns-shape", exogenous.on(sample=skewed)
    fanning = altered(y=lambda rows: rows["u"] * np.exp(rows["x"]))
    yield "location_scale-warns-negative_scale", exogenous.on(sample=fanning)
    cauchy = altered(y=lambda rows: rows["d"] + rows["u"] / rows["noise"])
    yield "location_scale-warns-heavy_tails", exogenous.on(sample=cauchy)


def overlap():
    steep = offered_by(lambda rows: expit(3.5 * rows["x"]))
    yield "late-warns-trimmed_and_poor_overlap", LATE.on(sample=steep)
    yield "local_qte-warns-truncation", LOCAL_QTE.on(sample=steep).fit(truncate=5)
    yield "plugin-warns-poor_overlap", PLUGIN.on(sample=steep)
    apart = offered_by(lambda rows: expit(40 * rows["x"]))
    yield "late-warns-no_overlap", LATE.on(sample=apart).fit(propensity="logit", trim=0)
    yield "plugin-warns-no_overlap", PLUGIN.on(sample=apart).fit(method="rowwise")
    outlier = altered(y=lambda rows: rows["y"] + 500 * (rows.index == 7))
    yield "late-warns-dominant_row", LATE.on(sample=outlier)
    heavy = altered(
        w=lambda rows: 1 + 60 * (rows.index == 7), y=lambda rows: rows["y"] + 5 * (rows.index == 7)
    )
    yield "late-warns-heavy_row", LATE.on(sample=heavy, weights="w")
    yield (
        "late-warns-few_rows_in_an_arm",
        LATE.on("y ~ d | z", offered_by(lambda rows: rows.index < 7, 303, 4.0)),
    )
    # Newton's method reaches the optimum itself, where the default solver stops short of it.
    classifier = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    yield "late-warns-classifier", LATE.fit(propensity=classifier)
    yield "late-warns-close_pair", LATE.on("y ~ d | z + b | x")
    yield "late-warns-collinear_in_pair", LATE.on("y ~ d | z + z2 | x + I(x * (z == z2))")
    small = partial(trial, 203)
    wide = "y ~ d | z | bs(x, df=5) + bs(x2, df=5) + s + s2 + b + C(region)"
    yield "local_qte-warns-few_rows_for_logits", LOCAL_QTE.on(wide, small).fit(method="regression")
    yield (
        "plugin-warns-few_rows_in_a_cell",
        PLUGIN.on(wide, small).fit(method="rowwise", link="linear"),
    )
    yield "plugin-warns-few_rows_in_an_arm", PLUGIN.on(wide, small).fit(method="pooled")


def outcomes():
    floor = altered(y=lambda rows: rows["y"].clip(lower=10))
    yield "quantreg-warns-floor", QUANTREG.on(sample=floor)
    yield "quantreg-warns-mass", QUANTREG.on("y ~ b", COMMON["heap"]).fit(q=[0.5, 0.57])
    yield "quantreg-warns-extreme_quantile", QUANTREG.fit(q=[0.005, 0.5])
    yield "complier_quantreg-bad_data-extreme_quantile", COMPLIER.fit(q=[0.02, 0.5])
    skewed = altered(2001, y=lambda rows: np.exp(1.5 * rows["u"]) * (1 + 3 * rows["d"]))
    yield "ivqr-average_effect-warns-tails", IVQR.on("y ~ d | z", skewed).call("average_effect")
    centred = altered(y=lambda rows: rows["y"] - 10)
    yield (
        "ivqr-percentage_effect-warns-near_zero",
        IVQR.on(sample=centred).then(lambda res: res.percentage_effect(PROFILES)),
    )
    coded = QUANTREG.on(sample=CEILING).fit(censoring=(None, 11))
    yield "quantreg-censoring-warns-unidentified", coded.fit(q=[0.25, 0.9, 0.98])
    yield (
        "ivqr-censoring-warns-unidentified",
        IVQR.on(sample=CEILING).fit(q=[0.25, 0.95], censoring=(None, 11)),
    )
    beyond = altered(y=lambda rows: (rows["y"] + 20 * (rows["region"] == "west")).clip(upper=13))
    yield (
        "quantreg-censoring-warns-category_beyond",
        coded.on("y ~ d + x + C(region)", beyond).fit(q=0.3, censoring=(None, 13)),
    )


def standard_errors():
    unequal = altered(w=lambda rows: 1 / (1 + rows["town"]) ** 1.5)
    yield (
        "quantreg-warns-unequal_clusters",
        QUANTREG.on(sample=unequal, weights="w").fit(**cluster()),
    )
    by_town = offered_by(lambda rows: rows["town"] < 4)
    yield "ivqr-warns-few_clusters_in_an_arm", IVQR.on(sample=by_town).fit(**cluster())
    yield "late-warns-few_clusters_in_an_arm", LATE.on(sample=by_town).fit(**cluster())
    yield (
        "quantreg-warns-wald_test",
        QUANTREG.fit(q=[0.2, 0.35, 0.5, 0.65, 0.8], **cluster()).then(
            lambda res: res.wald_test("d = 0, x = 0, b = 0")
        ),
    )
    skewed = altered(
        103, x=lambda rows: np.exp(1.5 * rows["x"]), y=lambda rows: np.exp(rows["u"]) * rows["x"]
    )
    small = QUANTREG.on(sample=skewed)
    yield "quantreg-bad_data-erratic_kernel", small
    fitted = {"cov_kwds": {"density": "fitted"}}
    yield (
        "quantreg-warns-fits_cross",
        small.on("y ~ d + x + x2 + s + s2 + b").fit(q=[0.1, 0.9], **fitted),
    )
    lever = altered(103, x=lambda rows: rows["x"] + 300 * (rows.index == 7))
    yield (
        "quantreg-warns-fitted_density_inflated",
        QUANTREG.on("u ~ x", lever).fit(q=0.5, **fitted),
    )
    binary = altered(y=lambda rows: 1 * (rows["y"] > 12))
    yield "quantreg-warns-no_fitted_density", QUANTREG.on("y ~ b", binary).fit(q=0.3, **fitted)
    yield (
        "quantreg-warns-perfect_fit",
        QUANTREG.on("y ~ x", altered(y=lambda rows: 1 + 2 * rows["x"])),
    )
    rare = QUANTREG.on("y ~ d + x + rare", altered(rare=lambda rows: rows.index == 7)).fit(q=0.3)
    yield "quantreg-bootstrap-warns-failed_draws", rare.fit(**bootstrap(scheme="empirical"))
    yield "quantreg-replicate-warns-failed", rare.fit(**replicates(2 * fay_factors() - 1))
    yield "quantreg-replicate-warns-negative", QUANTREG.fit(**replicates(3 * fay_factors() - 2))
    yield (
        "quantreg-replicate-warns-wrong_average",
        QUANTREG.on(sample=unequal, weights="w").fit(**replicates()),
    )


def panels():
    within = QUANTREG.on("y ~ d + x + fe(firm)", partial(panel, 301, 7))
    yield "quantreg-fe-warns-short", within.fit(q=[0.1, 0.2]).then(without_effects)
    jackknife = {"bias_correction": "jackknife"}
    yield "quantreg-fe-warns-thin_halves", within.fit(q=0.2, **jackknife).then(without_effects)
    short = IVQR.on("y ~ d | z | x + fe(firm)", partial(panel, 301, 7)).fit(q=0.2)
    yield "ivqr-fe-warns-short", short.then(without_effects)
    yield "ivqr-fe-conf_set-warns-uncorrected", short.fit(**jackknife).then(conf_set)
    weak = IVQR.on("y ~ I(u + 0.3 * z > 0) | I(z > 0) | x + fe(firm)", partial(panel, 21, 11))
    yield (
        "ivqr-fe-warns-half_panels_fail",
        weak.fit(q=0.7, **jackknife).warnings_only(),
    )
    moments = LOCATION_SCALE.on(within.formula, partial(panel, 301, 2))
    yield "location_scale-fe-warns-pairs", moments.then(without_effects)
    yield (
        "location_scale-fe-specification_test-warns-short",
        moments.on(sample=partial(panel, 3001, 6)).then(lambda res: res.specification_test()),
    )
    usual = within.on(sample=panel)
    unseen = pd.DataFrame({"d": 0.0, "x": 0.0, "firm": [0, 999]})
    yield "quantreg-fe-warns-unseen_level", usual.then(lambda res: res.predict(unseen))
    yield "quantreg-fe-warns-absorbed", usual.on("y ~ d + quality + fe(firm)")
    yield "quantreg-fe-notes-singletons", usual.on(sample=lambda: panel().iloc[18:])


def without_effects(results):
    return {
        "estimates": results.to_frame()[["estimate", "std_error"]],
        "summary": str(results.summary()),
    }


def plugin():
    yield (
        "plugin-warns-rowwise_bias",
        PLUGIN.on(sample=partial(trial, strength=0.6)).fit(method="rowwise"),
    )
    stripes = offered_by(lambda rows: 0.5 + 0.4 * np.sign(rows["x"] * rows["x2"] * rows["s"]), 4001)
    yield "late-warns-no_score_fits", LATE.on("y ~ d | z | x + x2 + s", stripes)
    yield (
        "plugin-warns-pooled_score",
        PLUGIN.on("y ~ d | z | x + x2 + s", stripes).fit(method="pooled"),
    )
    selected = altered(
        6001,
        sorting=lambda rows: 2 * rows["u"] * (np.sign(rows["x"]) + np.sign(rows["x2"])),
        d=lambda rows: 1 * (2 * rows["z"] - 1 + rows["sorting"] + 0.3 * rows["noise"] > 0),
        y=lambda rows: rows["d"] + rows["u"],
    )
    yield (
        "plugin-warns-pooled_selection",
        PLUGIN.on("y ~ d | z | x + x2", selected).fit(method="pooled"),
    )
    direct = altered(2001, 0.8, y=lambda rows: rows["y"] + 3 * rows["z"])
    yield "plugin-warns-full_rank", PLUGIN.on("y ~ d | z", direct)
    unmoved = altered(
        2001, d=lambda rows: np.where(rows["b"], rows["d"], rows["noise"] > rows["z"] / 5) * 1
    )
    yield "plugin-warns-unmoved_rows", PLUGIN.on(sample=unmoved).fit(method="rowwise")
    yield "plugin-warns-coarse_grid", PLUGIN.fit(grid=[9, 10.5, 12])
    yield (
        "plugin-conditional-warns-out_of_range",
        PLUGIN.then(lambda res: res.conditional({"x": [6.0], "b": [0]})),
    )
    yield (
        "plugin-specification_test-warns-clusters",
        PLUGIN.fit(grid=10, **cluster()).then(lambda res: res.specification_test(reps=20)),
    )


def misreporting():
    one = MISCLASSIFIED.fit(q=0.4)
    yield "misclassified-warns-rates_ruled_out", one.fit(rates=(0.4, 0.05))
    yield (
        "misclassified-identified_set-warns-unbounded",
        one.on(sample=partial(trial, strength=0))
        .fit(q=0.2, rates=(0.3, 0.3))
        .then(lambda res: res.identified_set()),
    )
    invalid = altered(y=lambda rows: rows["y"] + 2 * rows["z2"])
    yield "misclassified-warns-empty_set", one.on("y ~ report | z + z2 | x", invalid)
    bent = altered(2001, y=lambda rows: rows["u"] * (0.2 + 3 * rows["d"]))
    yield (
        "misclassified-warns-probit",
        one.on(sample=bent).fit(q=0.25, rates=(0.1, 0.1), method="probit"),
    )
    for name, second in {
        "uninformative": lambda rows: rows["b"],
        "related": lambda rows: rows["report"] * rows["z"] + (1 - rows["z"]) * (1 - rows["d"]),
        "missing": lambda rows: rows["second"].where(rows["b"] == 1),
    }.items():
        yield (
            f"misclassified-warns-second_measurement_{name}",
            one.on(sample=altered(second=second)).fit(rates=None, second_measurement="second"),
        )
    yield (
        "late-unconfoundedness_test-warns-violations",
        LATE.then(lambda res: res.unconfoundedness_test(drop_violations=True)),
    )
    yield (
        "late-unconfoundedness_test-refuses-two_sided",
        LATE.then(lambda res: res.unconfoundedness_test()),
    )
    yield (
        "late-unconfoundedness_table-warns-subgroup",
        LATE.on("y ~ taken | z | x", altered(part=lambda rows: rows.index < 5)).then(
            lambda res: res.unconfoundedness_table("part")
        ),
    )


def reading():
    median = QUANTREG.fit(q=0.5)
    labelled = median.on("y ~ d + label")
    labels = {
        "numbers_as_text": lambda rows: rows["x"].round(3).astype(str),
        "ordered_numbers": lambda rows: pd.Categorical(rows["town"] % 3, ordered=True),
        "labels_alike": lambda rows: rows["region"].where(rows["b"] == 1, "East"),
        "rare_labels": lambda rows: np.where(
            rows.index == 7, "?", np.where(rows["b"], "yes", "no")
        ),
        "constant": lambda rows: 1.0,
        "collinear": lambda rows: 2 * rows["d"],
    }
    for name, label in labels.items():
        yield f"quantreg-warns-{name}", labelled.on(sample=altered(label=label))
    incomplete = altered(label=lambda rows: rows["x"].where(rows["town"] > 2))
    yield "quantreg-notes-missing_values", labelled.on(sample=incomplete)
    names = altered(103, label=lambda rows: "person " + (rows.index // 2).astype(str))
    yield (
        "quantreg-warns-many_labels",
        labelled.on(sample=names).fit(cov_type="none").then(lambda res: res.nobs),
    )
    yield "ivqr-warns-constant_control", IVQR.on("y ~ d | z | x + C(one)", altered(one=1.0))
    yield "ivqr-warns-two_part_formula", IVQR.on("y ~ d + x | z + x + b")
    yield "ivqr-warns-endogenous_control", IVQR.on("y ~ d | z | x + d:x").without_digits()
    colours = altered(d=lambda rows: np.where(rows["d"], "red", "blue"))
    yield "late-warns-unordered_labels", LATE.on(sample=colours)
    yield "late-warns-three_valued_instrument", LATE.on("y ~ d | I(z + z2) | x")
    arms = altered(
        arm=lambda rows: pd.Categorical.from_codes(
            rows["z"] + rows["z2"], ["low", "mid", "high"], ordered=True
        )
    )
    yield (
        "late-warns-three_labelled_arms",
        LATE.on("y ~ d | arm | x", arms),
    )
    yield (
        "quantreg-warns-term_depends_on_rows",
        median.on("y ~ d + I(x - x.mean())").then(lambda res: res.predict(NEW_ROWS)),
    )


def refusals():
    within = IVQR.on("y ~ d | z | x + fe(firm)", panel)
    coded = IVQR.on(sample=CEILING).fit(censoring=(None, 11))
    yield "ivqr-refuses-fe-gel", within.fit(method="gel")
    yield "ivqr-refuses-fe-efficient", within.fit(instruments="efficient")
    yield "ivqr-refuses-fe-average_effect", within.call("average_effect")
    yield "ivqr-refuses-censoring-smooth", coded.fit(method="smooth")
    yield "ivqr-refuses-beyond_the_limit", IVQR.fit(censoring=(None, 11))
    yield "ivqr-refuses-jackknife_without_fe", IVQR.fit(bias_correction="jackknife")
    yield "ivqr-refuses-fitted_density", IVQR.fit(cov_kwds={"density": "fitted"})
    yield "ivqr-refuses-too_few_instruments", IVQR.on("y ~ d + dose | z | x")
    yield "ivqr-refuses-misspelt_keyword", IVQR.fit(cov_typ="iid")
    yield "quantreg-refuses-one_cluster", QUANTREG.on(sample=altered(town=0)).fit(**cluster())
    yield "quantreg-refuses-quantile", QUANTREG.fit(q=50)
    yield "quantreg-refuses-placebo", QUANTREG.then(lambda res: res.placebo())
    yield (
        "quantreg-refuses-fe-fitted_density",
        QUANTREG.on("y ~ d + fe(firm)", panel).fit(cov_kwds={"density": "fitted"}),
    )
    yield "plugin-refuses-qr-robust", PLUGIN.fit(distribution="qr")
    yield "local_qte-refuses-continuous_treatment", LOCAL_QTE.on("y ~ dose | z | x")
    yield "local_qte-refuses-censoring", LOCAL_QTE.fit(censoring=(None, 20))


GROUPS = (
    on_every_estimator,
    instruments,
    functional_form,
    overlap,
    outcomes,
    standard_errors,
    panels,
    plugin,
    misreporting,
    reading,
    refusals,
)
