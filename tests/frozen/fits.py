"""Frozen fits of sound data. A name is the estimator, and then the features that it uses."""

from functools import partial

import numpy as np
import pandas as pd

from qtreg.smoothers import LocalPolynomial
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
    Q,
    bootstrap,
    cluster,
    replicates,
)
from tests.frozen.samples import altered, fay_factors, on_dask, panel, tall, trial

ESTIMATORS = {
    "quantreg": QUANTREG,
    "ivqr": IVQR,
    "location_scale": LOCATION_SCALE,
    "plugin": PLUGIN,
    "misclassified": MISCLASSIFIED,
    "local_qte": LOCAL_QTE,
    "complier_quantreg": COMPLIER,
    "late": LATE,
}
COVARIANCES = {
    "robust": {"cov_type": "robust"},
    "iid": {"cov_type": "iid"},
    "cluster": cluster(),
    "two_way": cluster(["town", "cohort"]),
    "replicate": replicates(),
    "bootstrap": bootstrap(),
    "cluster_bootstrap": bootstrap(groups="town"),
}
NEW_ROWS = pd.DataFrame({"d": [0, 1], "x": [-0.5, 1.0], "b": [1, 0]})
PROFILES = NEW_ROWS[["x", "b"]]
PLUG_IN = LocalPolynomial(bandwidth="plugin")
SEVERAL_INSTRUMENTS = "y_dose ~ dose | s + s2 | x + b"
TWO_TREATMENTS = "I(y_dose + d) ~ dose + d | s + z | x"


def every_covariance():
    for estimator, case in ESTIMATORS.items():
        for name, options in COVARIANCES.items():
            refits = options["cov_type"] in ("bootstrap", "replicate")
            fit = case.fit(**options)
            yield (
                f"{estimator}-{name}",
                fit.in_single_precision() if refits and case is PLUGIN else fit,
            )
        yield f"{estimator}-weights", case.on(weights="w")
        yield f"{estimator}-weights-cluster", case.on(weights="w").fit(**cluster())
        yield f"{estimator}-no_covariance", case.fit(cov_type="none")
        yield f"{estimator}-fe", case.on(case.formula + " + fe(region)")
        if case is not MISCLASSIFIED:
            yield (
                f"{estimator}-get_robustcov_results",
                case.then(
                    lambda res: res.get_robustcov_results("cluster", groups="town", **TEXTBOOK)
                ),
            )
        if estimator not in ("misclassified", "quantreg"):
            yield f"{estimator}-placebo", case.then(lambda res: res.placebo(reps=10))
        if estimator not in ("misclassified", "late"):
            yield f"{estimator}-bands_and_tests", case.then(bands_and_tests)
        if estimator not in ("misclassified", "late", "quantreg"):
            yield (
                f"{estimator}-ks_test-exogeneity",
                case.then(lambda res: res.ks_test("exogeneity")),
            )


def bands_and_tests(results):
    return {
        "conf_band": results.conf_band("d"),
        **{null: results.ks_test(null, "d") for null in ("no_effect", "constant", "nonpositive")},
        "cvm": results.ks_test("constant", "d", statistic="cvm"),
        "wald_test": results.wald_test("d[0.25] = d[0.8]"),
        "f_test": results.f_test("d = 1"),
        "t_test": results.t_test("d[0.25] = d[0.8]").to_frame(),
    }


