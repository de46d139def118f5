"""Uncertainty for any estimator that gives influence functions or can be refitted."""
