"""Coverage of the default 95% intervals on designs drawn at random.

Run ``python -m benchmarks.calibration.random_study --seed N``, which rewrites ``FILE``. Judge a
change on a seed that played no part in making it.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

from benchmarks.calibration import results
from benchmarks.calibration.random_designs import RandomDesign, draw_design
from qtreg import QtregError, QtregWarning

FILE = results.ROOT / "docs" / "random-designs.csv"
COVERS = 0.9
# Of a design's samples, the share that warn. One in between counts as neither quiet nor warned.
QUIET = 0.2
WARNED = 0.5


def design_of(seed: int, number: int) -> RandomDesign:
    """Return one design of a study."""
    return draw_design(np.random.default_rng([seed, number]))


def replicate(design: RandomDesign, rng: np.random.Generator) -> dict[str, float]:
    """Fit one sample. A refusal counts as a warning, and has no interval."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row = design.fit(design.simulate(rng)).to_frame().set_index("term").loc["d"]
        except QtregError:
            return {"error": np.nan, "lower": np.nan, "upper": np.nan, "warned": True}
    return {
        "error": row["estimate"] - design.truth,
        "lower": row["lower"] - design.truth,
        "upper": row["upper"] - design.truth,
        "warned": any(issubclass(each.category, QtregWarning) for each in caught),
    }


def summarise(samples: pd.DataFrame) -> dict[str, float]:
    """Return a design's coverage, the share of its samples that warn, and its relative width.

    The width needed is that of the fixed interval about the estimate which covers 95%. There is
    none where a mass makes the estimate exact.
    """
    fitted = samples.dropna(subset="error")
    needed = 2 * fitted["error"].abs().quantile(0.95)
    width = (fitted["upper"] - fitted["lower"]).median()
    return {
        "coverage": ((fitted["lower"] <= 0) & (fitted["upper"] >= 0)).mean(),
        "warned": samples["warned"].mean(),
        "width": width / needed if needed > 1e-9 else np.nan,
    }


def run_design(seed: int, number: int, reps: int) -> dict[str, float]:
    """Fit all the samples of one design."""
    design = design_of(seed, number)
    generators = (np.random.default_rng([seed, number, rep + 1]) for rep in range(reps))
    return summarise(pd.DataFrame([replicate(design, rng) for rng in generators]))


def figures(designs: pd.DataFrame) -> dict[str, float]:
    """Return the study's four figures, from each design's summary."""
    covers = designs["coverage"] >= COVERS
    return {
        "cover 90% or more": covers.mean(),
        "do so quietly": (covers & (designs["warned"] <= QUIET)).mean(),
        "neither cover nor warn": (~covers & (designs["warned"] < WARNED)).mean(),
        "median width over the needed width": designs["width"].median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--designs", type=int, default=120)
    parser.add_argument("--reps", type=int, default=200, help="samples of each design")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: all cores)")
    options = parser.parse_args()
    numbers = range(options.designs)
    code = results.version()
    tasks = (joblib.delayed(run_design)(options.seed, number, options.reps) for number in numbers)
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        designs = pd.DataFrame(joblib.Parallel(options.jobs)(tasks))
    traits = [str(design_of(options.seed, number)) for number in numbers]
    table = designs.round(3).assign(
        seed=options.seed, reps=options.reps, version=code, design=traits
    )
    table.to_csv(FILE, index_label="number")
    for name, value in figures(designs).items():
        print(f"{name}: {value:.3f}")


if __name__ == "__main__":
    main()
