"""Conditional quantile effects for compliers (Abadie, Angrist and Imbens 2002).

    the weights kappa                estimate.kappa
    their projection                 estimate.ProjectedKappa
    the weighted regression          estimate.ComplierEstimate
    the influence function           estimate._ComplierInfluence

The Newton step, ``ComplierEstimate._debias``, is not in the paper.
"""
