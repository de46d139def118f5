"""A formula on a Dask DataFrame, whose rows are read in passes and never held together."""
