"""Evaluating terms on the data, and coding them as columns."""
