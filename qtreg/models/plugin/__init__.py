"""The closed-form estimator of the IVQR model (Wüthrich 2019)."""