def linear_models():
    for estimator in ("quantreg", "ivqr", "location_scale", "complier_quantreg"):
        case = ESTIMATORS[estimator]
        yield f"{estimator}-get_prediction", case.then(predictions)
        yield (
            f"{estimator}-percentage_effect",
            case.then(lambda res: res.percentage_effect(PROFILES, treatment="d")),
        )
    for estimator, case in (("quantreg", QUANTREG), ("ivqr", IVQR)):
        yield f"{estimator}-one_quantile", case.fit(q=0.3)
        yield f"{estimator}-hc1", case.fit(cov_type="HC1")
        yield f"{estimator}-weights-iid", case.on(weights="w").fit(cov_type="iid")
        yield f"{estimator}-weights-bootstrap", case.on(weights="w").fit(**bootstrap())
        yield f"{estimator}-splines", case.on(case.formula + " + bs(x2, df=4) + C(region)")
        yield f"{estimator}-dummies", case.on(case.formula + " + C(cohort)").then(treatment_only)
        for name in ("robust", "two_way", "bootstrap"):
            yield (
                f"{estimator}-conf_band-all_terms-{name}",
                case.fit(**COVARIANCES[name]).then(lambda res: res.conf_band("all")),
            )
        for kernel, rule in (("gaussian", "hsheather"), ("biweight", "bofinger"), ("epa", 0.5)):
            options = {"kernel": kernel, "bandwidth": rule}
            yield f"{estimator}-kernel-{kernel}", case.fit(cov_kwds=options)
    for scheme in ("empirical", "m_out_of_n", "subsampling"):
        yield f"quantreg-bootstrap-{scheme}", QUANTREG.fit(**bootstrap(scheme=scheme))
    yield "quantreg-two_way-bootstrap", QUANTREG.fit(**bootstrap(groups=["town", "cohort"]))
    yield (
        "quantreg-bootstrap-percentile",
        QUANTREG.fit(**bootstrap(50)).then(lambda res: res.conf_int(method="percentile")),
    )
    yield "quantreg-fitted_density", QUANTREG.fit(cov_kwds={"density": "fitted"})
    yield (
        "quantreg-fitted_density-weights-cluster",
        QUANTREG.on(weights="w").fit(
            cov_type="cluster", cov_kwds={"density": "fitted", "groups": "town"}
        ),
    )
    yield (
        "quantreg-statsmodels_options",
        QUANTREG.fit(vcov="iid", kernel="gau", bandwidth="chamberlain"),
    )


def predictions(results):
    return {
        "predict": results.predict(NEW_ROWS, rearrange=True),
        "get_prediction": results[0.8].get_prediction(NEW_ROWS).summary_frame(),
        "resid": results.resid.iloc[:3],
    }


def treatment_only(results):
    return {"estimates": results.params.loc["d"], "covariance": results.cov_params("d")}


def conf_set(results):
    return results.conf_set()


def ivqr_variants():
    several = IVQR.on(SEVERAL_INSTRUMENTS)
    two = IVQR.on(TWO_TREATMENTS)
    for instruments in ("projected", "all", "efficient", "jackknife"):
        case = several.fit(instruments=instruments)
        yield f"ivqr-instruments_{instruments}", case
        yield (
            f"ivqr-instruments_{instruments}-weights-cluster",
            case.on(weights="w").fit(**cluster()),
        )
        yield f"ivqr-instruments_{instruments}-bootstrap", case.fit(q=0.3, **bootstrap(6))
    for name, options in {
        "smooth": {"method": "smooth"},
        "smooth-cluster": {"method": "smooth", "bandwidth": 0.4, **cluster()},
        "smooth-bootstrap": {"method": "smooth", **bootstrap(6)},
        "gel_el": {"method": "gel"},
        "gel_et": {"method": "gel", "gel_type": "et"},
        "gel_cue": {"method": "gel", "gel_type": "cue"},
        "grid": {"grid": np.linspace(0, 1, 26)},
    }.items():
        yield f"ivqr-{name}", several.fit(**options)
    yield "ivqr-two_treatments", two
    yield "ivqr-two_treatments-weights-cluster", two.on(weights="w").fit(**cluster())
    yield (
        "ivqr-two_treatments-bootstrap",
        two.on("y_dose ~ dose + dose:b | s + s:b | x + b").fit(q=0.3, **bootstrap(6)),
    )
    yield "ivqr-interaction", IVQR.on("y ~ d + d:b | z + z:b | x + b")
    yield (
        "ivqr-two_treatments-conf_set",
        two.fit(q=0.3).then(lambda res: res.conf_set().test([0.4, 1.0])),
    )
    for name in ("robust", "cluster", "two_way", "replicate"):
        options = {"q": 0.3, **COVARIANCES[name]}
        yield f"ivqr-conf_set-{name}", IVQR.fit(**options).then(conf_set)
        yield f"ivqr-conf_set-several_instruments-{name}", several.fit(**options).then(conf_set)
        yield f"ivqr-overid_test-{name}", several.fit(**options).then(lambda res: res.overid_test())
    yield "ivqr-conf_set-weights", IVQR.on(weights="w").then(conf_set)
    for name in ("robust", "cluster", "replicate", "bootstrap"):
        options = {"points": 9, **COVARIANCES[name]}
        case = IVQR.on("y_dose ~ dose | s | x") if name == "replicate" else IVQR
        yield f"ivqr-average_effect-{name}", case.call("average_effect", **options)
        yield (
            f"ivqr-unconditional-{name}",
            case.call("unconditional", q=Q, values=(0, 1), **options),
        )
    yield "ivqr-average_effect-trim-weights", IVQR.on(weights="w").call("average_effect", trim=0.1)
    yield "ivqr-unconditional-weights", several.on(weights="w").call("unconditional", values=(0, 1))
    yield (
        "ivqr-percentage_effect-logged-bootstrap",
        IVQR.on("np.log(y) ~ d | z | x + b")
        .fit(**bootstrap())
        .then(lambda res: res.percentage_effect(PROFILES)),
    )
    yield "ivqr-placebo-cluster", several.fit(q=0.3, **cluster()).then(lambda res: res.placebo(10))
    yield "ivqr-placebo-bootstrap", IVQR.fit(q=0.3, **bootstrap()).then(lambda res: res.placebo(10))


