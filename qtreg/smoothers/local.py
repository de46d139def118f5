"""Kernel estimates of the propensity score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from qtreg._notes import Note
from qtreg._options import (
    MOST_DEGREE,
    check_choice,
    check_flag,
    check_integer,
    check_numbers,
    count_of,
    list_names,
)
from qtreg._typing import FloatArray
from qtreg.errors import ConvergenceError, OptionError
from qtreg.smoothers.base import PropensityScore, Smoother, strict_options
from qtreg.smoothers.local_regression import (
    KERNELS,
    ORDERS,
    KernelVariables,
    LocalRegression,
    classify,
    make_kernel,
)

UNDERSMOOTH = 0.5
_MOST_TERMS = 200


@dataclass(frozen=True, kw_only=True)
class LocalSmoother(Smoother):
    """The options that local polynomials and the local logit share."""

    _logit: ClassVar[bool]

    degree: int = 1
    bandwidth: Any = "cv"
    undersmooth: float | None = None
    kernel: str = "epanechnikov"
    kernel_order: int = 2
    pooling: Any = "cv"
    ordered: Sequence[str] = ()
    unordered: Sequence[str] = ()
    leave_one_out: bool | None = None
    min_neighbors: int = 10

    def __post_init__(self) -> None:
        check_integer("degree", self.degree, 1, MOST_DEGREE)
        check_integer("min_neighbors", self.min_neighbors, 1)
        check_choice("kernel", self.kernel, KERNELS)
        if self.leave_one_out is not None:
            check_flag("leave_one_out", self.leave_one_out)
        if check_integer("kernel_order", self.kernel_order, 2) not in ORDERS:
            raise OptionError(f"kernel_order must be 2, 4, 6 or 8, not {self.kernel_order!r}.")
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("cv", "plugin"))
        elif (widths := check_numbers("bandwidth", self.bandwidth)).ndim > 1 or widths.min() <= 0:
            raise OptionError(f"bandwidth must be positive, not {self.bandwidth!r}.")
        else:
            object.__setattr__(
                self, "bandwidth", tuple(widths.tolist()) if widths.ndim else float(widths)
            )
        if isinstance(self.pooling, str):
            check_choice("pooling", self.pooling, ("cv",))
        elif not (isinstance(self.pooling, Real) and 0 <= float(self.pooling) <= 1):
            raise OptionError(f"pooling must be 'cv' or from 0 to 1, not {self.pooling!r}.")
        if self.undersmooth is not None:
            if not (isinstance(self.undersmooth, Real) and 0 < self.undersmooth <= 1):
                raise OptionError(
                    f"undersmooth must be above 0 and at most 1, not {self.undersmooth!r}. "
                    "To divide the bandwidths by 4 use 0.25."
                )
            if self.bandwidth != "cv":
                raise OptionError("undersmooth applies to bandwidth='cv' only. Drop one of them.")
        for option in ("ordered", "unordered"):
            names = getattr(self, option)
            listed = names if isinstance(names, list | tuple) else [names]
            object.__setattr__(self, option, tuple(map(str, listed)))
        if both := sorted(set(self.ordered) & set(self.unordered)):
            raise OptionError(f"{list_names(both)} cannot be both ordered and unordered.")

    def _fit(
        self, controls: FloatArray, z: FloatArray, weights: FloatArray, names: Sequence[str]
    ) -> PropensityScore:
        regression = self._bind(controls, names).tuned_to(z, weights)
        return LocalScore(regression, z, weights, self._logit)

    def _bind(self, controls: FloatArray, names: Sequence[str]) -> LocalRegression:
        variables = classify(controls, names, self.ordered, self.unordered)
        width = len(variables.scales)
        discrete = len(variables.ordered)
        if (terms := math.comb(width + self.degree, width)) > min(_MOST_TERMS, len(controls) / 2):
            raise OptionError(
                f"A local polynomial of degree {self.degree} in {width} continuous controls has "
                f"{terms:,} terms, too many for these data. Lower the degree or use fewer controls."
            )
        if self.pooling != "cv" and not discrete:
            raise OptionError("pooling has no effect without discrete controls. Drop it.")
        return LocalRegression(
            variables,
            make_kernel(self.kernel, self.kernel_order),
            self.degree,
            self._given_bandwidths(variables),
            np.full(discrete, 1.0 if self.pooling == "cv" else float(self.pooling)),
            bool(self.leave_one_out),
            self.min_neighbors,
            self.undersmooth or (UNDERSMOOTH if self.bandwidth == "cv" else 1.0),
            (self.bandwidth == "cv", self.pooling == "cv"),
        )

    def _narrowed(
        self, controls: FloatArray, names: Sequence[str], part: FloatArray, left: Sequence[str]
    ) -> Self:
        """Return the recipe for part of the data, less the options for controls that it lacks."""
        before = self._bind(controls, names).variables
        ordered, unordered = ([n for n in v if n in left] for v in (self.ordered, self.unordered))
        after = classify(part, left, ordered, unordered)
        bandwidth = self.bandwidth
        if not isinstance(bandwidth, str):
            widths = dict(zip(before.names, np.resize(bandwidth, len(before.names)), strict=True))
            bandwidth = [widths[name] for name in after.names] or "cv"
        pooling = self.pooling if len(after.ordered) else "cv"
        return replace(
            self, ordered=ordered, unordered=unordered, bandwidth=bandwidth, pooling=pooling
        )

    def _given_bandwidths(self, variables: KernelVariables) -> FloatArray:
        if self.bandwidth == "plugin":
            raise OptionError("bandwidth='plugin' is derived for LATE only. Use 'cv' or a number.")
        if self.bandwidth == "cv":
            return np.ones(len(variables.scales))
        if not variables.names:
            raise OptionError("bandwidth has no effect without continuous controls. Drop it.")
        if np.size(self.bandwidth) not in (1, len(variables.names)):
            raise OptionError(
                f"bandwidth has {len(self.bandwidth)} values, but the continuous controls are "
                f"{list_names(variables.names)}. Give one for each, or one for all."
            )
        return np.asarray(self.bandwidth) / variables.scales


@strict_options
@dataclass(frozen=True, kw_only=True)
class LocalPolynomial(LocalSmoother):
    """Local polynomial regression with a product kernel; by default local linear.

    Parameters
    ----------
    degree : int
        Of the polynomial in the continuous controls.
    bandwidth : {"cv", "plugin"}, float or list of float
        Numbers are in each continuous control's own units: the kernel's half-width, or the
        Gaussian's standard deviation. ``"plugin"`` is for ``LATE`` with one continuous control.
    undersmooth : float, optional
        The factor on cross-validated bandwidths, 0.5 by default. Its square goes on the pooling.
    kernel : {"epanechnikov", "biweight", "triweight", "uniform", "gaussian"}
        For the continuous controls.
    kernel_order : {2, 4, 6, 8}
        The kernel's first moment that is not zero.
    pooling : "cv" or float
        The weight of a row in another category of a discrete control (Racine and Li 2004):
        0 splits the sample, and 1 ignores the control.
    ordered, unordered : list of str
        Numeric controls to treat as discrete. Dummies and categoricals always are.
    leave_one_out : bool, optional
        Whether each row's fit omits that row. By default only for ``LATE``'s bias correction and
        plug-in weighting, whose theory needs it: it makes inverse weights much noisier.
    min_neighbors : int
        A point's bandwidth is widened until its fit is as precise as a mean of so many rows.

    See Also
    --------
    LocalLogit : The same kernel, with fits that stay between 0 and 1.
    SeriesLogit : A logit on one polynomial for all rows, which suits many controls.

    Notes
    -----
    The score at x is the constant of the polynomial P that minimises ::

        sum w K(X, x) (Z - P(X - x))^2,

    as in equation (7) of Donald, Hsu and Lieli (2012) and section 4 of Frölich and Melly (2007).
    P is in the continuous controls only. K is a product over the controls: k((X - x) / h) for a
    continuous one, ``pooling`` for an unordered one that differs from x, and ``pooling`` to the
    power of the distance in ranks for an ordered one.

    Cross-validation minimises the error of the score itself. An effect averages over the scores,
    and needs their bias to vanish faster, hence ``undersmooth``. The fit can leave [0, 1].

    References
    ----------
    Donald, S. G., Hsu, Y.-C. and Lieli, R. P. (2012). Inverse propensity score weighted estimation
    of local average treatment effects and a test of the unconfoundedness assumption. Central
    European University, Department of Economics Working Paper 2012/9.

    Frölich, M. and Melly, B. (2007). Unconditional quantile treatment effects under endogeneity.
    cemmap working paper CWP32/07, version of 20 December 2007.

    Racine, J. and Li, Q. (2004). Nonparametric estimation of regression functions with both
    categorical and continuous data. Journal of Econometrics 119, 99-130.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | inc", data)
    >>> smoother = qtreg.smoothers.LocalPolynomial(bandwidth=20)
    >>> print(model.fit(propensity=smoother).params["p401k"].round(1))
    11.9
    """

    _logit = False


@strict_options
@dataclass(frozen=True, kw_only=True)
class LocalLogit(LocalSmoother):
    """Local logit regression, whose fits stay between 0 and 1.

    It takes the options of ``LocalPolynomial``, whose cross-validation it also uses. A point's
    bandwidth is widened as well where its neighbours are perfectly separated.

    See Also
    --------
    LocalPolynomial : The options, and a faster fit by least squares.
    SeriesLogit : A logit on one polynomial for all rows, which suits many controls.

    Notes
    -----
    With L the logistic function, the score at x is L(P(0)) for the polynomial P that maximises ::

        sum w K(X, x) (Z log L(P(X - x)) + (1 - Z) log(1 - L(P(X - x)))),

    as in section 4 of Frölich and Melly (2007). K is the product kernel of ``LocalPolynomial``.

    References
    ----------
    Frölich, M. and Melly, B. (2007). Unconditional quantile treatment effects under endogeneity.
    cemmap working paper CWP32/07, version of 20 December 2007.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.LATE.from_formula("nettfa ~ p401k | e401k | inc", data)
    >>> smoother = qtreg.smoothers.LocalLogit(bandwidth=20)
    >>> print(model.fit(propensity=smoother).params["p401k"].round(1))
    11.8
    """

    _logit = True


class LocalScore(PropensityScore):
    """A local polynomial or local logit fit of the instrument."""

    kind = "flexible"
    closed_form = False
    regression: LocalRegression

    def __init__(
        self, regression: LocalRegression, z: FloatArray, weights: FloatArray, logit: bool
    ) -> None:
        self.regression = regression
        self._z = z
        self.logit = logit
        if logit:
            odds, widened = regression.log_odds(z, weights)
            if failures := int(np.isnan(odds).sum()):
                raise ConvergenceError(
                    f"The local logit did not converge at {count_of(failures, 'row')}. Use a "
                    "second-order kernel or a lower degree, or propensity='local_linear'."
                )
            self.fitted = special.expit(odds)
        else:
            self.fitted, widened = regression.predict(z, weights)
        shape = "linear" if regression.degree == 1 else f"polynomial of degree {regression.degree}"
        self.label = "local logit" if logit else f"local {shape}"
        self.notes = describe_smoothing(regression, "propensity score", widened)

    def refit(self, weights: FloatArray) -> PropensityScore:
        """Fit under other row weights, at the same bandwidths."""
        return LocalScore(self.regression, self._z, weights, self.logit)


def describe_smoothing(model: LocalRegression, what: str, widened: int = 0) -> tuple[Note, ...]:
    """Report the bandwidths in the controls' units."""
    variables = model.variables
    parts = []
    if variables.names:
        pairs = zip(variables.names, model.bandwidths * variables.scales, strict=True)
        parts.append("bandwidth " + ", ".join(f"{width:.3g} ({name})" for name, width in pairs))
    if len(model.pooling):
        parts.append("pooling " + ", ".join(f"{value:.2g}" for value in model.pooling))
    if parts and widened:
        parts.append(f"widened at {count_of(widened, 'row')} with few neighbours")
    return (Note(f"Smoothing of the {what}: {'; '.join(parts)}."),) if parts else ()
