"""What every model shares: its constructors, and the declaration of what it supports."""

import sys
from typing import Any, ClassVar, Self

from qtreg._dask.data.design import PartitionedDesign
from qtreg._dask.data.passes import is_dask_frame
from qtreg._dask.linear.model import partitioned_source, read_partitions
from qtreg._notes import announce
from qtreg._options import count_of, strict_keywords
from qtreg._typing import FloatArray
from qtreg.data.design import Design, Roles
from qtreg.data.from_arrays import ArraySource
from qtreg.data.from_formula import FormulaSource
from qtreg.data.terms.scope import caller_scope
from qtreg.models.features import INSTRUMENTS, MANY_VALUES, MODELS, Feature, Setting
from qtreg.models.refusals import refuse
from qtreg.models.shared.binary import with_coded_treatment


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
    _supports: ClassVar[frozenset[Feature]]
    _design: Design
    # Whether most formulas have no bar, so that categories after one are more likely fixed effects.
    _instruments_unusual: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("qtreg."):
            MODELS[cls.__name__] = cls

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
        # Without instruments, a bar in the formula must mean something else.
        exogenous = INSTRUMENTS not in cls._supports
        arguments = formula, data, weights, missing, scope
        partitioned = is_dask_frame(data)
        refuse(Setting(cls, partitioned=partitioned))
        source: Any
        if partitioned:
            source = partitioned_source(*arguments, exogenous, subset)
        else:
            source = FormulaSource(
                *arguments,
                exogenous=exogenous,
                subset=subset,
                instruments_unusual=cls._instruments_unusual,
            )
        refuse(Setting(cls, tuple(source.parts.effects), partitioned))
        design = read_partitions(source) if partitioned else source.build({})
        model = cls._from_design(cls._checked(design))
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
        """Return a design that the estimator can take, or refuse it."""
        refuse(cls._setting(design))
        return design if MANY_VALUES in cls._supports else with_coded_treatment(design)

    @classmethod
    def _setting(cls, design: Design) -> Setting:
        effects = tuple(factor.term for factor in design.factors)
        return Setting(cls, effects, isinstance(design, PartitionedDesign), design)

    @classmethod
    def _supported(cls, setting: Setting) -> frozenset[Feature]:
        """Return the features that the model supports in a setting."""
        return cls._supports

    def _with_design(self, design: Design) -> Self:
        """Return the model of the design that a fit used, which is what its results show."""
        return self if design is self._design else self._from_design(design)


def _read_only(values: FloatArray) -> FloatArray:
    view = values.view()
    view.flags.writeable = False
    return view
