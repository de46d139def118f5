"""Bundled data sets."""

from qtreg.datasets.bundled import describe, load, names

__all__ = ["describe", "load", "names"]
