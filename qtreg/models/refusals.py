"""The one table of what works with what.

It gives every refusal of a feature, the manual's grid, and the cures that a warning may offer.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qtreg._dask.data.design import not_on_dask
from qtreg._notes import Cure, Note
from qtreg.data.formulas.parts import quote
from qtreg.errors import DataError, FormulaError, OptionError, QtregError, UnavailableError
from qtreg.models import features
from qtreg.models.features import MODELS, Feature, Setting
from qtreg.models.shared.binary import one_row_in_an_arm

Refusal = Callable[[Setting], QtregError]


def refuse(setting: Setting) -> None:
    """Raise the refusal of a setting, if it has one."""
    if (error := refusal(setting)) is not None:
        raise error


def refusal(setting: Setting) -> QtregError | None:
    """Return the error for the first thing asked that cannot be done."""
    supported = setting.model._supported(setting)
    for feature in features.FEATURES:
        if feature not in supported and feature.is_asked(setting):
            return _UNSUPPORTED.get(feature, _lacking(feature))(setting)
    for conflict in CONFLICTS:
        applies = conflict.model is None or issubclass(setting.model, MODELS[conflict.model])
        if applies and all(feature.is_asked(setting) for feature in conflict.features):
            return conflict.refusal(setting)
    return None


def advised(setting: Setting, notes: Iterable[Note]) -> list[Note]:
    """Return notes with only the cures that would not be refused."""

    def is_open(cure: Cure) -> bool:
        if cure.estimator is None and not cure.options and cure.member is None:
            return True
        cured = setting.following(cure)
        return cured is not None and refusal(cured) is None

    return [note.offering(is_open) for note in notes]


def grid() -> str:
    """Return the manual's tables: estimators by features, and the features that do not combine."""
    lines = ["| | " + " | ".join(f"`{name}`" for name in sorted(MODELS)) + " |"]
    lines.append("|---" * (len(MODELS) + 1) + "|")
    for feature in features.FEATURES:
        cells = ("yes" if feature in MODELS[name]._supports else "no" for name in sorted(MODELS))
        lines.append(f"| {feature.label} | " + " | ".join(cells) + " |")
    partners: dict[str, list[str]] = {}
    for (first, *others), _, model in CONFLICTS:
        label = first.label + (f", in `{model}`" if model else "")
        partners.setdefault(label, []).append(
            " with ".join(_lowered(each.label) for each in others)
        )
    lines += ["", "| This | Does not go with |", "|---|---|"]
    lines += [f"| {label} | {'; '.join(others)} |" for label, others in partners.items()]
    return "\n".join(lines) + "\n"


def _lowered(label: str) -> str:
    return label[0].lower() + label[1:]


def _supporting(feature: Feature) -> str:
    return " or ".join(name for name in sorted(MODELS)[::-1] if feature in MODELS[name]._supports)


def _lacking(feature: Feature) -> Refusal:
    return lambda setting: UnavailableError(
        f"{setting.name} does not take {_lowered(feature.label)}. Use {_supporting(feature)}."
    )


def _saying(error: type[QtregError], text: str) -> Refusal:
    """Return a refusal in fixed words, in which ``{name}`` and ``{call}`` are the setting's."""
    return lambda setting: error(text.format(name=setting.name, call=setting.call))


def _cannot_absorb(setting: Setting) -> FormulaError:
    effect = setting.effects[0]
    dummies = ":".join(f"C({quote(name)})" for name in effect.columns)
    return FormulaError(
        f"{setting.name} cannot absorb {effect.label}. Write {dummies} instead, if each level has "
        "many rows. For many small levels use IVQR, which takes fe()."
    )


def _needs_both(setting: Setting) -> FormulaError:
    if features.MANY_VALUES in setting.model._supports:
        return FormulaError(
            f"{setting.name} needs an endogenous term and an instrument, as in y ~ d | z + x. "
            "For a model without them use QuantReg."
        )
    return FormulaError(
        f"{setting.name} needs a treatment and an instrument, as in y ~ d | z + x. "
        "For an exogenous treatment write y ~ d | d | x."
    )


