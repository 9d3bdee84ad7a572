"""Observations and targets that are not values of f: derivatives, integrals and sums of them.

A `functional` describes them. On a `space` it becomes an `operator`, weights on values of f, with a `mesh`
and `quadrature` for its integrals.
"""
