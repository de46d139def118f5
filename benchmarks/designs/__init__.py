"""The papers' simulation designs, one module each, for tests and the calibration study."""
