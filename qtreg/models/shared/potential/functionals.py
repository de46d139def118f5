"""What can be asked of a distribution: named functionals, their gradients, and the user's own."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from qtreg._options import MOST_GRID_POINTS, check_choice, check_numbers, check_quantiles
from qtreg._typing import FloatArray
from qtreg.errors import OptionError
from qtreg.models.shared.potential.distribution import Distribution

# Each is a method of ``Distribution``: its label, and what a curve runs over.
NAMED = {
    "mean": ("Mean", None),
    "gini": ("Gini coefficient", None),
    "interdecile_ratio": ("Interdecile ratio", None),
    "lorenz": ("Lorenz curve", "q"),
    "generalized_lorenz": ("Generalized Lorenz curve", "q"),
    "quantile": ("Quantile", "q"),
    "cdf": ("Distribution function", "y"),
}
# These rest on the whole distribution, its far tails included.
MOMENTS = ("mean", "gini", "lorenz")
_TWENTIETHS = np.arange(1, 20) / 20
_DECILE_PAIR = np.array([0.1, 0.9])
Curve = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True, eq=False)
class Functional:
    """A number or a curve computed from one distribution.

    Attributes
    ----------
    rule
        A key of ``NAMED``, or the user's function.
    axis, at
        The name of what a curve runs over, and its values. A number has None for both.
    of_both
        Whether the user's function takes the untreated and the treated distribution together.
    """

    rule: str | Callable[..., Any]
    label: str
    axis: str | None = None
    at: FloatArray | None = None
    of_both: bool = False

    def __call__(self, *distributions: Distribution) -> FloatArray:
        """Return the values as a vector."""
        function = getattr(Distribution, self.rule) if isinstance(self.rule, str) else self.rule
        answer = function(*distributions) if self.at is None else function(*distributions, self.at)
        try:
            values = np.atleast_1d(np.asarray(answer, dtype=float))
        except (TypeError, ValueError):
            raise OptionError(f"f must return numbers, not {type(answer).__name__}.") from None
        if values.shape != (1 if self.at is None else len(self.at),):
            given = "y0, y1" if self.of_both else "distribution"
            raise OptionError(
                f"f returned values of shape {np.shape(answer)}. Let f({given}) return one "
                f"number; for a curve, give at= and let f({given}, at) return one value each."
            )
        return values

    @property
    def quantiles(self) -> FloatArray | None:
        """The quantiles of which the functional is a function, if it is known to be one."""
        if self.rule == "interdecile_ratio":
            return _DECILE_PAIR
        return self.at if self.rule == "quantile" else None

    def __reduce__(self) -> tuple[Any, ...]:
        # The standard pickler refuses a lambda.
        return _unpickle, (
            cloudpickle.dumps(self.rule),
            self.label,
            self.axis,
            self.at,
            self.of_both,
        )


def read_functional(
    f: Any, at: Any, fitted: FloatArray, pair: tuple[Distribution, Distribution], both: bool
) -> Functional:
    """Check the arguments of ``functional``; ``fitted`` are the quantiles of the results."""
    if callable(f):
        name = getattr(f, "__name__", "<lambda>")
        label = "Functional" if name == "<lambda>" else name
        _check_arguments(f, both, at is not None)
        if at is None:
            return Functional(f, label, of_both=both)
        return Functional(f, label, "at", _check_points(at), both)
    if both:
        raise OptionError(
            f"both=True needs a function of the two distributions, such as lambda y0, y1: "
            f"y1.mean() / y0.mean(), not {f!r}. A named functional reads each by itself."
        )
    label, axis = NAMED[check_choice("f", f, NAMED)]
    if axis is None:
        if at is not None:
            raise OptionError(f"at has no meaning for {f!r}, which is one number. Drop it.")
        return Functional(f, label)
    if axis == "y":
        return Functional(f, label, axis, _spanning(pair) if at is None else _check_points(at))
    default = fitted if f == "quantile" else _TWENTIETHS
    return Functional(f, label, axis, default if at is None else check_quantiles(at)[0])


def _check_arguments(f: Callable[..., Any], both: bool, is_curve: bool) -> None:
    """Refuse a function that cannot be called as it will be."""
    names = [*(("y0", "y1") if both else ("distribution",)), *(("at",) if is_curve else ())]
    try:
        inspect.signature(f).bind(*names)
    except TypeError:
        raise OptionError(
            f"f cannot be called as f({', '.join(names)}). It takes one distribution, or with "
            "both=True the untreated and the treated one, and then at if that is given."
        ) from None
    except ValueError:
        # Some compiled functions do not show their arguments.
        return


def _spanning(pair: tuple[Distribution, Distribution]) -> FloatArray:
    """Return twentieths of the two distributions pooled, away from the tails of both if it can."""
    pooled = np.concatenate([each.quantile(np.arange(1, 200) / 200) for each in pair])
    low, high = np.array([each.quantile([0.05, 0.95]) for each in pair]).T
    shared = pooled[(low.max() <= pooled) & (pooled <= high.min())]
    chosen = shared if len(shared) > len(pooled) // 4 else pooled
    return np.unique(np.quantile(chosen, _TWENTIETHS, method="inverted_cdf"))


def _check_points(at: Any) -> FloatArray:
    points = np.atleast_1d(check_numbers("at", at, MOST_GRID_POINTS))
    if points.ndim > 1 or len(np.unique(points)) < len(points):
        raise OptionError("at must be a number or a flat list of distinct numbers.")
    return points


def _unpickle(rule: bytes, *rest: Any) -> Functional:
    return Functional(cloudpickle.loads(rule), *rest)


def gradient(functional: Functional, distribution: Distribution, sparsities: Curve) -> Curve:
    """Return the influence function, up to a constant: from a column of outcomes to a matrix.

    With mu the mean, Q the quantile function, f the density and S(y) = E max(y - Y, 0), it is

        mean                 y
        cdf at u             1{y <= u}
        quantile at q        -1{y <= Q(q)} / f(Q(q))
        generalised Lorenz   min(y - Q(q), 0)
        Lorenz L(q)          (min(y - Q(q), 0) - L(q) y) / mu
        Gini G               (2 S(y) - (1 + G) y) / mu
        interdecile ratio r  (that of Q(0.9) - r times that of Q(0.1)) / Q(0.1)

    ``sparsities`` gives 1 / f(Q(q)).
    """
    rule = functional.rule
    value = functional(distribution)
    at = functional.quantiles if functional.at is None else functional.at
    if rule == "mean":
        return lambda y: y
    if rule == "gini":
        mean = distribution.mean()
        return lambda y: (2 * distribution.shortfall(y) - (1 + value) * y) / mean
    assert at is not None
    if rule == "cdf":
        return lambda y: (y <= at).astype(float)
    cuts = distribution.quantile(at)
    if rule == "generalized_lorenz":
        return lambda y: np.minimum(y - cuts, 0)
    if rule == "lorenz":
        mean = distribution.mean()
        return lambda y: (np.minimum(y - cuts, 0) - value * y) / mean
    slopes = -sparsities(at)
    if rule == "quantile":
        return lambda y: (y <= cuts) * slopes
    # What is left is the interdecile ratio.
    loadings = np.array([[-value[0]], [1.0]]) / cuts[0]
    return lambda y: ((y <= cuts) * slopes) @ loadings
