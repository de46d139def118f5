"""What stateful transforms would learn from all the rows, found from sums and exact quantiles."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from qtreg._dask.data import sketch
from qtreg._dask.data.first_pass import Place, UsedRows, chunks, stateful_calls
from qtreg._dask.data.passes import Partitions
from qtreg._dask.data.sketch import Bracketed, Sketch
from qtreg._rows import merge_all
from qtreg._typing import FloatArray
from qtreg.data.terms.transforms import PROVIDED, State, StatefulCall
from qtreg.errors import FormulaError

_KINDS = {"center": "scale", "scale": "scale", "standardize": "scale", "poly": "poly", "bs": "bs"}
_KINDS |= {"cr": "cubic", "cc": "cubic"}


class Spread(NamedTuple):
    """The number of some values, their mean, and their sum of squares about it."""

    size: int
    mean: float
    squares: float

    @classmethod
    def merged(cls, parts: Sequence["Spread"]) -> "Spread":
        """Pool several sets of values."""
        sizes, means, squares = np.array(parts).T
        mean = sizes @ means / max(sizes.sum(), 1)
        return cls(int(sizes.sum()), mean, squares.sum() + sizes @ (means - mean) ** 2)


def describe(call: StatefulCall) -> Spread | Sketch | None:
    """Summarise some rows of a transform's input, in the survey."""
    values = _values(call)
    if _kind(call) == "bs":
        return Sketch.of(values, sketch.ROUGH)
    mean = float(values.mean()) if len(values) else 0.0
    return Spread(len(values), mean, float(((values - mean) ** 2).sum()))


def refusal(code: str, reason: str, cure: str = "") -> FormulaError:
    """Return the error for a term that cannot be evaluated by partition."""
    return FormulaError(
        f"The term {code!r} cannot be evaluated on each partition of a Dask DataFrame: {reason}. "
        f"{cure or 'Compute it as a column of the data.'}"
    )


def learn_states(
    partitions: Partitions,
    selection: UsedRows,
    calls: Mapping[Place, StatefulCall],
    inputs: Mapping[Place, Any],
) -> dict[str, State]:
    """Return the state of each factor that has stateful transforms.

    ``calls`` come from the survey's rows, which hold the extremes and so give a spline its bounds.
    ``inputs`` are the survey's summaries of all rows.
    """
    states = {place: _first_state(place, call) for place, call in calls.items()}
    polynomials = {}
    ranks: dict[tuple[Place, int], float] = {}
    for place, call in calls.items():
        state = states[place]
        if _kind(call) == "scale":
            _set_scale(state, _options(call), inputs[place])
        elif _kind(call) == "poly" and state:
            polynomials[place] = state
        elif _kind(call) == "bs" and (options := _options(call))["df"]:
            ends = options["degree"] + 1
            levels = np.linspace(0, 1, len(state["knots"]) - 2 * ends + 2)[1:-1]
            last = inputs[place].counts.sum() - 1
            ranks |= {(place, ends + j): level * last for j, level in enumerate(levels)}

    brackets = {knot: inputs[knot[0]].bracket(rank) for knot, rank in ranks.items()}
    while brackets or polynomials:
        measure = _Learning(selection, polynomials, brackets, sketch.FINE)
        products, found = partitions.reduce(measure, "learning transforms")
        for place, state in polynomials.items():
            _set_polynomial(state, *products[place])
        polynomials = {}
        brackets = {}
        for (place, knot), each in found.items():
            if (value := each.value(ranks[place, knot])) is None:
                brackets[place, knot] = each.next_bracket(ranks[place, knot])
            else:
                states[place]["knots"][knot] = value
    by_factor: dict[str, State] = {}
    for (code, position), state in states.items():
        by_factor.setdefault(code, {})[position] = state
    return by_factor


@dataclass(frozen=True, eq=False)
class _Learning:
    """Measures the products of rough polynomials, and the values near each knot."""

    selection: UsedRows
    polynomials: Mapping[Place, dict[str, Any]]
    brackets: Mapping[tuple[Place, int], tuple[float, float]]
    limit: int

    def __call__(self, partition: pd.DataFrame, number: int) -> Any:
        return merge_all(self._chunk(chunk) for _, chunk in chunks(partition))

    def _chunk(self, chunk: pd.DataFrame) -> Any:
        calls = dict(stateful_calls(self.selection.evaluate(chunk)[0]))
        if not calls:
            return None
        products = {}
        for place, state in self.polynomials.items():
            x = _values(calls[place])
            higher = calls[place].transform(x, len(state["alpha"]), _state=state)
            basis = np.column_stack([np.full(len(x), state["norms2"][0] ** -0.5), higher])
            products[place] = basis.T @ basis, (basis.T * x) @ basis
        found = {
            knot: Bracketed.of(_values(calls[knot[0]]), *ends, self.limit)
            for knot, ends in self.brackets.items()
        }
        return products, found


def _kind(call: StatefulCall) -> str | None:
    return next((kind for name, kind in _KINDS.items() if call.transform is PROVIDED[name]), None)


def _values(call: StatefulCall) -> FloatArray:
    values = np.asarray(call.values, dtype=float).ravel()
    return values[np.isfinite(values)]


def _options(call: StatefulCall) -> dict[str, Any]:
    bound = inspect.signature(call.transform).bind(call.values, *call.args, **call.named)
    bound.apply_defaults()
    return dict(bound.arguments)


def _first_state(place: Place, call: StatefulCall) -> dict[str, Any]:
    """Return what the transform learns from the survey's rows, if the rest can be corrected."""
    code, position = place
    kind = _kind(call)
    if kind is None or not position or np.ndim(call.values) != 1:
        raise refusal(code, "what its transform learns cannot be added up over partitions")
    state: dict[str, Any] = {}
    call.transform(_values(call), *call.args, **call.named, _state=state)
    options = _options(call)
    if kind == "cubic" and (options["knots"] is None or options["constraints"] is not None):
        reason = "its knots and constraints would need all the distinct values at once"
        raise refusal(code, reason, "Give knots= and no constraints=, or use bs().")
    if kind == "bs" and options["df"] and options["extrapolation"] in ("clip", "na", "zero"):
        raise refusal(code, "its knots depend on the rows inside its bounds", "Give knots=.")
    return state


def _set_scale(state: dict[str, Any], options: Mapping[str, Any], spread: Spread) -> None:
    if options.get("center", True) is True:
        state["center"] = spread.mean
    if options.get("scale", options.get("rescale")) is True:
        centre = 0.0 if state["center"] is None else state["center"]
        squares = spread.squares + spread.size * (spread.mean - centre) ** 2
        state["scale"] = np.sqrt(squares / (spread.size - state["ddof"]))


def _set_polynomial(state: dict[str, Any], gram: FloatArray, with_x: FloatArray) -> None:
    """Correct the recurrence of polynomials P that are orthonormal on some rows only.

    With sum P P' = L L' over all rows, the polynomials L^-1 P are orthonormal on all. The
    recurrence needs the mean of x under the square of each, and the squared norm of its monic form.
    """
    lower = np.linalg.cholesky(gram)
    inverse = solve_triangular(lower, np.eye(len(lower)), lower=True)
    means = (inverse @ with_x @ inverse.T).diagonal()
    state["alpha"] = {k: means[k] for k in state["alpha"]}
    state["norms2"] = {k: norm * lower[k, k] ** 2 for k, norm in state["norms2"].items()}
