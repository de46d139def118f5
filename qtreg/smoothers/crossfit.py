"""A scikit-learn classifier as the propensity score, never predicting rows that it has seen."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_integer
from qtreg._typing import FloatArray, IntArray
from qtreg.errors import DataError, OptionError
from qtreg.smoothers.base import PropensityScore, Smoother, strict_options, varying_columns
from qtreg.smoothers.series import Polynomials, SeriesLogit, SeriesRegression


@strict_options
@dataclass(frozen=True)
class CrossFitted(Smoother):
    """A classifier that predicts each fold of the rows from the others.

    Parameters
    ----------
    classifier
        A scikit-learn classifier or pipeline with ``predict_proba``. It is copied, not changed.
    folds : int
        The number of folds, which are balanced in the instrument.
    seed : int
        Seeds the folds, and the classifier unless it has a ``random_state`` of its own.

    See Also
    --------
    SeriesLogit : A flexible score that weighting estimates may rest on alone.
    qtreg.LATE.fit, qtreg.LocalQTE.fit : The fits that have a doubly robust method.

    Notes
    -----
    The score of a row in fold k is the estimate of P(Z = 1 | X) from the rows outside fold k, so a
    classifier that overfits cannot reproduce the row's own instrument. Regressions of the outcome
    use a quadratic in the controls, or a higher degree that Akaike's criterion chooses.

    Standard errors treat the classifier as a consistent nonparametric estimate. Its bias passes
    into a weighting estimate, so use it with ``method="doubly_robust"``.

    Examples
    --------
    >>> import qtreg
    >>> from sklearn.linear_model import LogisticRegression
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | inc", data)
    >>> smoother = qtreg.smoothers.CrossFitted(LogisticRegression())
    >>> print(model.fit(propensity=smoother, method="doubly_robust").params["p401k"].round(1))
    12.5
    """

    classifier: Any
    folds: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.classifier, type):
            name = self.classifier.__name__
            raise OptionError(f"Pass an instance of the classifier, as in {name}(), not its class.")
        if not all(hasattr(self.classifier, name) for name in ("fit", "predict_proba")):
            raise OptionError(
                f"{type(self.classifier).__name__} gives no probabilities. Use a scikit-learn "
                "classifier with predict_proba."
            )
        check_integer("folds", self.folds, 2)
        check_integer("seed", self.seed, 0)

    def _fit(
        self, controls: FloatArray, z: FloatArray, weights: FloatArray, names: Sequence[str]
    ) -> PropensityScore:
        return CrossFittedScore(self, controls, z, weights)


class CrossFittedScore(PropensityScore):
    """Out-of-fold probabilities. Other targets are regressed on a polynomial."""

    kind = "flexible"
    closed_form = False

    def __init__(
        self, recipe: CrossFitted, controls: FloatArray, z: FloatArray, weights: FloatArray
    ) -> None:
        self._features = controls[:, varying_columns(controls)]
        self._z = z
        if not self._features.size:
            raise OptionError("A classifier needs controls. Without any use propensity='constant'.")
        if (fewest := int(min(z.sum(), (1 - z).sum()))) < recipe.folds:
            raise DataError(
                f"One value of the instrument has {fewest} rows, too few for {recipe.folds} folds. "
                "Use fewer folds or propensity='logit'."
            )
        # Sorting first makes the folds the same however the rows were ordered.
        order = np.lexsort((weights, *self._features.T, z))
        order = order[np.random.default_rng(recipe.seed).permutation(len(z))]
        self._order = order[np.argsort(z[order], kind="stable")]
        self._folds = recipe.folds
        self._classifier = _seeded_copy(recipe.classifier, recipe.seed)
        self._keyword = _weight_keyword(self._classifier)
        name = type(self._classifier).__name__
        self.label = f"{name}, cross-fitted in {recipe.folds} folds"
        if self._keyword is None and np.ptp(weights) > 0:
            text = f"{name} takes no weights, so it is trained on rows repeated in proportion."
            self.notes = (Note(text),)
        family = Polynomials(controls, SeriesLogit())
        self.regression = SeriesRegression(next(family.bases())[1], family)
        self.fitted = self._predict(weights)

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Train again under other row weights, with the same folds."""
        score = copy.copy(self)
        score.fitted = self._predict(weights)
        return score

    def _predict(self, weights: FloatArray) -> FloatArray:
        fitted = np.empty(len(weights))
        folds = np.arange(len(weights)) % self._folds
        for fold in range(self._folds):
            held_out = self._order[folds == fold]
            training = self._order[folds != fold]
            model = self._train(training[weights[training] > 0], weights)
            fitted[held_out] = model.predict_proba(self._features[held_out])[:, 1]
        return fitted

    def _train(self, rows: IntArray, weights: FloatArray) -> Any:
        if len(np.unique(self._z[rows])) < 2:
            raise DataError("A fold has one value of the instrument only. Use fewer folds.")
        shares = weights[rows] / weights[rows].mean()
        options = {}
        if np.ptp(shares) > 0 and self._keyword is not None:
            options[self._keyword] = shares
        elif np.ptp(shares) > 0:
            rows = rows[np.searchsorted(np.cumsum(shares), np.arange(len(rows)) + 0.5)]
        model = copy.deepcopy(self._classifier)
        model.fit(self._features[rows], self._z[rows].astype(int), **options)
        return model


def _seeded_copy(classifier: Any, seed: int) -> Any:
    try:
        from sklearn.base import clone
    except ImportError:
        raise OptionError("A classifier as propensity needs scikit-learn. Install it.") from None
    model = clone(classifier, safe=False)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    unset = {k: seed for k, v in settings.items() if k.endswith("random_state") and v is None}
    return model.set_params(**unset) if unset else model


def _weight_keyword(model: Any) -> str | None:
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None