def panels():
    models = {
        "quantreg": QUANTREG.on("y ~ d + x + fe(firm)", panel),
        "ivqr": IVQR.on("y ~ d | z | x + fe(firm)", panel),
        "location_scale": LOCATION_SCALE.on("y ~ d + x + fe(firm)", panel),
    }
    for estimator, one in models.items():
        two = one.on(one.formula + " + fe(year)")
        for name, case in {
            "one_factor": one,
            "one_factor-iid": one.fit(cov_type="iid"),
            "one_factor-cluster": one.fit(**cluster("firm")),
            "one_factor-replicate": one.fit(q=0.3, **replicates(fay_factors(779))),
            "one_factor-cluster_bootstrap": one.fit(q=0.3, **bootstrap(6, groups="firm")),
            "one_factor-jackknife": one.fit(bias_correction="jackknife"),
            "two_factors": two,
            "one_factor-weights": one.on(weights="firm_w"),
            "two_factors-weights": two.on(weights="firm_w"),
            # Rounding orders a group's rows on the fit. If their weights differ, errors move.
            "two_factors-row_weights": two.on(weights="w").then(lambda res: res.params),
            "two_factors-two_way": two.fit(**cluster(["firm", "year"])),
            "two_factors-jackknife-cluster": two.fit(
                q=0.3, bias_correction="jackknife", **cluster("firm")
            ),
        }.items():
            yield f"{estimator}-fe-{name}", case
    ivqr = models["ivqr"].fit(q=0.3)
    several = ivqr.on("y ~ d | z + z2 | x + fe(firm)")
    yield "ivqr-fe-smooth", ivqr.fit(method="smooth")
    yield "ivqr-fe-instruments_all", several.fit(instruments="all")
    yield "ivqr-fe-instruments_jackknife", several.fit(instruments="jackknife")
    yield "ivqr-fe-conf_set", ivqr.then(conf_set)
    yield "ivqr-fe-overid_test", several.then(lambda res: res.overid_test())
    yield "ivqr-fe-placebo", ivqr.then(lambda res: res.placebo(reps=10))
    yield (
        "location_scale-fe-specification_test",
        models["location_scale"].then(lambda res: res.specification_test()),
    )


def censored():
    coded = altered(y=lambda rows: rows["y"].clip(upper=12))
    by_row = altered(
        top=lambda rows: 12 + rows["b"], y=lambda rows: rows["y"].clip(8.5, rows["top"])
    )
    for estimator, plain in (("quantreg", QUANTREG), ("ivqr", IVQR)):
        case = plain.on(sample=coded).fit(q=[0.25, 0.6], censoring=(None, 12))
        for name in ("robust", "cluster", "replicate", "bootstrap"):
            yield f"{estimator}-censoring-{name}", case.fit(**COVARIANCES[name])
        yield f"{estimator}-censoring-weights", case.on(weights="w")
        yield f"{estimator}-censoring-fe", case.on(case.formula + " + fe(region)")
        yield f"{estimator}-censoring-by_row", case.on(sample=by_row).fit(censoring=(8.5, "top"))
    yield "ivqr-censoring-conf_set", case.then(conf_set)


