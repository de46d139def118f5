"""Summaries and comparisons, in every format."""
