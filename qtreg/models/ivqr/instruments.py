"""The instrument Phi that stands for each treatment: its fit, or the jackknife's.

A row's least-squares fit gives its own treatment the weight h, its leverage. With many instruments
that brings enough of the row's own noise into Phi to bias the estimate towards quantile regression.
The jackknife instrument of Kolesár (2013) leaves the row, or its cluster, out of two fits:

    Phi = (the fit of D on X and Z, without the row) - (the fit of D on X, without the row).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qtreg._notes import Advice, Cure, Finding, Findings, Note, check
from qtreg._rows import ALL
from qtreg._typing import FloatArray
from qtreg.checks.instruments import many_instruments, weak_first_stage
from qtreg.data.design import Design
from qtreg.errors import InferenceWarning
from qtreg.inference.case import Case
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.matrix.effects import FixedEffects
from qtreg.models.shared.first_stage import FirstStage
from qtreg.solvers.orthonormal import Orthonormal

# A leverage this close to one means that nothing is left to fit on.
_ALONE = 1e-8


@dataclass(frozen=True, eq=False)
class InstrumentRule:
    """How Phi is made: by least squares, or by the jackknife over rows or over clusters."""

    jackknife: bool = False
    dependence: Dependence = INDEPENDENT

    def fit(self, design: Design, weights: FloatArray) -> FirstStage:
        """Return the regression whose fitted values are Phi."""
        if self.jackknife:
            # Regressing on Phi once more only gives it the scale that the search expects.
            design = replace(
                design, instruments=jackknife_instruments(design, weights, self.dependence)
            )
        stage = FirstStage(design, weights)
        stage.check_rank()
        return stage


class Instruments:
    """Phi for one fit, and what it says of the instruments' strength.

    Attributes
    ----------
    least_squares
        The ordinary first stage, which results report.
    stage
        The regression whose fitted values are Phi: that one, or the one on the jackknife's.
    """

    # Draws make their own, by the rule.
    stays_local = True

    def __init__(self, design: Design, jackknife: bool, dependence: Dependence) -> None:
        self._design = design
        self.rule = InstrumentRule()
        self.least_squares = self.stage = self.rule.fit(design, design.weights)
        if jackknife:
            self.rule = InstrumentRule(True, self.least_squares.without_nesting(dependence))
            self.stage = self.rule.fit(design, design.weights)

    def check_strength(self, case: Case) -> list[Note]:
        """Check the strength of Phi, and what the jackknife did not leave out."""
        strengths = self.stage.strengths(case.dependence)
        if not self.rule.jackknife:
            return weak_first_stage(case, strengths)
        has_set = self.least_squares.why_no_set(case.dependence) is None
        # Each pair of rows enters the sum of Phi D twice, which doubles its variance under no
        # first stage. Without one the sum is as likely to be negative.
        strengths = [
            each._replace(
                statistic=each.statistic / 2 if slope > 0 else 0.0, has_set=has_set, jackknife=True
            )
            for each, slope in zip(strengths, np.diagonal(self.stage.net_slopes), strict=True)
        ]
        left_out = jackknife_units(self.least_squares, self.rule.dependence, case.dependence)
        return [*weak_first_stage(case, strengths), *left_out]

    def check_overfitting(
        self, scores: Iterator[FloatArray], quantiles: FloatArray, dependence: Dependence
    ) -> Iterator[Note]:
        """Check the bias of least squares, given the rows' scores psi at each quantile.

        The moment sum w psi Phi has the mean sum w psi h v, with v the first stage's residual. With
        clusters, the same holds between any two rows of a cluster.
        """
        stage = self.least_squares
        instruments = stage.net_instruments
        count = instruments.shape[1]
        names = self._design.roles.endogenous
        if self.rule.jackknife or not may_overfit(count, names):
            return
        weights = self._design.weights
        shares = weights / weights.sum()
        units = stage.without_nesting(dependence)
        if units.codes is None:
            leverages = shares * np.einsum("ik,ik->i", instruments, instruments)
            own_noise = leverages[:, None] * stage.residuals()
        else:
            totals = (
                units.score_totals(instruments * (shares * v)[:, None])[0]
                for v in stage.residuals().T
            )
            own_noise = np.column_stack(
                [np.einsum("ik,ik->i", instruments, each[units.codes]) for each in totals]
            )
        biases, errors = np.zeros((2, len(names), len(quantiles)))
        for column, psi in enumerate(scores):
            biases[:, column] = (weights * psi) @ own_noise
            for term, variation in enumerate(stage.variation.T):
                errors[term, column] = dependence.standard_error(weights * psi * variation)
        yield from overfitting_notes(count, names, quantiles, biases, errors)


def may_overfit(count: int, treatments: Sequence[str]) -> bool:
    """Whether so many instruments bias least squares, which takes two more than are needed."""
    return count - len(treatments) >= 2


def overfitting_notes(
    count: int,
    treatments: Sequence[str],
    quantiles: FloatArray,
    biases: FloatArray,
    errors: FloatArray,
) -> Iterator[Note]:
    """Check the means of sum w psi Phi against its standard errors, as treatments by quantiles."""
    shifts = np.abs(biases) / np.where(errors > 0, errors, np.inf)
    shifts *= (count - len(treatments) - 1) / count
    for name, each in zip(treatments, shifts, strict=True):
        yield from many_instruments(name, count, quantiles, each)


@check(InferenceWarning)
def jackknife_units(stage: FirstStage, used: Dependence, dependence: Dependence) -> Findings:
    """The jackknife instrument left out other rows than share a cluster."""
    units = used.dimensions
    left_out = f"cluster of {units[0].name!r}" if units else "row"
    wanted = stage.without_nesting(dependence).dimensions
    if wanted and not (units and np.array_equal(units[0].codes, wanted[0].codes)):
        yield Finding(
            f"The jackknife instrument left out each {left_out}, not each cluster of "
            f"{wanted[0].name!r}, so rows that share a cluster can still bias the estimate.",
            Advice("Give {cures} instead.", Cure("the groups to fit()", rebuilds=True)),
        )
    elif nested := stage.nested_in(dependence):
        yield Finding(
            f"The jackknife leaves out each {left_out}: the instruments are nested in "
            f"{nested[0].name!r}, so without such a cluster there would be no fit.",
            warns=False,
        )
    elif units:
        yield Finding(f"The jackknife leaves out each {left_out}.", warns=False)


def jackknife_instruments(
    design: Design, weights: FloatArray, dependence: Dependence
) -> FloatArray:
    """Return Phi for each treatment. It is zero for a row that alone has its instrument."""
    absorbed = _leverages(design.effects, weights)
    design = design.within(weights)
    controls = design.matrix.spliced(design.endogenous, None)
    width = controls.shape[1]
    both = Orthonormal(controls.spliced(slice(width, width), design.instruments), weights)
    # The leading orthonormal coordinates span the controls.
    basis = both.matrix.rows(ALL)
    shares = weights / weights.sum()
    on_controls, _ = _left_out_residuals(
        basis[:, :width], design.endog, shares, dependence, absorbed
    )
    on_both, alone = _left_out_residuals(basis, design.endog, shares, dependence, absorbed)
    return (on_controls - on_both) * ~alone[:, None]


def _leverages(effects: FixedEffects | None, weights: FloatArray) -> FloatArray | float:
    """Return the rows' leverage on the effects: exactly, for one factor or a balanced panel."""
    if effects is None:
        return 0.0
    shares = weights / np.maximum(effects.totals(weights), 1e-300)[effects.places[effects.unnested]]
    return 1 - (1 - shares).prod(axis=0)


