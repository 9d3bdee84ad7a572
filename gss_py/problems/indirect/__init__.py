"""Fits to observations that are not values of f.

`linear` fits those that are linear functionals of it, and `gauss_newton` those of a `forward` model.
`information` says how much they tell of f.
"""
