"""What every model shares: its constructors, and the way from an estimate to results."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

from qtreg._notes import Note, announce
from qtreg._options import count_of, strict_keywords
from qtreg._typing import FloatArray
from qtreg.design.design import Design, Roles
from qtreg.design.effect_syntax import EffectTerm
from qtreg.design.formula import quote
from qtreg.design.from_arrays import ArraySource
from qtreg.design.from_formula import FormulaSource
from qtreg.design.partitioned.design import PartitionedDesign, not_on_dask
from qtreg.design.partitioned.passes import is_dask_frame
from qtreg.design.scope import caller_scope
from qtreg.errors import FormulaError, OptionError
from qtreg.inference.covariance import Covariance, CovarianceRequest
from qtreg.inference.estimate import Estimate
from qtreg.inference.placebo import Refitter
from qtreg.models.shared.first_stage import FirstStage, first_stage_of
from qtreg.models.shared.groups import GroupLabels, clusters_of, read_groups, read_replicates
from qtreg.models.shared.partitioned.model import bind_partitioned, read_partitions
from qtreg.results.point import Results
from qtreg.results.record import Description, Live, infer_record

R = TypeVar("R", bound=Results)

_MANY_DUMMIES = 100
_DUMMY = re.compile(r"(?:C\()?([\w.`]+)\)?\[[^\]]*\]")


class Model:
    """A model of an outcome, built from arrays or with ``from_formula``.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        The controls. No intercept is added.
    endog : array_like
        The endogenous regressors.
    instruments : array_like
        The excluded instruments.
    weights : array_like, optional
        Sampling weights.
    """

    _title: ClassVar[str]
    # Whether the model takes no instrument, so that a bar in its formula must mean something else.
    _exogenous: ClassVar[bool] = False
    # Whether its formula may hold fe().
    _absorbs: ClassVar[bool] = False
    # Whether it takes cov_kwds={"density": "fitted"}.
    _fits_density: ClassVar[bool] = False
    # Whether its data may be a Dask DataFrame.
    _takes_partitions: ClassVar[bool] = False
    _design: Design
    # Whether ``subset`` chose the rows.
    _is_subset = False

    @strict_keywords
    def __init__(
        self, dependent: Any, exog: Any, endog: Any, instruments: Any, *, weights: Any = None
    ) -> None:
        source = ArraySource(dependent, exog, endog, instruments, weights)
        self._design = self._checked(source.build({}))
        announce(self._design.notes)

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = None,
    ) -> Self:
        """Build the model from a formula and a table.

        Parameters
        ----------
        formula : str
            ``y ~ d | z + x``, ``y ~ d | z1 + z2 | x``, ``y ~ d + x | z + x`` or
            ``y ~ x + [d ~ z]``; for ``QuantReg``, ``y ~ x``. An intercept is implied.
            ``QuantReg``, ``IVQR`` and ``LocationScaleQR`` absorb fixed effects, written as
            ``fe(g)`` among the controls.
        data : DataFrame
            A pandas, polars or Arrow table, or a dict of columns. It is never changed.
            ``QuantReg`` and ``IVQR`` also take a Dask DataFrame, and then read it in passes.
        weights : str or array_like, optional
            Sampling weights.
        missing : {"drop", "raise"}
            What to do with incomplete rows. The summary counts those dropped.
        subset : array_like, optional
            A mask or row labels. The model is that of ``data.loc[subset]``, but weights and
            groups may still have a value for every row of ``data``.
        eval_env : dict, int or patsy EvalEnvironment, optional
            The variables that the formula may use beside the columns; by default the caller's.
            As in statsmodels, 2 stands for the caller's caller, and -1 for none.

        Returns
        -------
        Model
        """
        # Two frames up, past the keyword check, is the caller whose variables the formula may use.
        scope = caller_scope(sys._getframe(2), eval_env)
        if is_dask_frame(data):
            if not cls._takes_partitions:
                raise not_on_dask(cls.__name__, "Use QuantReg or IVQR")
            arguments = formula, data, weights, missing, scope, cls._exogenous, subset
            model = cls._from_design(cls._checked(read_partitions(*arguments)))
            announce(model._design.notes)
            return model
        source = FormulaSource(
            formula, data, weights, missing, scope, exogenous=cls._exogenous, subset=subset
        )
        if source.parts.effects and not cls._absorbs:
            raise _cannot_absorb(cls.__name__, source.parts.effects[0])
        model = cls._from_design(cls._checked(source.build({})))
        model._is_subset = subset is not None
        announce(model._design.notes)
        return model

    @property
    def roles(self) -> Roles:
        """The lists of column names ``endogenous``, ``instruments`` and ``controls``."""
        return self._design.roles

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def formula(self) -> str | None:
        """The formula as written, or None for a model built from arrays."""
        return self._design.source.formula

    @property
    def endog_names(self) -> str:
        """The outcome's name, under the name that statsmodels gives it."""
        return self._design.outcome

    @property
    def exog_names(self) -> list[str]:
        """The regressors' names, under the name that statsmodels gives them."""
        return list(self._design.terms)

    @property
    def endog(self) -> FloatArray:
        """The outcome in the rows used, read-only, under the name that statsmodels gives it."""
        return _read_only(self._design.y)

    @property
    def exog(self) -> FloatArray:
        """The columns that ``exog_names`` names, read-only. Absorbed effects have none."""
        design = self._design
        is_all = self.exog_names == list(design.terms)
        return _read_only(design.regressors if is_all else design.endog)

    def __repr__(self) -> str:
        about = self.formula or self._design.outcome
        return f"<{type(self).__name__}: {about}, {count_of(self.nobs, 'row')}>"

    @classmethod
    def _from_design(cls, design: Design) -> Self:
        model = cls.__new__(cls)
        model._design = design
        return model

    @classmethod
    def _checked(cls, design: Design) -> Design:
        """Return a design that the estimator can take, or refuse it. Most need an instrument."""
        if not (design.instrument_names and design.roles.endogenous):
            raise FormulaError(
                f"{cls.__name__} needs an endogenous term and an instrument, as in "
                "y ~ d | z + x. For a model without them use QuantReg."
            )
        return design

    def _with_design(self, design: Design) -> Self:
        """Return the model of the design that a fit used, which is what its results show."""
        if design is self._design:
            return self
        model = self._from_design(design)
        model._is_subset = self._is_subset
        return model

    def _request(self, cov_type: Any, cov_kwds: Any) -> CovarianceRequest:
        """Check the covariance options. An estimator that has no use for some refuses them here."""
        request = CovarianceRequest.check(cov_type, cov_kwds)
        if request.fits_density and not self._fits_density:
            raise OptionError(
                f"{type(self).__name__} has no density='fitted'. That reads each row's density "
                "from ordinary quantile regressions, which describe only QuantReg's residuals. "
                "Leave it out, or use cov_type='bootstrap', which needs no density."
            )
        return request

    def _set_up(
        self, cov_type: Any, cov_kwds: Any, restrict: Callable[[Design], Design] | None = None
    ) -> tuple[Design, Covariance]:
        """Settle the rows of a fit, and bind its covariance to them.

        Rows without a group are left out first, and then any that ``restrict`` leaves out.
        """
        request = self._request(cov_type, cov_kwds)
        design = self._design
        if isinstance(design, PartitionedDesign):
            raise not_on_dask("Any estimate but that of fit()")
        groups = read_groups(design, request.groups)
        for each in groups if design.source.missing == "drop" else ():
            if (missing := each.at(design).isna().to_numpy()).any():
                design = self._checked(design.without(missing, f"missing values in {each.name!r}"))
        if restrict is not None:
            design = restrict(design)
        announce(note for note in design.notes if note not in self._design.notes)
        return design, self._bind(request, groups, design)

    def _other_covariance(self, cov_type: Any, cov_kwds: Any) -> Covariance:
        """Bind a covariance to the rows of a finished fit, none of which can be left out."""
        request = self._request(cov_type, cov_kwds)
        if isinstance(self._design, PartitionedDesign):
            return bind_partitioned(self._design, request)
        return self._bind(request, read_groups(self._design, request.groups), self._design)

    def _bind(
        self, request: CovarianceRequest, groups: list[GroupLabels], design: Design
    ) -> Covariance:
        if request.weights is None:
            return request.bind(design.nobs, clusters_of(groups, design), len(design.terms))
        replicates = read_replicates(self._design, request.weights, design)
        return request.bind_replicates(replicates, design.weights)

    def _describe(
        self, title: str, header: Sequence[tuple[str, str]], notes: Sequence[Note]
    ) -> Description:
        design = self._design
        source = self._design.source
        roles = self.roles
        effects = [
            (each.term.label, count_of(len(each.levels), "level")) for each in design.factors
        ]
        subset = [("Subset", count_of(source.size, "row"))] if self._is_subset else []
        return Description(
            title=title,
            estimator=type(self).__name__,
            outcome=design.outcome,
            nobs=design.nobs,
            dropped=source.size - design.nobs,
            weights=design.weights_name,
            formula=source.formula,
            explicit_formula=source.explicit_formula,
            endogenous=tuple(roles.endogenous),
            instruments=tuple(roles.instruments),
            controls=tuple(roles.controls),
            header=(*header, *subset, *effects),
            notes=(*design.notes, *notes, *(_many_dummies(design) if self._absorbs else ())),
        )

    def _report(
        self,
        results: type[R],
        design: Design,
        estimate: Estimate,
        covariance: Covariance,
        scalar: bool,
        *,
        title: str | None = None,
        header: Sequence[tuple[str, str]] = (),
        notes: Sequence[Note] = (),
        extras: object = None,
        refitter: Refitter | None = None,
        first_stage: FirstStage | None = None,
    ) -> R:
        """Issue the estimate's warnings and ``notes``, add uncertainty, and return results."""
        notes = [*notes, *estimate.notes]
        announce(notes)
        model = self._with_design(design)
        description = model._describe(title or self._title, header, notes)
        live = Live(model, estimate, covariance, refitter, first_stage or first_stage_of(design))
        return results(infer_record(live, description, scalar, extras))


def _read_only(values: FloatArray) -> FloatArray:
    view = values.view()
    view.flags.writeable = False
    return view


def _cannot_absorb(estimator: str, effect: EffectTerm) -> FormulaError:
    dummies = ":".join(f"C({quote(name)})" for name in effect.columns)
    return FormulaError(
        f"{estimator} cannot absorb {effect.label}. Write {dummies} instead, if each level has "
        "many rows. For many small levels use IVQR, which takes fe()."
    )


def _many_dummies(design: Design) -> Iterator[Note]:
    """Point to fe() for each factor among the controls that has many levels."""
    dummies = (_DUMMY.fullmatch(term) for term in design.roles.controls)
    for name, count in Counter(each[1] for each in dummies if each).items():
        if count >= _MANY_DUMMIES - 1 and design.source.formula:
            yield Note(
                f"{name!r} gives {count:,} dummies. Writing fe({name}) absorbs them, faster."
            )
