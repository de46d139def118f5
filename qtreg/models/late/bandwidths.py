"""Plug-in bandwidths for one continuous control (Donald, Hsu and Lieli 2012, theorem 3).

By their (17), n times the mean squared error of bias-corrected weighting exceeds its limit by
F1 / (n h) + F2 n h^4, which is least at h = (F1 / (4 F2 n^2))^(1/5). Their (18) says the same of
imputation, with G1 and G2. Let m_z and s_z be the mean and variance of (Y - tau D) / Gamma given X
and Z = z, with Gamma the share of compliers. With q the propensity score, f the density of X and
nu the kernel's second moment,

    F1 = |K|^2 E[((1 - q) s1 / q^2 + q s0 / (1 - q)^2) / f]
         + 3 |K - K * K|^2 E[((1 - q) m1 / q - q m0 / (1 - q))^2 / f],
    F2 = (nu / 2)^2 E[q'' (m1 / q + m0 / (1 - q))]^2,
    G1 = |K|^2 E[(s1 / q + s0 / (1 - q)) / f],
    G2 = (nu / 2)^2 E[m1'' - m0'']^2.

The paper prints F2 with nu^2 in place of (nu / 2)^2. We keep the half, since a local linear fit
has the bias h^2 nu q'' / 2. We also add the sampling variance of each squared mean to F2 and
G2, cap h at the range of X, and centre Y - tau D if the weights are normalised.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from qtreg._typing import FloatArray
from qtreg._weighted import effective_count
from qtreg.errors import DataError, IdentificationError
from qtreg.smoothers.local_regression import Kernel, LocalRegression

_DEGREES = range(2, 7)
_FEWEST_ROWS = 10
_PILOT_CLIP = 0.02


@dataclass(frozen=True)
class PlugInBandwidths:
    """The bandwidths that minimise the second-order error of two estimators of the LATE.

    Attributes
    ----------
    ipw, imputation : float
        In the control's units, for bias-corrected weighting and for imputation.
    preferred : {"ipw", "imputation"}
        The estimator with the smaller error at its own bandwidth: rule (19) of the paper by Donald,
        Hsu and Lieli (2012).
    F1, F2, G1, G2 : float
        The constants of its theorem 3: n times the mean squared error exceeds its limit by
        ``F1 / (n h) + F2 n h**4`` for weighting, and likewise in ``G`` for imputation.

    See Also
    --------
    LATEResults.plugin_bandwidths : Where a fit keeps them.
    qtreg.smoothers.LocalPolynomial : Its ``bandwidth="plugin"`` asks for them.
    """

    ipw: float
    imputation: float
    preferred: str
    F1: float
    F2: float
    G1: float
    G2: float


def plug_in(
    model: LocalRegression, targets: FloatArray, z: FloatArray, weights: FloatArray, normalize: bool
) -> PlugInBandwidths:
    """Estimate the constants for the targets (y, d), with ``model``'s kernel and one control."""
    if min(z.sum(), (1 - z).sum()) < _FEWEST_ROWS:
        raise DataError(
            f"Plug-in bandwidths need at least {_FEWEST_ROWS} rows at each value of the "
            "instrument. Give the bandwidth as a number."
        )
    unit = float(model.variables.scales[0])
    x = model.variables.continuous[:, 0] * unit
    shares = weights / weights.sum()
    size = 1 / float(shares @ shares)
    second_moment, roughness, twicing = _kernel_constants(model.kernel)
    width = 1.06 * size**-0.2 / np.sqrt(second_moment)
    pilot = replace(model, bandwidths=np.array([width]), leave_one_out=False)

    q = np.clip(pilot.predict(z, weights)[0], _PILOT_CLIP, 1 - _PILOT_CLIP)
    arms = weights * (1 - z), weights * z
    fits = [pilot.predict(targets, arm)[0] for arm in arms]
    outcome, compliers = shares @ (fits[1] - fits[0])
    if not abs(compliers) > 1e-9:
        raise IdentificationError("There are no compliers. Use an instrument that moves take-up.")
    # Dividing by the share of compliers here puts 1 / Gamma^2 into every constant.
    net_of_effect = np.array([1, -outcome / compliers]) / compliers
    level = shares @ fits[0] @ net_of_effect if normalize else 0.0
    y = targets @ net_of_effect - level
    m0, m1 = (fit @ net_of_effect - level for fit in fits)
    squares = (y - np.where(z == 1, m1, m0)) ** 2
    s0, s1 = (np.maximum(pilot.predict(squares, arm)[0], 0) for arm in arms)

    f1 = roughness * _integral(x, (1 - q) / q**2 * s1 + q / (1 - q) ** 2 * s0)
    f1 += 3 * twicing * _integral(x, ((1 - q) / q * m1 - q / (1 - q) * m0) ** 2)
    g1 = roughness * _integral(x, s1 / q + s0 / (1 - q))
    # Adding each curvature's variance keeps the bandwidth finite when its estimate is near zero.
    curvature, variance_q = _mean_curvature(x, z, weights, shares * (m1 / q + m0 / (1 - q)))
    f2 = (second_moment / 2) ** 2 * (curvature**2 + variance_q)
    curvature0, variance0 = _mean_curvature(x, y, arms[0], shares)
    curvature1, variance1 = _mean_curvature(x, y, arms[1], shares)
    g2 = (second_moment / 2) ** 2 * ((curvature1 - curvature0) ** 2 + variance0 + variance1)

    widths = []
    errors = []
    span = float(np.ptp(x))
    for variance, bias in ((f1, f2), (g1, g2)):
        capped = not 0 < variance < 4 * bias * size**2 * span**5
        widths.append(span if capped else (variance / (4 * bias * size**2)) ** 0.2)
        errors.append(variance / (size * widths[-1]) + bias * size * widths[-1] ** 4)
    preferred = "ipw" if errors[0] < errors[1] else "imputation"
    return PlugInBandwidths(widths[0], widths[1], preferred, f1, f2, g1, g2)