def location_scale_variants():
    exogenous = LOCATION_SCALE.on("y ~ d + x + b")
    yield "location_scale-exogenous", exogenous
    yield "location_scale-exogenous-weights-cluster", exogenous.on(weights="w").fit(**cluster())
    yield "location_scale-several_instruments", LOCATION_SCALE.on(SEVERAL_INSTRUMENTS)
    yield "location_scale-two_treatments", LOCATION_SCALE.on(TWO_TREATMENTS)
    for name, case in (("exogenous", exogenous), ("cluster", LOCATION_SCALE.fit(**cluster()))):
        yield (
            f"location_scale-specification_test-{name}",
            case.then(lambda res: res.specification_test()),
        )


def potential_outcomes():
    for estimator, case in (("plugin", PLUGIN), ("local_qte", LOCAL_QTE)):
        for name in (
            "mean",
            "gini",
            "interdecile_ratio",
            "quantile",
            "lorenz",
            "generalized_lorenz",
        ):
            yield f"{estimator}-functional-{name}", case.then(partial(functional, name))
        yield f"{estimator}-functional-cdf", case.then(lambda res: res.functional("cdf", [10, 11]))
        yield f"{estimator}-cdf", case.then(lambda res: res.cdf([9.5, 10.5, 11.5]))
        yield (
            f"{estimator}-functional-mean-weights-cluster",
            case.on(weights="w").fit(**cluster()).then(partial(functional, "mean")),
        )
        drawn = case.fit(**bootstrap())
        drawn = drawn.in_single_precision() if case is PLUGIN else drawn
        yield (
            f"{estimator}-functional-callable-bootstrap",
            drawn.then(partial(functional, lambda outcome: outcome.std())),
        )
        yield f"{estimator}-bands_and_tests-bootstrap", drawn.then(bands_and_tests)


def functional(which, results):
    return results.functional(which)


def plugin_variants():
    for method in ("rowwise", "pooled"):
        case = PLUGIN.fit(method=method)
        yield f"plugin-{method}-weights-cluster", case.on(weights="w").fit(**cluster())
        yield f"plugin-{method}-probit", case.fit(link="probit", grid=40)
        yield f"plugin-{method}-conditional", case.then(lambda res: res.conditional(PROFILES))
    yield "plugin-pooled", PLUGIN.fit(method="pooled")
    yield (
        "plugin-pooled-bootstrap",
        PLUGIN.fit(method="pooled", **bootstrap()).in_single_precision(),
    )
    yield "plugin-linear", PLUGIN.fit(link="linear")
    yield "plugin-qr-bootstrap", PLUGIN.fit(distribution="qr", **bootstrap(4)).in_single_precision()
    yield "plugin-no_controls", PLUGIN.on("y ~ d | z")
    yield "plugin-one_sided", PLUGIN.on("y ~ taken | z | x")
    yield "plugin-conditional-at", PLUGIN.then(lambda res: res.conditional(PROFILES).at(1))
    several = PLUGIN.on("y ~ d | z + z2 | x")
    yield "plugin-several_instruments", several
    yield "plugin-overid_test", several.then(lambda res: res.overid_test())
    yield (
        "plugin-specification_test",
        PLUGIN.fit(grid=20).then(lambda res: res.specification_test(reps=20)),
    )


