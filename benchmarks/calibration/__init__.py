"""The calibration study. Each module with a ``STUDIES`` list is run."""
