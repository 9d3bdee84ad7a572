"""Penalised least squares and the choice of its smoothing parameters. Arrays only.

The engine's θ has nλ absorbed: it is a subspace's prior variance in units of the error variance.
"""