def _left_out_residuals(
    basis: FloatArray,
    targets: FloatArray,
    shares: FloatArray,
    dependence: Dependence,
    absorbed: FloatArray | float,
) -> tuple[FloatArray, np.ndarray]:
    """Return each row's residual from the fit without its cluster, and whether it has no such fit.

    With H the cluster's block of the hat matrix and e its residuals, that is (I - H)^-1 e. Fixed
    effects add the leverage ``absorbed`` to a row, and nothing to a cluster of whole groups.
    """
    residuals = targets - basis @ (basis.T @ (targets * shares[:, None]))
    rest = 1 - absorbed - shares * np.einsum("ik,ik->i", basis, basis)
    alone = rest < _ALONE
    if dependence.codes is None:
        return residuals / np.where(alone, 1.0, rest)[:, None], alone
    if basis.shape[1] == 0:
        return residuals, alone
    order = np.argsort(dependence.codes, kind="stable")
    sizes = np.bincount(dependence.codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        roots = np.sqrt(shares[rows])[..., None]
        left, values, right = np.linalg.svd(roots * basis[rows], full_matrices=False)
        # A direction that lies in this cluster alone has no fit without it, and no residual.
        gains = values / np.where(1 - values**2 < _ALONE, np.inf, 1 - values**2)
        rotated = gains[..., None] * (left.swapaxes(1, 2) @ (roots * residuals[rows]))
        residuals[rows] += basis[rows] @ (right.swapaxes(1, 2) @ rotated)
    return residuals, alone
