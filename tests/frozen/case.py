"""One frozen call: a fit, and perhaps something derived from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import qtreg
from tests.frozen.samples import fay_factors, trial

Q = [0.25, 0.5, 0.8]
EXACT = 1e-9
# PlugInIVQR refits its distribution regressions in single precision, for draws and replicates.
SINGLE_PRECISION = 1e-4
TEXTBOOK = {"small_sample": False}


@dataclass(frozen=True)
class Case:
    estimator: str
    formula: str
    sample: Callable = trial
    weights: str | None = None
    method: str = "fit"
    options: dict = field(default_factory=dict)
    derive: Callable | None = None
    tolerance: float = EXACT
    holds_digits: bool = True

    def fit(self, **options):
        """The same case with further options."""
        return replace(self, options=self.options | options)

    def call(self, method, **options):
        """The same model, with another method in place of ``fit`` and only these options."""
        return replace(self, method=method, options=options)

    def on(self, formula=None, sample=None, weights=None):
        """The same case with another formula, sample or weights."""
        given = {"formula": formula, "sample": sample, "weights": weights}
        return replace(self, **{name: value for name, value in given.items() if value})

    def then(self, derive):
        """The case that holds what a function makes of the results."""
        return replace(self, derive=derive)

    def in_single_precision(self):
        return replace(self, tolerance=SINGLE_PRECISION)

    def textbook(self):
        """The case without the small-sample correction, if its standard errors are analytic."""
        usual = "bootstrap" if self.estimator == "PlugInIVQR" else "robust"
        if self.options.get("cov_type", usual) in ("bootstrap", "replicate", "none"):
            return self
        return self.fit(cov_kwds=self.options.get("cov_kwds", {}) | TEXTBOOK)

    def without_digits(self):
        """The case whose texts are held but for their digits, since rounding decides one."""
        return replace(self, holds_digits=False)

    def warnings_only(self):
        """The case whose numbers are no estimates, so that only its warnings' words are held."""
        return self.then(lambda _: None).without_digits()

    def run(self):
        from_formula = getattr(qtreg, self.estimator).from_formula
        model = from_formula(self.formula, self.sample(), weights=self.weights)
        results = getattr(model, self.method)(**self.options)
        return results if self.derive is None else self.derive(results)


def cluster(groups="town"):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def bootstrap(reps=12, **options):
    return {"cov_type": "bootstrap", "cov_kwds": {"reps": reps, **options}}


def replicates(factors=None):
    factors = fay_factors() if factors is None else factors
    return {"cov_type": "replicate", "cov_kwds": {"weights": factors, "method": "fay", "rho": 0.5}}


QUANTREG = Case("QuantReg", "y ~ d + x + b").fit(q=Q)
IVQR = Case("IVQR", "y ~ d | z | x + b").fit(q=Q)
LOCATION_SCALE = Case("LocationScaleQR", "y ~ d | z | x + b").fit(q=Q)
PLUGIN = Case("PlugInIVQR", "y ~ d | z | x + b").fit(q=Q, cov_type="robust")
MISCLASSIFIED = Case("MisclassifiedIVQR", "y ~ report | z | x").fit(
    q=[0.4, 0.6], rates=(0.05, 0.05)
)
LOCAL_QTE = Case("LocalQTE", "y ~ d | z | x + b").fit(q=Q)
COMPLIER = Case("ComplierQuantReg", "y ~ d | z | x + b").fit(q=Q)
LATE = Case("LATE", "y ~ d | z | x + b")
