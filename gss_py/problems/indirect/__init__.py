"""Rows for the engine from observations that are not values of f.

A `functional` describes what was observed. On a `space` it becomes an `operator`, weights on values of f,
with a `mesh` and `quadrature` for its integrals. `linear` fits such rows, and `gauss_newton` those of a
`forward` model. `information` says how much they tell of f.
"""
