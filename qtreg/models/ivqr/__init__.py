"""Instrumental variable quantile regression (Chernozhukov and Hansen 2001)."""