def _kernel_constants(kernel: Kernel) -> tuple[float, float, float]:
    """Return the kernel's second moment, |K|^2 and |K - K * K|^2."""
    u, gap = np.linspace(-2 * kernel.reach, 2 * kernel.reach, 801, retstep=True)
    values = kernel.at(u)
    difference = values - np.convolve(values, values, "same") * gap
    points, masses = kernel.nodes()
    moments = masses @ points**2, masses @ kernel.at(points), difference @ difference * gap
    return float(moments[0]), float(moments[1]), float(moments[2])


def _integral(x: FloatArray, values: FloatArray) -> float:
    """Return E[values / f(X)], which is their integral over the control's range."""
    order = np.argsort(x)
    return float(np.diff(x[order]) @ (values[order][1:] + values[order][:-1]) / 2)


def _mean_curvature(
    x: FloatArray, target: FloatArray, weights: FloatArray, row_factors: FloatArray
) -> tuple[float, float]:
    """Return sum row_factors g''(x) and its variance, where g is the regression of the target on x.

    g is a polynomial, whose degree Schwarz's criterion chooses.
    """
    half = np.ptp(x) / 2
    used = weights > 0
    u = (x - x.min()) / half - 1
    root = np.sqrt(weights[used])
    size = effective_count(weights)
    best = (np.inf, 0.0, 0.0)
    for degree in _DEGREES:
        basis = legendre.legvander(u[used], degree) * root[:, None]
        inverse = np.linalg.pinv(basis)
        residuals = root * target[used] - basis @ (inverse @ (root * target[used]))
        second_derivatives = legendre.legder(np.eye(degree + 1), 2) / half**2
        linear_map = row_factors @ legendre.legvander(u, degree - 2) @ second_derivatives @ inverse
        schwarz = residuals @ residuals * size ** ((degree + 1) / size)
        if schwarz < best[0]:
            curvature = float(linear_map @ (root * target[used]))
            best = float(schwarz), curvature, float(((linear_map * residuals) ** 2).sum())
    return best[1:]
