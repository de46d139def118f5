"""Linear quantile models on a design whose rows stay in the partitions of a Dask DataFrame.

``surrogate`` makes a small problem that agrees with the whole one near a fit, and ``solver`` hands
it to the code for data in memory until the fit stands. The rest are sums over the rows.
"""
