"""The closed-form estimator of the IVQR model (Wüthrich 2019).

Equation numbers are those of the working paper, revised 30 January 2019.

    (7)            take-up p(z, x)                        closed_form.FirstSteps.take_up
    (8)            F(y | d, z, x) in each cell            closed_form.FirstSteps.cell
    (11), (12)     the compliers' distributions           closed_form._complier_cdfs
    (9), (10)      the potential distributions at x       closed_form.potential_cdfs
    section 3.1    their average over the controls        fits.Fits._average
                   unconditional quantile effects         estimate.PlugInEstimate
                   conditional ones                       estimate.ConditionalEstimate
    section 4.1    the limiting law                       influence, derivative
    section 4.2    the bootstrap                          fits.Fits.refit
    assumption 2   what the data say of it                identification
    appendix B     instruments that are not binary        splits

``method="rowwise"`` is the paper's estimator, with three additions: a complier distribution that
falls is sorted, ranks beyond those of all compliers go with the most extreme one, and the average
is scaled to end at one. ``pooled`` is a variant that is not in the paper, and ``choice`` decides
between the two. ``rothe_wied`` tests the fits of (8), and ``checks`` holds every warning.
"""
