"""Bounds and confidence sets when a binary treatment is misreported (Ura 2019).

Equation numbers are those of the working paper of November 2019. Its quantile tau is ``q`` in the
code and its effect alpha is ``effect``. Our ``alpha`` is its size_1 + size_2.

    (3)            the reduced form as a bound        reduced_form.ReducedFormEstimate, beyond
    (4)            the identified set                 identified.trace
    theorem 2      the limits on the rates            rates.admissible_limits
    (6)            the set for a discrete outcome     identified.discrete_points
    section 5      the two steps                      model._TwoSteps.run
    assumption 9   the region CI_1 of the rates       first_step.first_step
    lemma 2        rates from a second measurement    first_step._TwoReports
    assumption 10  the model of E[D | Y, X, Z]        probit.ReportProbit
    (5), lemma 4   the regression at a trial effect   stacked.StackedRegression.fit
    section 5      the statistic T                    second_step.EffectTest
    theorem 5      the confidence set                 second_step.SecondStep

Start with the two steps, and then read ``stacked``. The debiased method there is not in the paper.
``checks`` holds every warning.
"""
