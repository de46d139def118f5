"""Judging a simulation against its own error."""

import numpy as np
from scipy import stats

DECILES = np.arange(1, 10) / 10


def replications(count, seed=0):
    return (np.random.default_rng([seed, number]) for number in range(count))


def assert_rate(outcomes, low, high=None):
    """Fail if the share of successes is outside [low, high] by more than chance, at 0.1%.

    Replications that average over quantiles vary less than single trials, so this is lenient
    with them; the calibration study holds the rates to their targets.
    """
    count, rate = len(outcomes), float(np.mean(outcomes))
    least = stats.binom.ppf(0.001, count, low) / count
    most = stats.binom.ppf(0.999, count, low if high is None else high) / count
    assert least <= rate <= most, f"{rate:.3f} is outside [{least:.3f}, {most:.3f}]"


def covers(results, truth, term="d"):
    rows = results.to_frame().query("term == @term")
    return float(np.mean((rows["lower"] <= truth) & (truth <= rows["upper"])))


def band_covers(results, truth):
    band = results.conf_band()
    return bool(np.all((band["lower"] <= truth) & (truth <= band["upper"])))
