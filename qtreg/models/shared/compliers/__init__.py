"""What the estimators for compliers share: ``LATE``, ``LocalQTE`` and ``ComplierQuantReg``.

estimator   their common options, and the two values of the instruments that they compare
sample      the propensity score, the shares of the three types, and the signed weights
contrast    the instrument's mean effects, with their influence
ranks       the series on which signed weights are projected
checks      warnings about the score and its weights
results     who the compliers are
"""
