"""A censored fit at several quantiles, each on its own rows.

Which rows are kept has no effect on the estimate to first order (Powell 1986). Standard errors and
draws therefore take them as given.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from qtreg._notes import Note
from qtreg._progress import counted
from qtreg._typing import FloatArray
from qtreg.data.design import Design
from qtreg.inference.case import Case
from qtreg.inference.density import Density
from qtreg.inference.dependence import INDEPENDENT, Dependence
from qtreg.inference.estimate import Estimate, PanelBias
from qtreg.inference.influence import Influence, side_by_side, stored_influence
from qtreg.inference.reliability import Reliability
from qtreg.models.shared.censoring.checks import (
    few_rows_inside,
    hidden_terms,
    limit_always_binds,
    pile_inside_limit,
)
from qtreg.models.shared.censoring.limits import Limits
from qtreg.models.shared.censoring.selection import AtQuantiles, Part, Selection, Selector
from qtreg.models.shared.linear.estimate import LinearEstimate, LinearFit, effect_places
from qtreg.models.shared.linear.quantile_regression import QuantRegEstimate
from qtreg.panel.dummies import PanelView


class CensoredEstimate(LinearFit):
    """The coefficients of the uncensored outcome's quantiles: NaN where they are not identified.

    Attributes
    ----------
    parts
        The fit at each identified quantile, by its column.
    """

    def __init__(
        self,
        estimator: AtQuantiles,
        limits: Limits,
        quantiles: FloatArray,
        design: Design,
        dependence: Dependence,
    ) -> None:
        super().__init__(design, quantiles)
        self._limits = limits = limits.at(design)
        selector = Selector(estimator, design, limits, dependence)
        found = [selector.select(q) for q in counted(quantiles.tolist(), "quantile")]
        self.parts = {column: each.part for column, each in enumerate(found) if each.part}
        self.converged = np.zeros(len(quantiles), dtype=bool)
        for column, part in self.parts.items():
            self.converged[column] = part.estimate.converged[0]
            self.robust_set = part.estimate.robust_set
            self.notes += part.estimate.notes
        width = design.matrix.shape[1]
        self._take(self._gather(width, lambda _, part: part.estimate.coefs[:, 0]))
        self.header = limits.header(design)
        keeps_all = all(each.part and each.part.kept.all() for each in found)
        is_idle = keeps_all and not any(limits.shares(design))
        # Limits that never bind leave the plain fit, whose sandwich all quantiles share.
        self._plain = estimator(quantiles, design, dependence) if is_idle else None
        self.notes = (*self._selection_notes(found), *dict.fromkeys(self.notes))

    def refit(self, weights: FloatArray) -> FloatArray:
        """Refit each quantile on its own rows."""
        width = len(self.terms)
        return self._gather(width, lambda _, part: part.estimate.refit(weights[part.kept])[:, 0])

    def with_slopes(self, params: FloatArray) -> FloatArray:
        """Return other slopes, with the effects that fit best beside them on the kept rows."""

        def refitted(column: int, part: Part) -> FloatArray:
            own = params[part.places[: len(part.estimate.terms)], column]
            known = np.where(np.isnan(own), part.estimate.params[:, 0], own)
            return part.estimate.with_slopes(known[:, None])[:, 0]

        return self._gather(len(self.coefs), refitted)

    def influence(self, density: Density) -> Influence:
        """Return the sandwich of the kept rows."""
        return self._influence(density, lambda estimate, own: estimate.influence(own))

    def iid_influence(self, density: Density) -> Influence:
        """Return their sandwich with one density for all."""
        return self._influence(density, lambda estimate, own: estimate.iid_influence(own))

    def reliability(self, dependence: Dependence, density: Density | None = None) -> Reliability:
        """Gather the figures of each quantile's fit on its own rows."""
        if self._plain is not None:
            return self._plain.reliability(dependence, density)
        figures = np.array(Reliability.ample().spread(self.params.shape))
        for column, part in self.parts.items():
            own = density and density.at_quantile(len(self.quantiles), column)
            found = part.estimate.reliability(dependence.restricted(part.kept), own)
            places = part.places[: len(part.estimate.terms)]
            figures[:, places, column] = np.array(found.spread((len(places), 1)))[:, :, 0]
        return Reliability(*figures)

    def check_identification(self, case: Case) -> Iterable[Note]:
        """Check each quantile's fit on its own rows."""
        for part in self.parts.values():
            yield from part.estimate.check_identification(case.restricted(part.kept))

    def check_inference(self, case: Case) -> Iterable[Note]:
        """Check each quantile's fit on its own rows."""
        for part in self.parts.values():
            yield from part.estimate.check_inference(case.restricted(part.kept))

    def noise_bias(self, panel: PanelView) -> PanelBias | None:
        """Gather the biases of all quantiles."""
        bias = None
        terms = panel.design.terms
        biases = np.zeros((len(terms), len(self.quantiles)))
        for column, part in self.parts.items():
            own = part.estimate.panel
            if (found := own and part.estimate.noise_bias(own)) is not None:
                bias = found
                by_term = dict(zip(found.terms, found.biases[:, 0], strict=True))
                biases[:, column] = [by_term.get(term, 0.0) for term in terms]
        places = effect_places(panel.design)
        about = terms[places], places, self.quantiles, biases[places]
        return bias and PanelBias(bias.rows, *about, bias.small_group)

    def exogenous(self) -> Estimate:
        """Return the censored quantile regression that takes the treatment as exogenous."""
        design = replace(self.design, endogenous=slice(0, 0))
        return CensoredEstimate(
            QuantRegEstimate.at, self._limits, self.quantiles, design, INDEPENDENT
        )

    def _gather(self, length: int, values: Callable[[int, Part], FloatArray]) -> FloatArray:
        gathered = np.full((length, len(self.quantiles)), np.nan)
        for column, part in self.parts.items():
            gathered[:, column] = part.spread(values(column, part), length)
        return gathered

    def _influence(
        self, density: Density, of: Callable[[LinearEstimate, Density], Influence]
    ) -> Influence:
        """Put each quantile's influence on its own rows: zero in the others, NaN if not known."""
        if self._plain is not None:
            return of(self._plain, density)
        size = self.design.nobs
        unknown = np.isnan(self.params)[None]
        influences = []
        for column in range(len(self.quantiles)):
            missing = np.where(unknown[:, :, [column]], np.nan, 0.0)
            influence = stored_influence(np.broadcast_to(missing, (size, len(self.terms), 1)))
            if part := self.parts.get(column):
                own = of(part.estimate, density.at_quantile(len(self.quantiles), column))
                places = np.eye(len(self.terms))[:, part.places[: own.shape[1]], None]
                influence += own.combined(places).among(np.flatnonzero(part.kept), size)
            influences.append(influence)
        return side_by_side(influences)

    def _selection_notes(self, found: list[Selection]) -> Iterator[Note]:
        quantiles = self.quantiles
        counts = np.array([each.part.kept.sum() if each.part else 0 for each in found])
        used = (f"{count:,} at {q:g}" for count, q in zip(counts, quantiles, strict=True))
        yield Note(f"Rows used, whose quantile lies inside the limits: {', '.join(used)}.")
        as_treated = np.array([each.inside_as_treated for each in found])
        yield from few_rows_inside(quantiles, counts, as_treated, self.design.nobs)
        yield from hidden_terms(self.terms, quantiles, np.isnan(self.params) & (counts > 0))
        kept_rows = {quantiles[column]: part.kept for column, part in self.parts.items()}
        for side in self._limits.sides(self.design):
            yield from pile_inside_limit(side)
            yield from limit_always_binds(side, kept_rows)
