"""Unconditional quantile effects for compliers (Frölich and Melly 2007).

Equation numbers are those of cemmap working paper CWP32/07. Each ``method`` gives each row a signed
mass, so that the masses of one treatment arm form the compliers' distribution of that outcome.

    (6)             the weights W                      ComplierSample.signed_weights
    lemma 3, (5)    method="weighting"                 weighting.Weighting
    (11)            method="positive"                  weighting.ProjectedWeighting
    theorem 1, (3)  method="regression"                regression.OutcomeRegression
    lemma 2, (4)    method="propensity_matching"       regression.PropensityMatching
    not in it       method="doubly_robust"             regression.DoublyRobust
    (10), (14)      from masses to quantiles           estimate.monotone_cdf
    (8)             conf_set                           robust_set.ComplierMoments
    section 2       several instruments                shared.binary
    section 5.1     truncate                           smoothers.first_step, weighting
    not in it       estimand="treated"                 ComplierSample.target
    section 4       the influence function             estimate._LocalInfluence
                    the densities in it                shared.potential.distribution.sparsities

Theorem 7's variance is that of a kernel estimate of the score. Ours allows for whichever is used.
``estimate.LocalEstimate`` puts these together, and is the place to start reading.
"""
