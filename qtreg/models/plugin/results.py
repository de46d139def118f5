"""Results of the plug-in estimator."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from qtreg._notes import announce
from qtreg._options import (
    MOST_REPS,
    check_choice,
    check_integer,
    count_of,
    list_names,
    strict_keywords,
)
from qtreg._typing import FloatArray
from qtreg.checks.review import review
from qtreg.data.design import Design
from qtreg.errors import DataError, UnavailableError
from qtreg.inference import process
from qtreg.inference.outcomes import HypothesisTest
from qtreg.inference.parallel import check_workers
from qtreg.inference.uncertainty import PointOnly
from qtreg.models.model import Model
from qtreg.models.plugin.checks import clustered_specification_test
from qtreg.models.plugin.estimate import ConditionalEstimate, Gap, PlugInEstimate
from qtreg.models.plugin.rothe_wied import specification_table
from qtreg.models.plugin.splits import read_splits
from qtreg.models.shared.potential.estimate import ARMS, PotentialExtras
from qtreg.models.shared.potential.results import PotentialResults
from qtreg.results.point import Results
from qtreg.results.record import Record
from qtreg.results.storage.extras import require_length


@dataclass(frozen=True)
class RankCheck:
    """The fields of ``identification.Fall`` as columns, with one entry for each arm."""

    fall: list[float]
    statistic: list[float]
    lower: list[float]
    upper: list[float]
    among: list[str]
    violated: list[bool]


@dataclass(frozen=True, eq=False)
class PlugInExtras(PotentialExtras):
    """What ``PlugInIVQRResults`` show without the data."""

    rank_check: RankCheck


class PlugInConditionalResults(Results):
    """Quantile effects at chosen controls, with one term for each row of them.

    ``conf_band("all")`` covers every row and quantile at once (Wüthrich 2019, theorem 2).

    See Also
    --------
    PlugInIVQRResults.conditional : Returns these results.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
    >>> results = model.fit(q=0.5, cov_type="none")
    >>> results.conditional({"inc": [25, 60]}).params.index.tolist()
    ['p401k at 0', 'p401k at 1']
    """

    _record: Record[ConditionalEstimate, None]

    @strict_keywords
    def at(self, row: Any = None) -> PotentialResults:
        """Return one row's results, which have ``potential_quantiles``, ``cdf`` and ``functional``.

        Parameters
        ----------
        row : label, optional
            The row's label in the data, or its term. By default the first.

        Returns
        -------
        PotentialResults

        See Also
        --------
        PlugInIVQRResults.conditional : Chooses the rows.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, cov_type="none")
        >>> richer = results.conditional({"inc": [25, 60]}).at(1)
        >>> richer.params.round().tolist()
        [21.0]
        """
        source = self._record.need_data("One row's results").estimate
        known = row is None or str(row) in source.terms
        treatment = self._record.description.endogenous[0]
        place = self._place(row if known else _term(treatment, row))
        title = f"Plug-in IVQR: quantile effects of {source.terms[place]}"
        record = self._record.derive(
            partial(ConditionalEstimate.at_row, place=place), title, self._scalar
        )
        extras = record.need_data(title).estimate.extras()
        return PotentialResults(record.with_extras(extras), self._column)


class PlugInIVQRResults(PotentialResults):
    """Results of ``PlugInIVQR``: unconditional quantile effects, and all read from their draws.

    See Also
    --------
    PlugInIVQR.fit : Returns these results.

    Examples
    --------
    >>> import qtreg
    >>> data = qtreg.datasets.load("401k")
    >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
    >>> results = model.fit(q=0.5, cov_type="none")
    >>> results.rank_check["violated"].tolist()
    [False, False]
    """

    _record: Record[PlugInEstimate, PlugInExtras]
    _extras_type = PlugInExtras

    @property
    def rank_check(self) -> pd.DataFrame:
        """Where each complier distribution, which should increase, falls most surely.

        ``fall`` is a share of the compliers and ``statistic`` its size in standard errors. It lies
        between the outcomes ``lower`` and ``upper``, ``among`` some rows. ``violated`` says whether
        it is large enough for a warning.
        """
        return pd.DataFrame(asdict(self._record.extras.rank_check), index=list(ARMS))

    @strict_keywords
    def conditional(self, data: Any) -> PlugInConditionalResults:
        """Estimate the quantile effects at chosen controls, with the same covariance or draws.

        Parameters
        ----------
        data : DataFrame
            One row for each set of controls. For a model on arrays, the columns of ``exog``.

        Returns
        -------
        PlugInConditionalResults
            With a term for each row, named as in ``"d at 0"`` after the treatment and its label.

        See Also
        --------
        PlugInConditionalResults.at : One row's distributions.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data)
        >>> results = model.fit(q=0.5, cov_type="none")
        >>> results.conditional({"inc": [25, 60]}).params.round().to_dict()
        {'p401k at 0': 4.0, 'p401k at 1': 21.0}
        """
        x, terms = self._controls(data)
        title = "Plug-in IVQR: conditional quantile effects"
        build = partial(PlugInEstimate.conditional, x=x, terms=terms)
        record = self._record.derive(build, title, self._record.scalar)
        return PlugInConditionalResults(record, self._column)

    @strict_keywords
    def overid_test(
        self, splits: Any = None, statistic: str = "ks", *, data: Any = None
    ) -> HypothesisTest:
        """Test that two ways of making the instruments binary give the same effects.

        Both are fitted with the options and the covariance of these results.

        Parameters
        ----------
        splits : pair, optional
            Two values of ``split``. By default one instrument is cut at a third and at two thirds
            of the rows, and of several the first is compared with the others.
        statistic : {"ks", "cvm"}
            The largest studentised difference, or the mean of their squares.
        data : DataFrame, optional
            Compare conditional effects at all these rows of controls, not unconditional ones.

        Returns
        -------
        HypothesisTest

        See Also
        --------
        specification_test : Tests the first steps.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("card").eval("college = educ > 12")
        >>> model = qtreg.PlugInIVQR.from_formula("lwage ~ college | nearc4 + nearc2 | 1", data)
        >>> model.fit(q=0.5, cov_type="robust").overid_test().null
        'the effects are the same with nearc4 > 0 as with nearc2 > 0'
        """
        check_choice("statistic", statistic, process.STATISTICS)
        live = self._record.need_data("overid_test")
        source = live.estimate
        pair = read_splits(self._design, source.fits.specification.x, splits)
        if live.covariance.kind == "none":
            raise UnavailableError(
                "overid_test needs a covariance. Fit with cov_type='bootstrap' or 'robust'."
            )
        where = None if data is None else self._controls(data)
        known = self._record.cov_notes
        sides = []
        for split in pair:
            given = source.chosen.with_split(split), self._quantiles
            side = PlugInEstimate(*given) if where is None else ConditionalEstimate(*given, *where)
            notes = live.fit.advised(review(side, live.covariance, PointOnly(side.params.shape)))
            announce(note.about(f"With {split.rule}") for note in notes if note not in known)
            sides.append(side)
        gap = Gap(*sides)
        uncertainty, notes = live.covariance.uncertainty(gap)
        announce(note for note in live.fit.advised(notes) if note not in known)
        errors, scales = uncertainty.process(0, np.arange(gap.params.size), 0)
        test = process.process_test(
            gap.params[0], errors, scales, "no_effect", statistic, source.terms[0]
        )
        null = f"the effects are the same with {pair[0].rule} as with {pair[1].rule}"
        return replace(test, name=f"Overidentification: {test.name}", null=null)

    @strict_keywords
    def specification_test(
        self,
        reps: int = 200,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test the model of the outcome's distribution in each cell (Rothe and Wied 2013).

        Parameters
        ----------
        reps : int
            How often to draw new outcomes from the fitted model and refit it.
        seed : int
            Seeds those draws.
        n_jobs, progress
            As in ``cov_kwds``.

        Returns
        -------
        DataFrame
            Columns ``statistic``, ``pvalue`` and ``nobs``. The index is the ``treatment``, the
            binary ``instrument`` and the ``test``, ``"ks"`` or ``"cvm"``. Empty cells are left out.

        See Also
        --------
        overid_test : Tests the instruments.
        rank_check : Checks the full-rank condition.

        Examples
        --------
        >>> import qtreg
        >>> data = qtreg.datasets.load("401k")
        >>> model = qtreg.PlugInIVQR.from_formula("nettfa ~ p401k | e401k + inc", data[::10])
        >>> table = model.fit(grid=20, cov_type="none").specification_test(reps=10)
        >>> table["nobs"].unique().tolist()
        [570, 99, 259]
        """
        reps = check_integer("reps", reps, 2, MOST_REPS)
        seed = check_integer("seed", seed, 0)
        check_workers(n_jobs, progress)
        live = self._record.need_data("specification_test")
        announce(clustered_specification_test(live.covariance.dependence))
        return specification_table(live.estimate.chosen.cells, reps, seed, n_jobs, progress)

    def _check_extras(self) -> None:
        super()._check_extras()
        require_length(self._record.extras.rank_check, len(ARMS))

    @property
    def _design(self) -> Design:
        """The model's design, whose instruments are not yet made binary."""
        return cast(Model, self._record.need_data("The design").fit.model)._design

    def _controls(self, data: Any) -> tuple[FloatArray, list[str]]:
        """Return the rows of controls in the user's data, and a term for each."""
        source = self._record.need_data("conditional").estimate
        design = self._design
        x, labels = design.encoder.encode(data, design.roles.controls)
        if not len(x):
            raise DataError("data has no rows. Give one row for each set of controls.")
        if (incomplete := ~np.isfinite(x).all(axis=1)).any():
            raise DataError(
                f"data has missing or infinite controls in {count_of(int(incomplete.sum()), 'row')}"
                f" ({list_names(list(labels[incomplete]))}). Fill them in or drop those rows."
            )
        constant = np.ones((len(x), source.fits.specification.x.shape[1] - x.shape[1]))
        terms = [_term(source.terms[0], label) for label in labels]
        if len(set(terms)) < len(terms):
            terms = [_term(source.terms[0], place) for place in range(len(x))]
        return np.column_stack([x, constant]), terms


def _term(treatment: str, label: Any) -> str:
    return f"{treatment} at {label}"
