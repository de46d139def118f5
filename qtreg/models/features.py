"""What a fit can ask for. An estimator declares which of these features it supports."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from qtreg._notes import Cure
from qtreg.data.design import Design
from qtreg.data.formulas.syntax import EffectTerm
from qtreg.inference.covariance import KEYS

if TYPE_CHECKING:
    from qtreg.models.model import Model

# Every public model, by its name.
MODELS: dict[str, type["Model"]] = {}


@dataclass(frozen=True, eq=False)
class Setting:
    """A model with all that has been asked of it so far.

    Attributes
    ----------
    effects, partitioned
        The formula's ``fe()`` terms, and whether the data are a Dask DataFrame.
    design
        None until the data have been read.
    call, options
        The model's method and its arguments, as far as ``plain_options`` keeps them.
    member
        What is asked of the results.
    """

    model: type["Model"]
    effects: tuple[EffectTerm, ...] = ()
    partitioned: bool = False
    design: Design | None = None
    call: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    member: str | None = None

    @property
    def name(self) -> str:
        """The model's name."""
        return self.model.__name__

    @property
    def cov_kwds(self) -> Mapping[str, Any]:
        """The keys of the covariance that were set."""
        return self.options.get("cov_kwds") or {}

    def following(self, cure: Cure) -> Self | None:
        """Return the setting of a user who follows a cure, or None if the call lacks its option."""
        model = self.model if cure.estimator is None else MODELS[cure.estimator]
        call = self.call if cure.estimator is None and self.call else "fit"
        if not set(cure.options) <= set(inspect.signature(getattr(model, call)).parameters):
            return None
        options = cured_options(self.options, cure)
        return replace(self, model=model, call=call, options=options, member=cure.member)


def cured_options(options: Mapping[str, Any], cure: Cure) -> dict[str, Any]:
    """Return the arguments of ``fit`` after a cure. Another estimator keeps only the covariance."""
    if cure.estimator is not None:
        options = {key: options[key] for key in ("cov_type", "cov_kwds") if key in options}
    cured = {**options, **cure.options}
    keys = {**(options.get("cov_kwds") or {}), **cure.options.get("cov_kwds", {})}
    if "cov_type" in cure.options:
        keys = {key: value for key, value in keys.items() if key in KEYS[cured["cov_type"]]}
    return _given({**cured, "cov_kwds": _given(keys)})


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were set, with True for any value that is not a word."""
    return {
        key: plain_options(value) if isinstance(value, Mapping) else _word_or_true(value)
        for key, value in _given(options).items()
    }


def _word_or_true(value: Any) -> str | bool:
    return value if isinstance(value, str) else True


class Feature(NamedTuple):
    """A row of the manual's grid, and how to tell that a setting asks for it."""

    label: str
    is_asked: Callable[[Setting], object]


def _of_design(test: Callable[[Design], object]) -> Callable[[Setting], object]:
    return lambda setting: setting.design is not None and test(setting.design)


def _option(name: str, *values: str) -> Callable[[Setting], bool]:
    return lambda setting: setting.options.get(name) in values


def _member(*names: str) -> Callable[[Setting], bool]:
    return lambda setting: setting.member in names


def _has_instruments(design: Design) -> bool:
    return bool(design.instrument_names)


def _has_many_values(design: Design) -> bool:
    if not design.roles.endogenous:
        return False
    treatment = design.endog[:, 0]
    return bool(((treatment > treatment.min()) & (treatment < treatment.max())).any())


def _lacks_two_arms(setting: Setting) -> bool:
    """Whether one numeric instrument has a single row at its least or its greatest value."""
    design = setting.design
    if setting.call is None or "instrument_values" in setting.options or design is None:
        return False
    if len(design.instrument_names) != 1 or design.instrument_labels is not None:
        return False
    z = design.instruments[:, 0]
    ends = [np.count_nonzero(z == end) for end in (z.min(), z.max())]
    return bool(min(ends) < 2 and sum(ends) < len(z))


def _chooses_kernel(setting: Setting) -> bool:
    return bool({"kernel", "bandwidth", "density"} & set(setting.cov_kwds))


