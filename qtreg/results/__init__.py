"""Results: their members, tables, plots and files.

A fit ends in a ``Record`` (``record``). ``Results`` (``point``) and ``SetResults`` (``sets``) are
read-only views of one, at all its quantiles or at one (``base``). Their intervals and p-values all
come from ``Record.pointwise``.
"""
