"""Mean effects for compliers, and the test of unconfoundedness (Donald, Hsu and Lieli 2012).

Equation numbers are those of the working paper. Its propensity score q(X) is ``p`` in the code.

    (3)-(6)      the instrument's effects on Y and D    contrast.Contrast
    (1), (2)     their ratios, the LATE and the LATT    estimate.LATEEstimate
    (7)          the local polynomial score             qtreg.smoothers.local
    (8), (9)     the influence functions                contrast.Contrast.influence
    (17), (18)   the second-order mean squared error    bandwidths.plug_in
    (19)         weighting or imputation                bandwidths.PlugInBandwidths.preferred
    (28)         the bias correction                    contrast.convexity_weights
    theorem 4    the test of unconfoundedness           unconfounded.Tester.run
    lemma 1      the best combination of LATT and ATT   unconfounded.UnconfoundednessTest.combined

``contrast``, in ``shared.compliers``, is the place to start reading. The doubly robust method and
the Anderson-Rubin set (``estimate.ReducedForm``) are not in the paper.
"""
