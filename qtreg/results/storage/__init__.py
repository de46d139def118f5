"""Saving results to a versioned file, without pickle and without row-level data."""