def _several_treatments(setting: Setting) -> DataError:
    assert setting.design is not None
    names = setting.design.roles.endogenous
    return DataError(
        f"{setting.name} needs one binary treatment, but has {len(names)} treatment columns "
        f"({', '.join(map(repr, names[:4]))}). Keep two of its levels or recode it as 0 and 1, or "
        "use IVQR, which takes any number."
    )


def _many_values(setting: Setting) -> DataError:
    design = setting.design
    assert design is not None
    return DataError(
        f"{setting.name} needs a binary treatment, but {design.roles.endogenous[0]!r} has "
        f"{len(np.unique(design.endog)):,} values. Keep two of them or recode it as 0 and 1, or "
        "use IVQR, which takes a treatment with many values."
    )


def _continuous_instrument(setting: Setting) -> DataError:
    assert setting.design is not None
    z = setting.design.instruments
    return one_row_in_an_arm(setting.design, setting.name, z.min(), z.max())


def _no_density(setting: Setting) -> OptionError:
    key = min({"kernel", "bandwidth", "density"} & set(setting.cov_kwds))
    return OptionError(
        f"cov_kwds[{key!r}] has no effect: the variance of a mean needs no density. To smooth the "
        "first step, pass propensity=LocalPolynomial(...)."
    )


def _not_for_the_set(setting: Setting) -> OptionError:
    kind = setting.options["cov_type"]
    return OptionError(
        f"The confidence set has no cov_type={kind!r}. Use 'robust' or 'cluster'; for the "
        f"reduced form, call reduced_form.get_robustcov_results({kind!r}) on the results."
    )


_NO_PLACEBO = _saying(
    UnavailableError,
    "placebo needs an instrument and an estimate of the treatment's effect. Use IVQR, which takes "
    "an exogenous treatment as y ~ d | d | x.",
)

# What an estimator says of a feature that it does not support.
_UNSUPPORTED: dict[Feature, Refusal] = {
    features.DASK: lambda setting: not_on_dask(setting.name, f"Use {_supporting(features.DASK)}"),
    features.EFFECTS: _cannot_absorb,
    features.INSTRUMENTS: _saying(
        FormulaError,
        "{name} takes no instruments. Write y ~ x1 + x2, or use IVQR for this formula.",
    ),
    features.NO_INSTRUMENT: _needs_both,
    features.NO_TREATMENT: _needs_both,
    features.SEVERAL_TREATMENTS: _several_treatments,
    features.MANY_VALUES: _many_values,
    features.CONTINUOUS_INSTRUMENT: _continuous_instrument,
    features.BOOTSTRAP: _not_for_the_set,
    features.REPLICATES: _not_for_the_set,
    features.OTHER_COVARIANCES: _not_for_the_set,
    features.FITTED_DENSITY: _saying(
        OptionError,
        "{name} has no density='fitted'. That reads each row's density from ordinary quantile "
        "regressions, which describe only QuantReg's residuals. Leave it out, or use "
        "cov_type='bootstrap', which needs no density.",
    ),
    features.KERNEL: _no_density,
    features.PLACEBO: _NO_PLACEBO,
}


class Conflict(NamedTuple):
    """Features that do not combine: in one ``model``, or else in any."""

    features: tuple[Feature, ...]
    refusal: Refusal
    model: str | None = None


def _on_dask(*others: Feature, what: str | Callable[[Setting], str], cure: str = "") -> Conflict:
    def refused(setting: Setting) -> QtregError:
        return not_on_dask(what if isinstance(what, str) else what(setting), cure)

    return Conflict((features.DASK, *others), refused)


def _shown(name: str) -> Callable[[Setting], str]:
    return lambda setting: f"{name}={({**setting.options, **setting.cov_kwds})[name]!r}"


def _unabsorbing(option: str) -> Refusal:
    return _saying(
        OptionError,
        f"{option} cannot absorb fixed effects. Leave it out, or write them as C(g) if each level "
        "has many rows.",
    )


