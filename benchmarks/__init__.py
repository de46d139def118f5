"""Speed benchmarks and the calibration study. Run them from the project's root."""
