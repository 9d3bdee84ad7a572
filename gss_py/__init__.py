"""Smoothing-spline ANOVA models from R-style formulas."""