def complier_variants():
    for method in ("positive", "regression", "propensity_matching", "doubly_robust"):
        yield f"local_qte-{method}", LOCAL_QTE.fit(method=method)
        yield (
            f"local_qte-{method}-treated-weights-cluster",
            LOCAL_QTE.on(weights="w").fit(method=method, estimand="treated", **cluster()),
        )
    yield "local_qte-treated", LOCAL_QTE.fit(estimand="treated")
    yield "local_qte-truncate", LOCAL_QTE.fit(truncate=3)
    yield "local_qte-exogenous", LOCAL_QTE.on("y ~ d | d | x + b")
    yield "local_qte-doubly_robust-bootstrap", LOCAL_QTE.fit(method="doubly_robust", **bootstrap(4))
    yield "complier_quantreg-inverse", COMPLIER.fit(weighting="inverse")
    yield "complier_quantreg-projection", COMPLIER.fit(projection="poly(y, 3) + x")
    for estimator in ("local_qte", "complier_quantreg", "late"):
        case = ESTIMATORS[estimator]
        yield f"{estimator}-trim", case.fit(trim=0.35)
        yield f"{estimator}-several_instruments", case.on("y ~ d | z + z2 | x")
        yield f"{estimator}-propensity_local_linear", case.fit(propensity="local_linear")
    for estimator in ("local_qte", "late"):
        for name in ("robust", "cluster", "replicate"):
            case = ESTIMATORS[estimator].fit(**COVARIANCES[name])
            yield f"{estimator}-conf_set-{name}", case.then(conf_set)
    for score in ("logit", "probit", "linear", "balancing", "constant", "series", "local_logit"):
        yield f"late-propensity_{score}", LATE.fit(propensity=score)
    yield "late-propensity_cells", LATE.on("y ~ d | z | b + C(region)").fit(propensity="cells")
    yield "late-propensity_known", LATE.on("y ~ d | z").fit(propensity=0.5)
    yield "late-unnormalized", LATE.fit(normalize=False)
    for method in ("ipw", "imputation", "doubly_robust"):
        yield f"late-{method}-latt", LATE.fit(method=method, estimand="latt")
        yield f"late-{method}-weights", LATE.on(weights="w").fit(method=method)
    yield "late-plugin_bandwidths", LATE.on("y ~ d | z | x").fit(method="auto", propensity=PLUG_IN)
    one_sided = LATE.on("y ~ taken | z | x + b")
    for name in ("robust", "cluster", "bootstrap"):
        yield (
            f"late-unconfoundedness_test-{name}",
            one_sided.fit(**COVARIANCES[name]).then(lambda res: res.unconfoundedness_test()),
        )
    yield (
        "late-unconfoundedness_table",
        one_sided.then(lambda res: res.unconfoundedness_table("region")),
    )


def misclassified_variants():
    one = MISCLASSIFIED.fit(q=0.4)
    yield "misclassified-bounded_rates", one.fit(rates=None)
    yield "misclassified-probit", one.fit(method="probit")
    yield "misclassified-second_measurement", one.fit(rates=None, second_measurement="second")
    yield "misclassified-several_instruments", one.on("y ~ report | z + z2 | x")
    ranged = one.fit(rates=((0, 0.1), (0, 0.1)))
    yield "misclassified-sensitivity", ranged.then(lambda res: res.sensitivity())
    yield (
        "misclassified-identified_set",
        ranged.then(lambda res: res.identified_set()),
    )
    yield "misclassified-reduced_form", MISCLASSIFIED.then(lambda res: res.reduced_form)
    yield (
        "misclassified-no_effect_test",
        MISCLASSIFIED.then(lambda res: res.reduced_form.no_effect_test()),
    )


def large_data():
    frame = on_dask(trial)
    for estimator, in_memory in (("quantreg", QUANTREG), ("ivqr", IVQR)):
        case = in_memory.on(sample=frame)
        for name in ("robust", "iid", "cluster", "two_way", "bootstrap"):
            yield f"{estimator}-dask-{name}", case.fit(**COVARIANCES[name])
        yield f"{estimator}-dask-weights", case.on(weights="w")
    several = IVQR.on(SEVERAL_INSTRUMENTS, frame).fit(q=0.3)
    yield "ivqr-dask-two_treatments", several.on(TWO_TREATMENTS)
    yield "ivqr-dask-conf_set", case.fit(q=0.3).then(conf_set)
    yield "ivqr-dask-overid_test", several.then(lambda res: res.overid_test())
    yield "ivqr-dask-censoring", case.fit(censoring=(None, 20))
    yield "quantreg-dask-fe", QUANTREG.on("y ~ d + fe(town)", frame)
    yield "quantreg-dask-replicate", QUANTREG.on(sample=frame).fit(**replicates())
    yield "late-dask", LATE.on(sample=frame)
    # More rows than the pilot sample holds, so that the passes have to close in on the fit.
    yield "ivqr-dask-beyond_pilot", IVQR.on(sample=on_dask(partial(trial, 150_001))).fit(q=0.3)
    yield "ivqr-tall", IVQR.on("y ~ d | z | x", tall).fit(q=[0.3, 0.7])
    yield "quantreg-tall-weights", QUANTREG.on("y ~ d + x", tall, "w").fit(q=[0.3, 0.7])


GROUPS = (
    every_covariance,
    linear_models,
    ivqr_variants,
    panels,
    censored,
    location_scale_variants,
    potential_outcomes,
    plugin_variants,
    complier_variants,
    misclassified_variants,
    large_data,
)