_HIDDEN_RESIDUALS = _saying(
    OptionError,
    "censoring needs method='iqr', without instruments='efficient': the others use the size of "
    "each residual, which censoring hides.",
)
_LEAVE_OUT = "Leave it out"

CONFLICTS = (
    _on_dask(
        features.EFFECTS,
        what=lambda setting: setting.effects[0].label,
        cure="Write C(...) if the levels are few",
    ),
    _on_dask(features.ALL_QUANTILES, what="Any estimate but that of fit()"),
    # Leaving out a correction would bias the fit, so these do not advise it.
    _on_dask(features.CENSORING, what="censoring"),
    _on_dask(features.JACKKNIFE, what="bias_correction"),
    _on_dask(features.TIME, what="time"),
    _on_dask(features.SMOOTH, what=_shown("method"), cure=_LEAVE_OUT),
    _on_dask(features.GEL, what=_shown("method"), cure=_LEAVE_OUT),
    _on_dask(features.EFFICIENT, what=_shown("instruments"), cure=_LEAVE_OUT),
    _on_dask(features.OTHER_INSTRUMENTS, what=_shown("instruments"), cure=_LEAVE_OUT),
    _on_dask(features.GRID, what="grid", cure=_LEAVE_OUT),
    _on_dask(
        features.REPLICATES,
        what="cov_type='replicate'",
        cure="Use cov_type='cluster' or 'bootstrap'",
    ),
    _on_dask(features.FITTED_DENSITY, what=_shown("density"), cure=_LEAVE_OUT),
    _on_dask(features.OTHER_SCHEMES, what=_shown("scheme"), cure="Use scheme='bayesian'"),
    _on_dask(
        features.BOOTSTRAP,
        features.CLUSTERS,
        what="A clustered bootstrap",
        cure="Use cov_type='cluster'",
    ),
    _on_dask(features.PLACEBO, what="placebo"),
    _on_dask(features.REGION, what="A region, as conf_set gives without at=,"),
    _on_dask(features.ROW_BY_ROW, what=lambda setting: str(setting.member)),
    Conflict(
        (features.EFFECTS, features.ALL_QUANTILES),
        _saying(
            UnavailableError,
            "{call} needs the most extreme quantiles too, which a group's few rows do not reveal, "
            "so it takes no fe(). Use fit(), or write C(g) if each level has many rows.",
        ),
    ),
    Conflict((features.EFFECTS, features.GEL), _unabsorbing("method='gel'")),
    Conflict((features.EFFECTS, features.EFFICIENT), _unabsorbing("instruments='efficient'")),
    Conflict(
        (features.EFFECTS, features.FITTED_DENSITY),
        _saying(
            OptionError,
            "density='fitted' does not go with fe(): each row's density would rest on two "
            "quantiles of its own group, which are too noisy. Leave it out, or write C(g) if each "
            "level has many rows.",
        ),
    ),
    Conflict(
        (features.EFFECTS, features.INSTRUMENTS),
        _saying(
            FormulaError,
            "{name} takes instruments or fe(), but not both. With instruments the moments divide "
            "by each row's scale, so demeaning does not remove the effects. Use IVQR, which takes "
            "both, or write C(g) if each level has many rows.",
        ),
        model="LocationScaleQR",
    ),
    Conflict((features.CENSORING, features.SMOOTH), _HIDDEN_RESIDUALS),
    Conflict((features.CENSORING, features.GEL), _HIDDEN_RESIDUALS),
    Conflict((features.CENSORING, features.EFFICIENT), _HIDDEN_RESIDUALS),
    Conflict(
        (features.JACKKNIFE, features.NO_EFFECTS),
        _saying(
            OptionError,
            "bias_correction='jackknife' corrects for absorbed fixed effects, and this model has "
            "none. Write them as fe(g) in the formula.",
        ),
    ),
    Conflict(
        (features.TIME, features.NO_EFFECTS),
        _saying(
            OptionError,
            "time orders the rows of each unit that has a fixed effect, and this model has none. "
            "Write the units as fe(g) in the formula, or leave time out.",
        ),
    ),
    Conflict((features.PLACEBO, features.NO_INSTRUMENT), _NO_PLACEBO),
)
