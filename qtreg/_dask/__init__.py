"""Fits on a Dask DataFrame, and tasks on a cluster. A reader of the mathematics can skip them."""
