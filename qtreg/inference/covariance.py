"""``cov_type`` and ``cov_kwds``, checked, and the uncertainty that they ask for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from qtreg._notes import Note
from qtreg._options import check_choice, check_flag, suggest
from qtreg._typing import BoolArray, FloatArray
from qtreg.errors import OptionError
from qtreg.inference.bootstrap import Resampling, Reweighting
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate
from qtreg.inference.replicates import Replicated, Replicates
from qtreg.inference.uncertainty import Analytic, Bootstrapped, PointOnly, Uncertainty

_DENSITY_KEYS = ("kernel", "bandwidth", "density", "small_sample")
KEYS = {
    "robust": _DENSITY_KEYS,
    "iid": _DENSITY_KEYS,
    "cluster": (*_DENSITY_KEYS, "groups"),
    "bootstrap": ("reps", "scheme", "size", "groups", "seed", "n_jobs", "progress"),
    "replicate": ("weights", "method", "rho", "scale", "n_jobs", "progress"),
    "none": (),
    "HC0": _DENSITY_KEYS,
    "HC1": _DENSITY_KEYS,
}
# statsmodels' other names, for which the nearest in spelling would mislead.
_NOT_OFFERED = {
    "nonrobust": "Use 'iid'.",
    **dict.fromkeys(
        ["HC2", "HC3"], "It corrects by the leverages of least squares. Use 'robust' or 'HC1'."
    ),
}


@dataclass(frozen=True, eq=False)
class CovarianceRequest:
    """``cov_type`` and ``cov_kwds`` with their names checked, before the rows are settled.

    Attributes
    ----------
    groups, weights
        The clusters and the replicate weights as the user gave them, or None.
    options
        The other keys that were set.
    """

    kind: str
    groups: Any = None
    weights: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def check(cls, cov_type: Any, cov_kwds: Any) -> Self:
        """Refuse any key that does not suit the covariance type."""
        if isinstance(cov_type, str) and cov_type in _NOT_OFFERED:
            raise OptionError(f"cov_type={cov_type!r} is not valid. {_NOT_OFFERED[cov_type]}")
        valid = KEYS[check_choice("cov_type", cov_type, KEYS)]
        if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
            raise OptionError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
        for key in cov_kwds or {}:
            if key not in valid:
                kinds = (name for name, keys in KEYS.items() if key in keys)
                owners = " or ".join(repr(name) for name in kinds if not name.startswith("HC"))
                cure = f"It needs cov_type={owners}." if owners else suggest(key, valid)
                raise OptionError(f"cov_type={cov_type!r} has no cov_kwds key {key!r}. {cure}")
        options = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
        groups = options.pop("groups", None)
        if cov_type == "cluster" and groups is None:
            raise OptionError(
                "cov_type='cluster' needs cov_kwds={'groups': a column name or an array}."
            )
        weights = options.pop("weights", None)
        if cov_type == "replicate" and weights is None:
            raise OptionError(
                "cov_type='replicate' needs cov_kwds={'weights': column names or a matrix, "
                "'method': ...}."
            )
        return cls(cov_type, groups, weights, options)

    def bind_replicates(self, replicates: FloatArray, sampling: FloatArray) -> "Covariance":
        """Return the covariance of a fit whose rows have these replicate and sampling weights."""
        resampling = Replicates.from_options(replicates, sampling, **self.options)
        return Covariance(self.kind, dependence=resampling, resampling=resampling)

    def bind(self, rows: int, dependence: Dependence, regressors: int = 0) -> "Covariance":
        """Return the covariance of a fit on so many rows and regressors."""
        if self.kind == "bootstrap":
            resampling = Resampling.from_options(rows, dependence, **self.options)
            return Covariance(self.kind, Density(), dependence, resampling)
        inflation = rows / max(rows - regressors, 1) if self.kind == "HC1" else 1.0
        options = dict(self.options)
        steady = check_flag("small_sample", options.pop("small_sample", True))
        density = replace(Density.from_options(**options), steady=steady)
        return Covariance(self.kind, density, dependence, inflation=inflation)


@dataclass(frozen=True, eq=False)
class Covariance:
    """A request for uncertainty, bound to the rows of one design.

    Attributes
    ----------
    inflation
        The factor n / (n - k) of ``"HC1"``, and otherwise one.
    """

    kind: str
    density: Density = field(default_factory=Density)
    dependence: Dependence = INDEPENDENT
    resampling: Reweighting | None = None
    inflation: float = 1.0

    @property
    def clustering(self) -> Dependence:
        """The dependence that an estimator can allow for."""
        return self.dependence.clustering

    @property
    def is_textbook(self) -> bool:
        """Whether the user asked for an analytic covariance without the small-sample correction."""
        return self.kind != "none" and self.resampling is None and not self.density.steady

    def restricted(self, rows: BoolArray) -> "Covariance":
        """Return the same request on some of its rows."""
        if rows.all():
            return self
        resampling = self.resampling and self.resampling.restricted(rows)
        return replace(self, dependence=self.dependence.restricted(rows), resampling=resampling)

    def header(self) -> list[tuple[str, str]]:
        """Return labelled lines for a summary's header."""
        lines = [("Covariance", self.kind), *(self.resampling or self.dependence).header()]
        if self.density.fitted:
            lines.append(("Density", f"fitted ({self.density.bandwidth})"))
        elif replace(self.density, steady=False) != Density():
            rule = self.density.bandwidth
            shown = rule if isinstance(rule, str) else ", ".join(f"{h:.4g}" for h in rule)
            lines.append(("Kernel", f"{self.density.kernel} ({shown})"))
        if self.is_textbook:
            lines.append(("Small sample", "not corrected"))
        return lines

    def uncertainty(self, estimate: Estimate) -> tuple[Uncertainty, list[Note]]:
        """Return the law of the estimation error, and notes on how it was found."""
        if self.kind == "none":
            return PointOnly(estimate.params.shape), []
        if self.resampling:
            deviations = estimate.draws(self.resampling) - estimate.params
            df = None
            if not isinstance(self.resampling, Replicates):
                df = estimate.reliability(self.dependence).spread(estimate.params.shape).df
            return self.from_refits(deviations, estimate.quantiles, ~np.isnan(estimate.params), df)
        notes = []
        influence = estimate.iid_influence(self.density) if self.kind == "iid" else None
        if influence is None:
            influence = estimate.influence(self.density)
            if self.kind == "iid":
                notes.append(
                    Note("This estimate has no simpler iid covariance; it is the robust one.")
                )
        factors: FloatArray | float = 1.0
        df = None
        if self.density.steady:
            found = estimate.reliability(self.dependence, self.density)
            factors, df, _, _ = found.spread(estimate.params.shape)
        analytic = Analytic(influence, self.dependence, df).scaled(self.inflation * factors)
        return analytic, [*notes, *influence.notes]

    def from_refits(
        self,
        deviations: FloatArray,
        quantiles: FloatArray,
        estimated: BoolArray | bool = True,
        df: FloatArray | None = None,
    ) -> tuple[Uncertainty, list[Note]]:
        """Return the law of the error, given each refit less the estimate."""
        plan = self.resampling
        assert plan is not None
        if isinstance(plan, Replicates):
            replicated = Replicated(deviations, plan)
            replicated.estimated = estimated
            return replicated, [*plan.notes, *replicated.notes(quantiles)]
        drawn = Bootstrapped(plan.deviation_scale * deviations, self.dependence, df)
        drawn.estimated = estimated
        return drawn, drawn.notes(quantiles)