DASK = Feature("A Dask DataFrame", lambda setting: setting.partitioned)
EFFECTS = Feature("Fixed effects, `fe()`", lambda setting: setting.effects)
INSTRUMENTS = Feature("Instruments", _of_design(_has_instruments))
NO_INSTRUMENT = Feature(
    "A formula without instruments", _of_design(lambda design: not _has_instruments(design))
)
NO_TREATMENT = Feature(
    "An instrument without a treatment",
    _of_design(lambda design: _has_instruments(design) and not design.roles.endogenous),
)
SEVERAL_TREATMENTS = Feature(
    "Several treatments", _of_design(lambda design: len(design.roles.endogenous) > 1)
)
MANY_VALUES = Feature("A treatment with many values", _of_design(_has_many_values))
CONTINUOUS_INSTRUMENT = Feature("A continuous instrument", _lacks_two_arms)
CENSORING = Feature("`censoring`", lambda setting: "censoring" in setting.options)
JACKKNIFE = Feature('`bias_correction="jackknife"`', _option("bias_correction", "jackknife"))
TIME = Feature("`time`", lambda setting: "time" in setting.options)
CLUSTERS = Feature("Clusters", lambda setting: "groups" in setting.cov_kwds)
BOOTSTRAP = Feature("The bootstrap", _option("cov_type", "bootstrap"))
REPLICATES = Feature("Replicate weights", _option("cov_type", "replicate"))
OTHER_COVARIANCES = Feature(
    '`cov_type="iid"`, `"HC1"` or `"none"`', _option("cov_type", "iid", "HC0", "HC1", "none")
)
FITTED_DENSITY = Feature(
    '`density="fitted"`', lambda setting: setting.cov_kwds.get("density") == "fitted"
)
KERNEL = Feature("A choice of `kernel` and `bandwidth`", _chooses_kernel)
CONF_SET = Feature("Weak-instrument sets, `conf_set`", _member("conf_set"))
PLACEBO = Feature("`placebo`", _member("placebo"))
PREDICTION = Feature("`predict` and `get_prediction`", _member("predict", "get_prediction"))

# The rows of the grid, in the order in which they are checked.
FEATURES = (
    DASK,
    EFFECTS,
    INSTRUMENTS,
    NO_INSTRUMENT,
    NO_TREATMENT,
    SEVERAL_TREATMENTS,
    MANY_VALUES,
    CONTINUOUS_INSTRUMENT,
    CENSORING,
    JACKKNIFE,
    TIME,
    CLUSTERS,
    BOOTSTRAP,
    REPLICATES,
    OTHER_COVARIANCES,
    FITTED_DENSITY,
    KERNEL,
    CONF_SET,
    PLACEBO,
    PREDICTION,
)
# What the pipeline gives to any estimate that has an influence and can be refitted.
COVARIANCES = frozenset({CLUSTERS, BOOTSTRAP, REPLICATES, OTHER_COVARIANCES, KERNEL})

# These concern one estimator or one covariance each, and matter only beside another feature.
NO_EFFECTS = Feature("A formula without `fe()`", lambda setting: not setting.effects)
ALL_QUANTILES = Feature(
    "`average_effect` and `unconditional`", lambda setting: setting.call not in (None, "fit")
)
SMOOTH = Feature('`method="smooth"`', _option("method", "smooth"))
GEL = Feature('`method="gel"`', _option("method", "gel"))
EFFICIENT = Feature('`instruments="efficient"`', _option("instruments", "efficient"))
OTHER_INSTRUMENTS = Feature(
    '`instruments="all"` or `"jackknife"`', _option("instruments", "all", "jackknife")
)
GRID = Feature("`grid`", lambda setting: "grid" in setting.options)
OTHER_SCHEMES = Feature(
    "A `scheme` other than the default",
    lambda setting: setting.cov_kwds.get("scheme", "bayesian") != "bayesian",
)
REGION = Feature("`conf_set` for several effects, without `at`", _member("region"))
ROW_BY_ROW = Feature(
    "`prsquared`, `percentage_effect` and `plot_objective`",
    _member("prsquared", "percentage_effect", "plot_objective"),
)
