"""Conditional quantile effects for compliers (Abadie, Angrist and Imbens 2002)."""
