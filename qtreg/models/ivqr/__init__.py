"""Instrumental variable quantile regression (Chernozhukov and Hansen 2001).

The paper's estimator is in ``estimate``, ``problem`` and ``root``. Start reading at
``estimate.ProjectedEstimate``, the default. Equation numbers are those of the working paper,
revised December 2001.

    (5), (8)     the model and its moments             estimate.moments_of
    (10)         the regression at trial effects a     problem.InverseProblem.solve
    (9)          the a that makes gamma(a) zero        root.search
                 the same on a given grid              variants.GridEstimate
                 beta(a) there                         problem.InverseProblem.params
    (11)         beta again, where gamma is not zero   variants.AllInstrumentsEstimate
    (12)         the covariance                        qtreg.inference.sandwich
    corollary 1  optimal weights and instruments       variants.EfficientEstimate
    corollary 2  the optimal matrix A                  variants.AllInstrumentsEstimate
    (35)         generalised empirical likelihood      smooth.GelEstimate
    section 4.1  the average effect                    process.AverageEstimate

``smooth``, ``instruments``, ``robust_set`` and ``process`` also follow later papers, which they
name. ``estimator`` turns the options into one of these estimates, and ``checks`` has the warnings.
"""
