"""The checks that several estimators share, one module for each family.

Each is a measurement, a threshold, a message and a cure; see ``qtreg._notes``. A check that only
one estimator can have stands in that estimator's folder.
"""
