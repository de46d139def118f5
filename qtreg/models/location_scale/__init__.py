"""The location-scale model of Machado and Santos Silva (2019).

    y = R'b + a + (R'g + c) U,    E U = 0,    E |U| = 1,

with fixed effects a and c. The coefficients at quantile q are b + g Q(q), where Q is U's quantile.

    b and g, without instruments and with          fit.LeastSquaresFit, fit.InstrumentedFit
    Q, the coefficients, and their influence       fit.MomentFit.coefs, fit.QuantileInfluence
    the bias of a short panel                      estimate
    the gap to unrestricted quantile regression    restriction.QuantileGap
"""
