"""The plug-in model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_choice, strict_keywords
from qtreg._progress import shows_progress
from qtreg._threads import takes_jobs
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.covariance import Covariance
from qtreg.inference.dependence import Dependence
from qtreg.models import features, pipeline
from qtreg.models.estimator import Estimator, Report
from qtreg.models.model import Model
from qtreg.models.plugin.choice import METHODS, ChosenFit
from qtreg.models.plugin.closed_form import CELLS, Specification
from qtreg.models.plugin.estimate import PlugInEstimate
from qtreg.models.plugin.influence import check_analytic
from qtreg.models.plugin.results import PlugInExtras, PlugInIVQRResults, RankCheck
from qtreg.models.plugin.splits import binary_design, is_binary, read_split
from qtreg.smoothers.distribution import LINKS, choose_thresholds
from qtreg.solvers.orthonormal import least_squares


class PlugInIVQR(Model):
    """Quantile effects of a binary treatment in the whole population (Wüthrich 2019).

    The assumptions are those of ``IVQR``, but the quantile function need not be linear. Both
    potential distributions are composed in closed form from observable ones, which are fitted in
    each cell of the treatment and the instrument.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. The first steps need a constant, and add one if these span none.
    endog : array_like
        The binary treatment.
    instruments : array_like
        One instrument or several; see ``split`` in ``fit``.
    weights : array_like, optional
        Sampling weights.

    See Also
    --------
    IVQR : The same assumptions, with a linear quantile function and any treatment.
    LocalQTE : Effects on the compliers, without rank similarity.

    Notes
    -----
    At given controls, write ``p_z = P(D = 1 | Z = z)`` and ``F_dz(y) = P(Y <= y | D = d, Z = z)``.
    The distribution of the treated outcome is::

        F_1(y) = p_1 F_11(y) + (1 - p_1) F_01(C_0^-1(C_1(y))),

        C_1 = p_1 F_11 - p_0 F_10,    C_0 = (1 - p_0) F_00 - (1 - p_1) F_01,

    and that of the untreated outcome is its mirror image. These are equations (9) to (12) of
    Wüthrich (2019). Each ``F_dz`` is a distribution regression (Chernozhukov, Fernández-Val and
    Melly 2013). The two distributions are averaged over the controls and inverted. The pooled form,
    which ``fit`` may choose, is not in the paper.

    References
    ----------
    Chernozhukov, V., Fernández-Val, I. and Melly, B. (2013). Inference on counterfactual
    distributions. Econometrica 81, 2205-2268.

    Wüthrich, K. (2019). A closed-form estimator for quantile treatment effects with endogeneity.
    Working paper, revised 30 January 2019.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc + age", data)
    >>> model.fit(q=[0.5, 0.9], cov_type="none").params.loc["p401k"].round().tolist()
    [8.0, 30.0]
    """

    _title = "Plug-in IVQR: unconditional quantile effects"
    _supports = features.COVARIANCES | {
        features.INSTRUMENTS,
        features.CONTINUOUS_INSTRUMENT,
        features.PLACEBO,
    }

    @property
    def exog_names(self) -> list[str]:
        """The one reported term, the treatment, under the name that statsmodels gives it."""
        return self.roles.endogenous

    @strict_keywords
    @shows_progress
    @takes_jobs
    def fit(
        self,
        q: Any = 0.5,
        *,
        cov_type: str = "bootstrap",
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "auto",
        link: str = "logit",
        distribution: str = "dr",
        grid: Any = 100,
        split: Any = "median",
        n_jobs: int | None = None,
    ) -> PlugInIVQRResults:
        """Estimate the unconditional effect at one quantile or many.

        Parameters
        ----------
        q : float or list of float
            Strictly between 0 and 1.
        cov_type : {"bootstrap", "robust", "cluster", "replicate", "none"}
            ``"robust"`` and ``"cluster"`` come from the influence function, which is far faster
            than the bootstrap. They need ``distribution="dr"``.
        cov_kwds : dict, optional
            ``reps``, ``scheme``, ``size``, ``groups``, ``seed``, ``n_jobs`` and ``progress``; for
            replicates, ``weights``, ``method``, ``rho`` and ``scale``; for the analytic
            covariances, ``kernel``, ``bandwidth`` and ``groups``. ``small_sample=False`` gives the
            textbook analytic errors, without the correction for leverage.
        method : {"auto", "rowwise", "pooled"}
            ``"rowwise"`` is the paper's closed form at each row of controls. ``"pooled"`` applies
            it once, to ranks within the treatment arms, and is far less biased when compliers are
            few. ``"auto"`` takes the first unless the data show it to fail.
        link : {"logit", "probit", "linear"}
            The link of the take-up rates and of distribution regression.
        distribution : {"dr", "qr"}
            Fit each cell by distribution regression, or by inverting quantile regressions.
        grid : int or list of float
            The thresholds: so many evenly spaced quantiles of the outcome and a few more in each
            tail, or these outcomes.
        split : "median", float or callable
            How an instrument with more than two values, or several, is made binary. ``"median"``
            halves the rows by the instrument, or by the first-stage index of several. A number
            counts the instrument as on above it. A function takes a data frame of the instruments'
            columns and returns True or False for each row.
        n_jobs : int, optional
            Threads or workers. By default all that are allowed, where that pays.

        Returns
        -------
        PlugInIVQRResults

        See Also
        --------
        PlugInIVQRResults.conditional : The effects at chosen controls.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=[0.25, 0.75], cov_type="robust", method="pooled")
        >>> results.params.loc["p401k"].round().tolist()
        [2.0, 20.0]
        """
        check_choice("method", method, METHODS)
        check_choice("link", link, LINKS)
        check_choice("distribution", distribution, ("dr", "qr"))
        estimator = PlugInEstimator(method, link, distribution, grid, split)
        return PlugInIVQRResults(pipeline.run(self, estimator, q, cov_type, cov_kwds))


class _Read(NamedTuple):
    """The design with the instruments as the user gave them, and what was read from it."""

    design: Design
    specification: Specification
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class PlugInEstimator(Estimator[PlugInEstimate]):
    """The closed form, with one binary instrument."""

    method: str
    link: str
    distribution: str
    grid: Any
    split: Any
    read: _Read | None = None

    def prepare(
        self, quantiles: FloatArray, design: Design, covariance: Covariance
    ) -> tuple[Self, Design]:
        """Choose the thresholds, and make the instrument binary."""
        specification, notes = _specify(design, self.link, self.distribution, self.grid)
        if covariance.kind != "none" and not covariance.resampling:
            check_analytic(specification, len(quantiles))
        halves = read_split(design, specification.x, self.split)
        if not is_binary(design):
            notes.append(Note(f"The instrument is made binary: on where {halves.rule}."))
        # A split may be a function that cannot be pickled, and has done its work.
        prepared = replace(self, split=None, read=_Read(design, specification, notes))
        return prepared, binary_design(design, halves)

    def estimate(
        self, quantiles: FloatArray, design: Design, dependence: Dependence
    ) -> PlugInEstimate:
        """Fit the first steps, choose a form, and compose them."""
        assert self.read is not None
        specification = replace(self.read.specification, treated=design.endog[:, 0] == 1)
        chosen = ChosenFit(design, specification, self.method, dependence)
        return PlugInEstimate(chosen, quantiles)

    def report(self, estimate: PlugInEstimate, dependence: Dependence) -> Report:
        """Describe the first steps, and keep the distributions and the check of full rank."""
        assert self.read is not None
        chosen = estimate.chosen
        falls = chosen.assumptions.full_rank.falls(dependence)
        rank_check = RankCheck(*map(list, zip(*falls, strict=True)))
        extras = PlugInExtras(**asdict(estimate.extras()), rank_check=rank_check)
        return Report(self.read.design, _header(chosen), self.read.notes + chosen.notes, extras)


def _specify(
    design: Design, link: str, distribution: str, grid: Any
) -> tuple[Specification, list[Note]]:
    x = design.controls
    weights = design.weights
    ones = np.ones((design.nobs, 1))
    notes = []
    if not x.shape[1] or np.abs(x @ least_squares(x, ones, weights) - 1).max() > 1e-6:
        if x.shape[1]:
            notes.append(Note("The first steps need a constant, so one is added to the controls."))
        x = np.column_stack([x, ones])
    thresholds = choose_thresholds(design.y, weights, grid, tails=True)
    treated = design.endog[:, 0] == 1
    return Specification(design.y, treated, x, weights, thresholds, link, distribution), notes


def _header(chosen: ChosenFit) -> list[tuple[str, str]]:
    specification = chosen.specification
    filled = sum(chosen.cells.rows(*cell).any() for cell in CELLS)
    method = "distribution" if specification.distribution == "dr" else "quantile"
    return [
        ("Ranks matched", "pooled over controls" if chosen.is_pooled else "within controls"),
        ("First steps", f"{method} regression"),
        ("Link", specification.link),
        ("Outcome grid points", f"{len(specification.thresholds):,}"),
        ("Non-compliance", {3: "one-sided", 4: "two-sided"}.get(int(filled), "none")),
        ("Compliers", f"{abs(chosen.assumptions.share):.1%}"),
    ]
