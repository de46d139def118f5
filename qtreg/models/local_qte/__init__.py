"""Unconditional quantile effects for compliers (Frölich and Melly 2007)."""
