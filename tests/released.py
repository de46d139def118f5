"""The public surface of a release, as a file that later releases must still honour.

To record a new release, run ``python -m tests.released`` on it. It prints the surface of whichever
qtreg it imports, limited to the names on that checkout's API page. A recorded file never changes.
"""

import inspect
import json
import re
import sys
import warnings
from pathlib import Path

import qtreg
from tests.results.saved.write import KINDS, model, simulate

MODULES = {
    "qtreg": qtreg,
    "qtreg.datasets": qtreg.datasets,
    "qtreg.formula.api": qtreg.formula.api,
    "qtreg.smoothers": qtreg.smoothers,
}
# The API page promises these as indexing, iteration and the operator ``in``.
OPERATORS = {"__getitem__", "__iter__", "__contains__"}
MODELS = [name for name in qtreg.__all__ if hasattr(getattr(qtreg, name), "from_formula")]


def public_objects():
    """Return one of every kind of object that a program can get hold of, by a fixed label."""
    data = simulate()
    found = {**MODULES, **{name: model(name, data) for name in MODELS}}
    results = {name: fit(data) for name, fit in KINDS.items()}
    found |= {f"results {name}": each for name, each in results.items()}
    ivqr = results["ivqr"]
    two_effects = qtreg.IVQR.from_formula("y ~ d + d:x | z + z:x | x", data).fit()
    distributions = []
    results["functional"].model.fit(cov_type="none").functional(
        lambda each: distributions.append(each) or 0.0
    )
    return found | {
        "test": ivqr.wald_test("d = 0"),
        "contrasts": ivqr.t_test("d = 0"),
        "confidence set": ivqr[0.5].conf_set(),
        "confidence region": two_effects.conf_set(),
        "unconfoundedness test": results["late"].unconfoundedness_test(),
        "distribution": distributions[0],
        "comparison": qtreg.compare(ivqr),
        "roles": ivqr.model.roles,
        "rates region": results["misclassified"].rates_region,
        "F test": ivqr.f_test("d = 0"),
        "prediction": ivqr[0.5].get_prediction(data.iloc[:2]),
        "placebo": ivqr.placebo(reps=10),
    }


def describe(owner, name):
    """Return a callable's parameters as [name, kind, default], an error's parents, or None."""
    if isinstance(inspect.getattr_static(owner, name), property):
        return None
    member = getattr(owner, name)
    if inspect.isclass(member) and issubclass(member, Exception):
        return {"parents": [parent.__name__ for parent in member.__mro__]}
    if not callable(member):
        return None
    parameters = inspect.signature(member).parameters.values()
    return {"parameters": [[each.name, each.kind.name, _default(each)] for each in parameters]}


def _default(parameter):
    return None if parameter.default is parameter.empty else repr(parameter.default)


def main():
    warnings.simplefilter("ignore")
    page = Path(qtreg.__file__).parents[1] / "docs" / "api.md"
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", page.read_text("utf-8")))))
    lines = [
        json.dumps([label, name, describe(owner, name)])
        for label, owner in public_objects().items()
        for name in getattr(owner, "__all__", None) or dir(owner)
        if name in listed | OPERATORS
    ]
    sys.stdout.write("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
